//! The Orbway daemon. It reads a [`Config`], fills the data plane from it, from its stored state
//! and from the kernel's routes, and takes changes over a control socket.

#![deny(unsafe_code)]

mod bgp;
pub mod config;
pub mod control;
mod daemon;
pub mod doctor;
mod edge;
pub mod entry;
mod error;
mod handover;
mod host;
mod keepsake;
pub mod link_plan;
mod links;
mod multicast;
mod node;
pub mod plan;
mod protocols;
mod report;
mod requests;
pub mod routing;
mod store;
mod te;
pub mod toml_file;

pub use config::Config;
pub use daemon::{detach, run, run_many, run_with};
pub use error::{Error, Result};
pub use node::Node;
