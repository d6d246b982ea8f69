//! The flight plan: which links a moving node has now, and where the other nodes are.
//!
//! A node asks for all of it when it starts, and is then sent each change. On a polar grid it is
//! told only locations, and works out its own directions.

use std::{collections::BTreeMap, time::Instant};

use orbway_dataplane::PortPlan;
use orbway_orbit::{Location, PolarGrid};
use orbway_ospf::plan::{Clock, Time};
use orbway_wire::{
    NodeId, Port, PortSet,
    entry::{Directions, Packed},
};
use serde::{Deserialize, Serialize};

use crate::{
    Error, Node, Result,
    config::check_rate,
    entry::{Entry, Key},
};

/// A link that a planned port has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PlannedLink {
    /// The port.
    pub port: Port,
    /// The name of the node at its other end.
    pub neighbor: String,
    /// Whether it is one of a satellite's four links to others.
    pub in_grid: bool,
    /// Whether it crosses a polar grid's seam.
    pub twisted: bool,
}

/// A satellite's place in a polar grid.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    /// The grid. Its satellites have the ids from 1 on, in the order of their first locations.
    pub grid: PolarGrid,
    /// This one's first location.
    pub start: Location,
    /// How often all have moved on since.
    pub moves: u64,
}

/// A destination table entry, as the word that XDP reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ways(u32);

impl From<Option<Directions>> for Ways {
    fn from(directions: Option<Directions>) -> Self {
        Self(directions.pack() as u32)
    }
}

impl Ways {
    /// The entry.
    pub fn directions(self) -> Option<Directions> {
        Packed::unpack(self.0.into())
    }
}

/// The way to one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Heading {
    /// By these ports.
    Ports(Ways),
    /// It is a gateway under the second location, and this satellite is at the first.
    Beneath(Location, Location),
}

/// All or part of a node's plan. What it leaves out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Guidance {
    /// Every link of the planned ports.
    pub links: Option<Vec<PlannedLink>>,
    /// Ports' rates in megabits a second.
    pub rates: Vec<(Port, Option<f64>)>,
    /// The node's place, from which it finds its ways to all satellites.
    pub place: Option<Place>,
    /// Or those ways, for the ids from 1 on.
    pub satellites: Option<Vec<Ways>>,
    /// The ways to other nodes, or with no node to all that have no entry.
    pub headings: Vec<(Option<NodeId>, Heading)>,
    /// What the network's clock shows, and its seconds to a real one.
    #[serde(default)]
    pub clock: Option<(Time, f64)>,
    /// A link plan for OSPF, as nodes pass it on.
    #[serde(default)]
    pub link_plan: Vec<u8>,
}

/// What a node has been told.
#[derive(Default)]
pub(crate) struct Plan {
    pub links: BTreeMap<Port, PlannedLink>,
    pub rates: BTreeMap<Port, Option<f64>>,
    pub place: Option<Place>,
    /// By node id.
    ways: Vec<Ways>,
}

impl Plan {
    pub fn directions(&self, node: NodeId) -> Option<Directions> {
        self.ways.get(usize::from(node.0))?.directions()
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        (0..=u16::MAX).zip(&self.ways).filter_map(|(id, ways)| {
            let Directions { primary, secondary, .. } = ways.directions()?;
            let node = Some(NodeId(id)).filter(|&node| node != NodeId::DEFAULT);
            Some(Entry::Destination {
                node,
                primary,
                secondary: Some(secondary).filter(|&port| port != primary),
            })
        })
    }
}

impl Node {
    /// Follows `guidance`.
    pub fn guide(&mut self, guidance: Guidance) -> Result<()> {
        let Guidance { links, rates, place, satellites, headings, clock, link_plan } = guidance;
        if let Some(te) = &mut self.te {
            let now = Instant::now();
            if let Some((shown, rate)) = clock.filter(|(_, rate)| (0.0..=1000.0).contains(rate)) {
                te.is_clock_guided = true;
                te.router.set_clock(Clock { at: now, shown, rate }, now);
            }
            te.router.take_plan(&link_plan, now);
        }
        for (port, mbps) in rates {
            mbps.map(check_rate).transpose().map_err(Error::Input)?;
            self.plan.rates.insert(port, mbps);
            self.dataplane.set_rate(port, mbps);
        }
        if let Some(links) = links {
            self.set_links(links);
        }
        if let Some(place) = place {
            let here =
                place.grid.moved(place.grid.check(place.start).map_err(Error::Input)?, place.moves);
            for (id, start) in (1..).zip(place.grid.locations()) {
                let directions =
                    place.grid.directions(here, place.grid.moved(start, place.moves), 0);
                self.set_ways(Some(NodeId(id)), directions.into())?;
            }
            let moves = place.moves;
            let before = self.plan.place.replace(place).map(|old| old.moves);
            self.hand_over(before);
            self.pass_trees_on(moves);
        }
        for (id, ways) in (1..u16::MAX).zip(satellites.into_iter().flatten()) {
            self.set_ways(Some(NodeId(id)), ways)?;
        }
        for (node, heading) in headings {
            let ways = match (heading, &self.plan.place) {
                (Heading::Ports(ways), _) => ways,
                (Heading::Beneath(here, there), Some(Place { grid, .. })) => {
                    grid.check(here).and(grid.check(there)).map_err(Error::Input)?;
                    grid.directions(here, there, 1).into()
                }
                (Heading::Beneath(..), None) => {
                    return Err(Error::input("this node is on no grid"));
                }
            };
            self.set_ways(node, ways)?;
        }
        Ok(())
    }

    fn set_ways(&mut self, node: Option<NodeId>, ways: Ways) -> Result<()> {
        let index = usize::from(node.unwrap_or(NodeId::DEFAULT).0);
        if index >= self.plan.ways.len() {
            self.plan.ways.resize(index + 1, Ways::default());
        }
        match std::mem::replace(&mut self.plan.ways[index], ways) == ways {
            true => Ok(()),
            false => self.install(Key::Destination(node)),
        }
    }

    pub(crate) fn set_links(&mut self, links: Vec<PlannedLink>) {
        let links: BTreeMap<Port, PlannedLink> =
            links.into_iter().map(|link| (link.port, link)).collect();
        let those = |test: fn(&PlannedLink) -> bool| -> PortSet {
            links.values().filter(|link| test(link)).map(|link| link.port).collect()
        };
        let planned = self.config.ports.values().filter(|port| port.planned == Some(true));
        let idle =
            planned.map(|port| port.number).filter(|port| !links.contains_key(port)).collect();
        self.dataplane.plan_ports(PortPlan {
            idle,
            grid: those(|link| link.in_grid),
            twisted: those(|link| link.twisted),
        });
        for (port, old) in std::mem::take(&mut self.plan.links) {
            if links.get(&port) != Some(&old) {
                self.links.forget(port, &mut self.dataplane);
                // Across a polar grid's seam, another satellite takes up the same location.
                if !(old.in_grid && self.plan.place.is_some()) {
                    self.lose_multicast_port(port);
                }
            }
        }
        self.plan.links = links;
    }
}
