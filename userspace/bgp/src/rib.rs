//! The Adj-RIBs-In and the Loc-RIB, as one table: each prefix's paths, with the chosen one marked.
//!
//! Paths are kept as they came, rejected ones too, so that a new policy needs nothing sent again.

use std::{
    cell::Cell,
    net::{IpAddr, Ipv4Addr},
    rc::Rc,
};

use orbway_routes::Target;
use orbway_wire::{NodeId, ip::Family};
use smallvec::SmallVec;

use crate::{Asn, packet::Attributes, policy::Relation};

/// The preference of a route that nothing sets one for.
pub const DEFAULT_PREFERENCE: u32 = 100;

/// A peer, as long as it is configured or registered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerId(pub u32);

/// Where paths come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The configuration's `networks`.
    Network,
    /// The way to another peer gateway's address. It is never advertised.
    Tunnel,
    /// The ground way to an element that BGP-S probes, and whether our AS is told of it.
    Pin(bool),
    Internal,
    External,
    /// A BGP-S session with this gateway.
    Satellite(NodeId),
}

/// A session, or this speaker. All paths that came from it share it, so one store marks them all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    pub peer: PeerId,
    pub kind: Kind,
    pub address: IpAddr,
    pub asn: Asn,
    pub router_id: Ipv4Addr,
    /// Whether the session has ended, and its peer is expected back (RFC 4724).
    pub is_stale: Cell<bool>,
    /// By family, whether its paths are to be removed. A sweep does that.
    pub is_withdrawn: Cell<[bool; 2]>,
}

impl Source {
    pub fn new(
        peer: PeerId,
        kind: Kind,
        address: IpAddr,
        asn: Asn,
        router_id: Ipv4Addr,
    ) -> Rc<Self> {
        let (is_stale, is_withdrawn) = Default::default();
        Rc::new(Self { peer, kind, address, asn, router_id, is_stale, is_withdrawn })
    }

    pub fn has_withdrawn(&self, family: Family) -> bool {
        self.is_withdrawn.get()[family as usize]
    }
}

/// How a next hop is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reach {
    /// Where its packets go.
    pub target: Target,
    /// The interior cost.
    pub cost: u32,
}

/// Shared by all routes that have it, so that one store moves them all.
#[derive(Debug)]
pub struct NextHop {
    pub address: IpAddr,
    pub reach: Cell<Option<Reach>>,
}

/// What the prefixes of one UPDATE have in common.
#[derive(Debug)]
pub struct Route {
    pub source: Rc<Source>,
    pub next_hop: Rc<NextHop>,
    pub received: Attributes,
    /// The attributes after the import policy, if that changed more than the preference.
    pub changed: Option<Box<Attributes>>,
    /// `None` if it is rejected.
    pub preference: Option<u32>,
    /// The relation that our AS learned it from.
    pub class: Option<Relation>,
}

impl Route {
    pub fn attributes(&self) -> &Attributes {
        self.changed.as_deref().unwrap_or(&self.received)
    }

    pub fn is_by_satellite(&self) -> bool {
        matches!(self.source.kind, Kind::Satellite(_))
    }

    pub fn is_local(&self) -> bool {
        matches!(self.source.kind, Kind::Network | Kind::Tunnel | Kind::Pin(_))
    }

    /// Whether it may be chosen: the decision process's first step.
    pub fn is_eligible(&self) -> bool {
        self.preference.is_some() && self.next_hop.reach.get().is_some()
    }
}

#[derive(Clone, Debug)]
pub struct Path {
    pub route: Rc<Route>,
    /// Its sender's id for it.
    pub id: u32,
    /// Ours.
    pub own_id: u16,
    pub is_best: bool,
}

/// Which of a peer's paths.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Which {
    All,
    Stale,
}

pub type Paths = SmallVec<[Path; 1]>;

pub fn best(paths: &[Path]) -> Option<&Path> {
    paths.iter().find(|path| path.is_best)
}
