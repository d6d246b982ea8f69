//! The `[multicast_routing]` table.

#![allow(missing_docs, reason = "the manual describes every key")]

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    pub update_threshold: Option<u16>,
    pub planned: bool,
    pub query_interval_s: u16,
    pub idle_s: u16,
    pub hold_ms: u16,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            update_threshold: None,
            planned: false,
            query_interval_s: 125,
            idle_s: 30,
            hold_ms: 1000,
        }
    }
}

impl Config {
    /// Refuses what cannot work.
    pub fn check(&self) -> Result<(), &'static str> {
        if !(2..=127).contains(&self.query_interval_s) {
            Err("`query_interval_s` must be 2 to 127")
        } else if self.idle_s == 0 {
            Err("`idle_s` must be at least 1")
        } else if self.hold_ms > 10_000 {
            Err("`hold_ms` is at most 10000")
        } else {
            Ok(())
        }
    }

    /// How many joins and leaves a tree of so many `members` takes without an update. Section IV-C
    /// of the paper: a change costs a small group more.
    pub(crate) fn threshold(&self, members: usize) -> usize {
        self.update_threshold.map_or(members / 4, usize::from)
    }
}
