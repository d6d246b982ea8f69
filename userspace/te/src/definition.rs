//! What an operator asks for, and why it may be refused.

use std::time::Duration;

use orbway_ldp::{Cause, Protection, Spec, wire::Status};
use orbway_link::units::{Priority, Rate};
use orbway_ospf::{
    cspf::{Need, Query, Unmet},
    plan::Time,
};
use orbway_routes::{Peers, Prefix};
use orbway_wire::NodeId;
use serde::{Deserialize, Serialize};

/// What a path's links must offer. Pairs are forward, then reverse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Constraints {
    /// The far node.
    pub to: NodeId,
    /// The bandwidths.
    pub rates: [Rate; 2],
    /// The longest delays.
    pub delays: [Option<Duration>; 2],
    /// How long the links must last.
    pub duration: Duration,
    /// Its priority while it is set up, and after that.
    pub priorities: [Priority; 2],
    /// How it is protected.
    pub protection: Protection,
}

/// A two-way path. Its JSON is part of the state file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Definition {
    /// Its name at its head.
    pub name: String,
    /// The head's number for it, which [`Router::add`](crate::Router::add) chooses.
    pub serial: u64,
    /// The packets that enter it at the head, and at the far node.
    pub fecs: [Vec<Prefix>; 2],
    /// What its links must offer.
    pub constraints: Constraints,
}

/// Why a path is not up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// There is no route for it.
    Unmet(Unmet),
    /// A node on the route refused it, or ended it.
    Signalled(Cause),
}

impl Constraints {
    /// Those of a path that needs nothing.
    pub fn to(to: NodeId) -> Self {
        Self {
            to,
            rates: [Rate::ZERO; 2],
            delays: [None; 2],
            duration: Duration::ZERO,
            priorities: Default::default(),
            protection: Protection::None,
        }
    }

    /// Refuses what makes no sense at the node `head`.
    pub fn check(&self, head: NodeId) -> Result<(), String> {
        if self.to == head {
            Err(format!("node {head} is this node"))
        } else if self.priorities[0] < self.priorities[1] {
            Err("a path must hold at least as strongly as it is set up, or two could displace each other for ever".into())
        } else {
            Ok(())
        }
    }

    pub(crate) fn query(&self, head: NodeId, time: Time) -> Query {
        Query {
            needs: [0, 1].map(|way| Need { rate: self.rates[way], delay: self.delays[way] }),
            until: time.after(self.duration),
            priority: self.priorities[0],
            ..Query::new([head, self.to])
        }
    }
}

impl Definition {
    pub(crate) fn check(&self, head: NodeId) -> Result<(), String> {
        if self.fecs.iter().any(|fecs| fecs.len() > Spec::MAX_FECS) {
            Err(format!("at most {} prefixes enter a path at each end", Spec::MAX_FECS))
        } else {
            self.constraints.check(head)
        }
    }
}

impl Refusal {
    /// In words, for a path with `constraints`, at `time`.
    pub fn explain(self, constraints: &Constraints, time: Time, peers: &Peers) -> String {
        let to = peers.name(constraints.to);
        let way =
            |is_reverse| if is_reverse { format!("back from {to}") } else { format!("to {to}") };
        let prefix = |is_reverse| if is_reverse { "reverse " } else { "" };
        let ms = |delay: Duration| delay.as_micros() as f64 / 1000.0;
        match self {
            Self::Unmet(Unmet::Way(is_reverse)) => format!("no path leads {}", way(is_reverse)),
            Self::Unmet(Unmet::Duration(is_reverse, end)) => format!(
                "no path {} has the duration of {} s: the best lasts {} s more",
                way(is_reverse),
                constraints.duration.as_secs_f64(),
                end.since(time).as_secs()
            ),
            Self::Unmet(Unmet::Bandwidth(is_reverse, widest)) => format!(
                "no path {} has the {}bandwidth of {}: the widest has {widest}",
                way(is_reverse),
                prefix(is_reverse),
                constraints.rates[usize::from(is_reverse)]
            ),
            Self::Unmet(Unmet::Delay(is_reverse, least)) => format!(
                "no path {} keeps to the {}max delay of {} ms: the fastest takes {} ms",
                way(is_reverse),
                prefix(is_reverse),
                ms(constraints.delays[usize::from(is_reverse)].unwrap_or_default()),
                ms(least)
            ),
            Self::Unmet(Unmet::Protection) => {
                format!(
                    "protection needs a second path to {to} that meets the constraints and shares no link, and there is none"
                )
            }
            Self::Signalled(Cause { status, node, port }) => {
                let node = peers.name(node);
                let place = port.map_or(node.to_string(), |port| format!("port {port} of {node}"));
                match status {
                    Status::NO_BANDWIDTH => format!("{place} has too little bandwidth left"),
                    Status::PREEMPTED => format!("it was pre-empted at {place}"),
                    Status::NO_ROUTE | Status::BAD_STRICT_NODE => {
                        format!("the link at {place} is down")
                    }
                    Status::NO_LABEL => {
                        format!("{place} has no room for another path (`paths` under [limits])")
                    }
                    Status::TIMED_OUT => format!("the node beyond {place} does not answer"),
                    Status::UNKNOWN_FEC => {
                        format!("{place} routes no IP, or has one of the prefixes in another path")
                    }
                    Status(code) => format!("{place} ended it with the LDP status {code:#x}"),
                }
            }
        }
    }
}
