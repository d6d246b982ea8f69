//! The lab: a network of namespaces on one machine, described by a scenario file.
//!
//! Each satellite and gateway runs the ordinary daemon on veth interfaces, from a configuration
//! file that the lab writes. Nothing is changed in the namespace that the lab is started from.

#![forbid(unsafe_code)]

mod builder;
mod configs;
mod faults;
mod lab;
mod paths;
mod processes;
mod scenario;
mod topology;

pub use faults::Cut;
pub use lab::{DEFAULT_NAME, Lab, NodeStatus};
pub use processes::wait_for;
pub use scenario::{BUILT_IN, Overrides, Role, Routing, Scenario};
pub use topology::{End, Link, Node, Topology};
