//! Whole networks of routers on a virtual clock.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod ospf;
mod paths;
mod rig;
