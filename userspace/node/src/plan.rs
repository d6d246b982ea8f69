//! The flight plan: which links a moving node has now, and where the other nodes are.
//!
//! A node asks for all of it when it starts, and is then sent each change. On a polar grid it is
//! told only locations, and works out its own directions.

use orbway_orbit::{Location, PolarGrid};
use orbway_ospf::plan::Time;
use orbway_wire::{
    NodeId, Port,
    entry::{Directions, Packed},
};
use serde::{Deserialize, Serialize};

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

impl Place {
    /// The location that the satellite fills now.
    pub(crate) fn location(&self) -> Location {
        self.grid.moved(self.start, self.moves)
    }
}

/// A destination table entry, as the word that XDP reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct NextHops(u32);

impl From<Option<Directions>> for NextHops {
    fn from(directions: Option<Directions>) -> Self {
        Self(directions.pack() as u32)
    }
}

impl NextHops {
    /// The entry.
    pub fn directions(self) -> Option<Directions> {
        Packed::unpack(self.0.into())
    }
}

/// The next hops towards one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PlannedNextHops {
    /// By these ports.
    Ports(NextHops),
    /// It is a gateway under the second location, and this satellite is at the first.
    Beneath(Location, Location),
}

/// All or part of a node's plan. What it leaves out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PlanUpdate {
    /// Every link of the planned ports.
    pub links: Option<Vec<PlannedLink>>,
    /// Ports' rates in megabits a second.
    pub rates: Vec<(Port, Option<f64>)>,
    /// The node's place, from which it finds its next hops to all satellites.
    pub place: Option<Place>,
    /// Or those next hops, for the ids from 1 on.
    pub satellites: Option<Vec<NextHops>>,
    /// The next hops to other nodes, or with no node to all that have no entry.
    pub headings: Vec<(Option<NodeId>, PlannedNextHops)>,
    /// What the network's clock shows, and its seconds to a real one.
    #[serde(default)]
    pub clock: Option<(Time, f64)>,
    /// A link plan for OSPF, as nodes pass it on.
    #[serde(default)]
    pub link_plan: Vec<u8>,
}

/// The earlier name of [`NextHops`].
#[deprecated(note = "renamed to `NextHops`")]
pub type Ways = NextHops;

/// The earlier name of [`PlannedNextHops`].
#[deprecated(note = "renamed to `PlannedNextHops`")]
pub type Heading = PlannedNextHops;

/// The earlier name of [`PlanUpdate`].
#[deprecated(note = "renamed to `PlanUpdate`")]
pub type Guidance = PlanUpdate;
