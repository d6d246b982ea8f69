//! The Orbway daemon. It reads a [`Config`], fills the data plane from it, from its stored state
//! and from the kernel's routes, and takes changes over a control socket.

#![deny(unsafe_code)]

pub mod config;
pub mod control;
mod daemon;
pub mod doctor;
pub mod entry;
mod error;
mod host;
mod node;
mod report;
pub mod routing;
mod store;
pub mod toml_file;

pub use config::Config;
pub use daemon::{detach, run};
pub use error::{Error, Result};
pub use node::Node;
