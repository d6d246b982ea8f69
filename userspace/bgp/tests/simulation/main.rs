//! The speakers' own code, on a virtual clock.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

mod collisions;
mod network;
mod paper;
mod sessions;
mod textbook;
mod wire;
