//! A constellation's OSPF on a virtual clock, with its link plan and without.

use std::{thread, time::Duration};

use orbway_lab::{Lab, Overrides, Scenario, space};
use orbway_node::{Error, Result};
use orbway_orbit::Seconds;
use orbway_ospf::{
    config::Config,
    plan::{Plan, Time},
};
use orbway_te::simulation::Network;
use serde::Serialize;

/// How long the first adjacencies have to form, before anything is counted.
const WARM_UP: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Default, Serialize)]
pub struct Sent {
    pub lsa_octets: u64,
    pub plan_octets: u64,
    pub exchange_octets: u64,
}

#[derive(Serialize)]
pub struct Flooding {
    pub satellites: usize,
    pub seconds: u32,
    pub changes: usize,
    pub planned: Sent,
    pub unplanned: Sent,
}

impl Sent {
    /// All that is flooded.
    pub fn octets(&self) -> u64 {
        self.lsa_octets + self.plan_octets
    }

    fn by(network: &Network) -> Self {
        let routers = network.nodes.values().flat_map(|node| &node.router);
        routers.fold(Self::default(), |sum, router| Self {
            lsa_octets: sum.lsa_octets + router.ospf.counters.flooded_octets,
            plan_octets: sum.plan_octets + router.plan_octets(),
            exchange_octets: sum.exchange_octets + router.ospf.counters.exchange_octets,
        })
    }
}

/// Each start and end of a contact after the first moment: its time, whether it is a start, and the contact's index.
fn changes(plan: &Plan) -> Vec<(Time, bool, usize)> {
    let times = plan.contacts().iter().enumerate().flat_map(|(index, contact)| {
        [(contact.start, true, index)].into_iter().chain(contact.end.map(|end| (end, false, index)))
    });
    let mut changes: Vec<_> = times.filter(|change| change.0 > plan.span().0).collect();
    changes.sort();
    changes
}

/// Has the links come and go as `plan` says. The nodes are given it only if `is_loaded`.
fn fly(plan: &Plan, is_loaded: bool) -> Result<Sent> {
    let (contacts, (start, end)) = (plan.contacts(), plan.span());
    let config = Config { hello_s: Some(10), ..Config::default() };
    let mut network =
        Network::new(contacts.iter().flat_map(|each| [each.from, each.to]), &config, None, 1);
    for contact in contacts.iter().filter(|contact| contact.holds(start)) {
        network.connect([contact.from, contact.to], contact.delay);
    }
    network.run(WARM_UP);
    let before = Sent::by(&network);
    if let Some(first) = contacts.first().filter(|_| is_loaded) {
        let mut plan = plan.clone();
        plan.serial = 1;
        network
            .with(first.from.node, |router, now| router.set_plan(plan, now))
            .transpose()
            .map_err(Error::Failed)?;
    }
    for (time, is_start, index) in changes(plan) {
        network.run(time.since(network.time()));
        let contact = contacts[index];
        match is_start {
            true => network.connect([contact.from, contact.to], contact.delay),
            false => network.disconnect(contact.from),
        }
    }
    network
        .run(end.unwrap_or(start).since(network.time()).saturating_sub(Duration::from_millis(1)));
    let after = Sent::by(&network);
    Ok(Sent {
        lsa_octets: after.lsa_octets - before.lsa_octets,
        plan_octets: after.plan_octets,
        exchange_octets: after.exchange_octets - before.exchange_octets,
    })
}

pub fn measure(name: &str, seconds: Option<u32>) -> Result<Flooding> {
    let scenario = Scenario::find(name, Overrides::default())?;
    let sky = scenario.sky.as_ref().ok_or(Error::input("it has no constellation").about(name))?;
    let seconds = seconds.unwrap_or(sky.constellation.period().0.ceil() as u32);
    let span = [0, seconds].map(|second| Seconds(second.into()));
    let plan =
        space::link_plan(&scenario, &Lab::check(&scenario)?, Network::START.after(WARM_UP), span)?;
    let (planned, unplanned) = thread::scope(|scope| {
        let planned = scope.spawn(|| fly(&plan, true));
        let unplanned = fly(&plan, false);
        (planned.join().map_err(|_| Error::failed("the simulation ended early")), unplanned)
    });
    let satellites = sky.constellation.satellites.len();
    Ok(Flooding {
        satellites,
        seconds,
        changes: changes(&plan).len(),
        planned: planned??,
        unplanned: unplanned?,
    })
}
