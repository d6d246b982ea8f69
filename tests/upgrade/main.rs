//! This tree against a release. `scripts/test-upgrade` builds the release and runs these.
//!
//! The release makes every lab, so the nodes' files have no key that it does not know.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

#[allow(dead_code, reason = "the system tests use the rest")]
#[path = "../rig/mod.rs"]
mod rig;

mod counters;
mod documents;
mod flow;
mod network;
mod traffic;
mod version;

mod checkpoints;
mod files;
mod rolling;
mod side_by_side;
