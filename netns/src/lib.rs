//! The lab: a network of namespaces on one machine, described by a scenario file.
//!
//! Each satellite and gateway runs the ordinary daemon on veth interfaces, from a configuration
//! file that the lab writes. One more process, [`space`], joins the interfaces and flies the
//! constellation. Nothing is changed in the namespace that the lab is started from.

#![forbid(unsafe_code)]

mod builder;
mod conditions;
mod configs;
mod convergence;
mod daemons;
mod events;
mod internet;
mod lab;
mod paths;
mod processes;
mod routers;
mod scenario;
mod sky_file;
pub mod space;
mod status;
mod topology;
pub mod trace;

pub use conditions::{Between, Change, Conditions, LinkChange, NodeChange};
pub use daemons::Helper;
pub use lab::{DEFAULT_NAME, Lab};
pub use processes::wait_for;
pub use routers::{Suite, find_program};
pub use scenario::{BUILT_IN, Overrides, Role, Routing, Scenario};
pub use status::NodeStatus;
pub use topology::{End, Jack, Link, Node, Topology};
