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

/// How long adjacencies have to form, and then the first plan has to settle, before the orbit starts.
const SETTLE_TIME: Duration = Duration::from_secs(60);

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
    /// What it cost, once, to go from no plan to one.
    pub first_plan: Sent,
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

/// Each start and end of a contact after `time`: its time, whether it is a start, and the contact's index.
fn changes(plan: &Plan, time: Time) -> Vec<(Time, bool, usize)> {
    let times = plan.contacts().iter().enumerate().flat_map(|(index, contact)| {
        [(contact.start, true, index)].into_iter().chain(contact.end.map(|end| (end, false, index)))
    });
    let mut changes: Vec<_> = times.filter(|change| change.0 > time).collect();
    changes.sort();
    changes
}

/// Has the links come and go for `duration` as `plan` says. With a `serial`, the nodes are first
/// given it. Returns what they sent.
fn fly(
    network: &mut Network,
    plan: &Plan,
    serial: Option<u64>,
    duration: Duration,
) -> Result<Sent> {
    let before = Sent::by(network);
    let end = network.time().after(duration);
    if let Some((serial, first)) = serial.zip(plan.contacts().first()) {
        let mut plan = plan.clone();
        plan.serial = serial;
        network
            .with(first.from.node, |router, now| router.set_plan(plan, now))
            .transpose()
            .map_err(Error::Failed)?;
    }
    for (time, is_start, index) in
        changes(plan, network.time()).into_iter().take_while(|change| change.0 <= end)
    {
        network.run(time.since(network.time()));
        let contact = plan.contacts()[index];
        if is_start {
            network.connect([contact.from, contact.to], contact.delay)
        } else {
            network.disconnect(contact.from)
        }
    }
    network.run(end.since(network.time()));
    let after = Sent::by(network);
    Ok(Sent {
        lsa_octets: after.lsa_octets - before.lsa_octets,
        plan_octets: after.plan_octets - before.plan_octets,
        exchange_octets: after.exchange_octets - before.exchange_octets,
    })
}

/// What is sent while the first plan settles, and in the orbit after that, which has a plan of its own.
fn trial(plan: &Plan, is_planned: bool, orbit: Duration) -> Result<[Sent; 2]> {
    let contacts = plan.contacts();
    let config = Config { hello_s: Some(10), ..Config::default() };
    let mut network =
        Network::new(contacts.iter().flat_map(|each| [each.from, each.to]), &config, None, 1);
    for contact in contacts.iter().filter(|contact| contact.holds(Network::START)) {
        network.connect([contact.from, contact.to], contact.delay);
    }
    fly(&mut network, plan, None, SETTLE_TIME)?;
    Ok([
        fly(&mut network, plan, is_planned.then_some(1), SETTLE_TIME)?,
        fly(&mut network, plan, is_planned.then_some(2), orbit)?,
    ])
}

pub fn measure(name: &str, seconds: Option<u32>) -> Result<Flooding> {
    let scenario = Scenario::find(name, Overrides::default())?;
    let sky = scenario.sky.as_ref().ok_or(Error::input("it has no constellation").about(name))?;
    let seconds = seconds.unwrap_or(sky.constellation.period().0.ceil() as u32);
    let orbit = Duration::from_secs(seconds.into());
    let span = [0.0, (2 * SETTLE_TIME + orbit).as_secs_f64() + 1.0].map(Seconds);
    let plan = space::link_plan(&scenario, &Lab::check(&scenario)?, Network::START, span)?;
    let (planned, unplanned) = thread::scope(|scope| {
        let planned = scope.spawn(|| trial(&plan, true, orbit));
        let unplanned = trial(&plan, false, orbit);
        (planned.join().map_err(|_| Error::failed("the simulation ended early")), unplanned)
    });
    let [first_plan, planned] = planned??;
    let [_, unplanned] = unplanned?;
    let satellites = sky.constellation.satellites.len();
    let changes = changes(&plan, Network::START.after(2 * SETTLE_TIME)).len();
    Ok(Flooding { satellites, seconds, changes, first_plan, planned, unplanned })
}
