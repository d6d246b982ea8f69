//! Traffic engineering: OSPF, CSPF and CR-LDP, joined into two-way paths that outlast their links.
//!
//! A two-way path has one route or two, and each route is a pair of one-way paths. The node that it
//! was added at, its head, chooses the routes. Nothing here does I/O or reads a clock: the daemon and
//! the [`simulation`] drive the same [`Router`].

#![forbid(unsafe_code)]

mod definition;
mod distribution;
mod ends;
mod head;
pub mod recorder;
pub mod report;
mod router;
mod routing;
pub mod simulation;

pub use definition::{Constraints, Definition, Refusal};
pub use ends::{Forwarder, Tunnel};
pub use head::Outcome;
pub use router::{LDP, OSPF, Outgoing, PLAN, PortFacts, Router, Setup};
