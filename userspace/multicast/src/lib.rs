//! The multicast routing of Ekici, Akyildiz and Bender, with IGMP and MLD at the gateways.
//!
//! Each sender to a group has a tree, whose root is its gateway. Nothing here does I/O or reads a
//! clock: a [`Router`] is given messages and the time, and works on a [`Network`].

#![forbid(unsafe_code)]

mod branch;
mod config;
mod directory;
pub mod gmp;
mod listeners;
pub mod message;
pub mod model;
mod moves;
pub mod report;
mod restart;
mod root;
mod router;
mod setup;
mod subgroups;

use std::{fmt, net::IpAddr, time::Duration};

pub use config::Config;
use orbway_orbit::{Location, PolarGrid};
use orbway_wire::{NodeId, Port, PortSet, SessionId};
pub use restart::Saved;
pub use router::{Outgoing, Router};
use serde::{Deserialize, Serialize};

/// The most members of one tree.
pub const MAX_MEMBERS: usize = 256;
/// The earlier name of [`MAX_MEMBERS`].
#[deprecated(note = "renamed to `MAX_MEMBERS`")]
pub const MOST_MEMBERS: usize = MAX_MEMBERS;
/// The most streams that start at one gateway.
pub const MAX_STREAMS: usize = 256;
/// The earlier name of [`MAX_STREAMS`].
#[deprecated(note = "renamed to `MAX_STREAMS`")]
pub const MOST_STREAMS: usize = MAX_STREAMS;
/// The most trees that cross one node, and the most streams that it knows of.
pub const MAX_TREES: usize = 4096;
/// The earlier name of [`MAX_TREES`].
#[deprecated(note = "renamed to `MAX_TREES`")]
pub const MOST_TREES: usize = MAX_TREES;
/// The most links from a root to a member, detours included.
const MAX_HOPS: usize = 255;
/// How often a root confirms its tree, and the members answer.
const REFRESH: Duration = Duration::from_secs(3);
/// How long an entry or a member lasts without that.
const EXPIRY: Duration = Duration::from_secs(10);
/// How long before a member that is not reached is tried again.
const RETRY: Duration = Duration::from_secs(1);

/// What one host sends to one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stream {
    /// The group.
    pub group: IpAddr,
    /// The host.
    pub sender: IpAddr,
}

impl fmt::Display for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({}, {})", self.sender, self.group)
    }
}

/// One tree of a stream. An update builds the next beside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tree {
    /// Its root.
    pub source: NodeId,
    /// What it carries.
    pub stream: Stream,
    /// What its frames are forwarded by.
    pub session: SessionId,
    /// A later tree of one source has a greater one.
    pub generation: u64,
}

/// A node's ports towards another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHops {
    /// That of least delay.
    pub high: Port,
    /// Another that leads nearer, or the same.
    pub low: Port,
}

/// The earlier name of [`NextHops`].
#[deprecated(note = "renamed to `NextHops`")]
pub type Ways = NextHops;

/// A session's entry in the forwarding table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flags {
    /// The only port that its frames are taken from. A root has none.
    pub parent: Option<Port>,
    /// The ports that get a copy.
    pub ports: PortSet,
}

/// The node that a router works for.
pub trait Network {
    /// The satellite ports that work.
    fn up(&self) -> PortSet;
    /// Whether one is congested.
    fn is_congested(&self, port: Port) -> bool;
    /// The node at one, and the link's delay, if they are known yet.
    fn neighbor(&self, port: Port) -> Option<(NodeId, Duration)>;
    /// What datagrams to `node` would take.
    fn ways(&self, node: NodeId) -> Option<NextHops>;
    /// On a polar grid, that and the location that the satellite `node` fills now.
    fn locate(&self, node: NodeId) -> Option<(&PolarGrid, Location)>;
    /// Sets or removes a session. False if it is an operator's, or there is no room.
    fn set_session(&mut self, session: SessionId, flags: Option<Flags>) -> bool;
    /// Sends a stream's packets into a session, or stops.
    fn set_stream(&mut self, stream: Stream, session: Option<SessionId>);
    /// How many packets a session has had.
    fn packets(&self, session: SessionId) -> u64;
}

/// Whether routers forward packets to `group`.
pub fn is_routed(group: IpAddr) -> bool {
    group.is_multicast()
        && match group {
            IpAddr::V4(v4) => v4.octets()[..3] != [224, 0, 0],
            IpAddr::V6(v6) => v6.octets()[1] & 0xF > 2,
        }
}
