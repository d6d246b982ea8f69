//! The link plan that a scenario's orbits give.

use std::{collections::BTreeMap, time::Duration};

use orbway_link::units::{Endpoint, Rate};
use orbway_node::{Error, Result};
use orbway_orbit::Seconds;
use orbway_ospf::plan::{Contact, Plan, Time};

use super::flight::Flight;
use crate::{Jack, Scenario, Topology, topology::SIGHT_STEP};

/// The time of the network's clock, in a lab that started at `epoch`.
pub fn network_time(epoch: Time, time: Seconds) -> Time {
    epoch.after(Duration::from_secs_f64(time.0))
}

/// The contacts so far.
struct Contacts<'a> {
    topology: &'a Topology,
    ends: Vec<Option<Endpoint>>,
    open: BTreeMap<[Jack; 2], Contact>,
    ended: Vec<Contact>,
}

impl Contacts<'_> {
    /// Takes the links that there are from `time` on, each with its delay.
    fn observe(&mut self, time: Time, links: BTreeMap<[Jack; 2], Seconds>) {
        self.open.retain(|jacks, contact| {
            let stays = links.contains_key(jacks);
            self.ended.extend((!stays).then_some(Contact { end: Some(time), ..*contact }));
            stays
        });
        for (jacks, delay) in links {
            let [Some(from), Some(to)] = jacks.map(|jack| self.ends[jack.0]) else { continue };
            let is_fixed = self.topology.links.iter().any(|link| link.ends[0].jack == jacks[0]);
            let mbps = if is_fixed { None } else { self.topology.conditions.bandwidth_mbps };
            let contact = self.open.entry(jacks).or_insert(Contact {
                from,
                to,
                start: time,
                end: None,
                rate: mbps.and_then(|mbps| Rate::try_from(mbps).ok()),
                delay: Duration::ZERO,
                is_one_way: false,
            });
            contact.delay = contact.delay.max(Duration::from_micros((delay.0 * 1e6) as u64));
        }
    }
}

/// The plan of the moving links between the two times of `span`. `flight` is not past the first.
pub fn forecast(
    topology: &Topology,
    mut flight: Option<Flight>,
    epoch: Time,
    span: [Seconds; 2],
) -> Result<Plan> {
    let ports = topology.ports_by_jack();
    let end = |&(node, port): &(usize, _)| Some(Endpoint { node: topology.nodes[node].id?, port });
    let mut contacts = Contacts {
        topology,
        ends: ports.iter().map(end).collect(),
        open: BTreeMap::new(),
        ended: Vec::new(),
    };
    let [first, last] = span.map(|time| time.0 as u64);
    for second in first..last {
        let time = Seconds(second as f64);
        let has_changed = flight.as_mut().is_some_and(|flight| flight.look_ahead(topology, time));
        if !has_changed && second != first && time.0 % SIGHT_STEP.0 != 0.0 {
            continue;
        }
        let fixed = topology.links.iter().filter_map(|link| {
            let (delay, sees) = topology.sight(link.ends.each_ref().map(|end| end.node), time)?;
            let delay = link.conditions.delay_ms.map_or(delay, |ms| Seconds(ms / 1000.0));
            sees.then(|| (link.ends.each_ref().map(|end| end.jack), delay))
        });
        let mut links: BTreeMap<_, _> = fixed.collect();
        if let Some(flight) = &flight {
            let positions = flight.positions(time);
            let wired = (0..).map(Jack).zip(&flight.wiring);
            links.extend(wired.filter_map(|(near, &far)| {
                let jacks = [near, far.filter(|&far| near < far)?];
                let [a, b] = jacks.map(|jack| positions[ports[jack.0].0]);
                Some((jacks, a.distance(b).delay()))
            }));
        }
        contacts.observe(network_time(epoch, time), links);
    }
    let all = contacts.ended.into_iter().chain(contacts.open.into_values()).collect();
    let [start, end] = [first, last].map(|second| network_time(epoch, Seconds(second as f64)));
    Plan::new(0, start, Some(end), all).map_err(Error::input)
}

/// The plan of a scenario's moving links between two times of its clock, which shows zero at `epoch`.
pub fn link_plan(
    scenario: &Scenario,
    topology: &Topology,
    epoch: Time,
    span: [Seconds; 2],
) -> Result<Plan> {
    let flight = scenario.sky.clone().map(|sky| Flight::new(sky, topology)).transpose()?;
    forecast(topology, flight, epoch, span)
}
