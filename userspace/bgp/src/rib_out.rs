//! One peer's Adj-RIB-Out: what it has been sent, and which prefixes have changed since.

use std::{collections::BTreeSet, time::Instant};

use orbway_routes::{Prefix, PrefixTable};
use smallvec::SmallVec;

/// A path's id, and a hash of the attributes that it was sent with.
pub type Sent = (u32, u64);

#[derive(Default)]
pub struct RibOut {
    pub sent: PrefixTable<SmallVec<[Sent; 1]>>,
    pub pending: BTreeSet<Prefix>,
    /// By family, whether End-of-RIB is still to be sent.
    pub is_loading: [bool; 2],
    /// When a batch gave nothing to send although more were pending. No write will then complete to
    /// make the driver ask again, so a timer does.
    pub interrupted_at: Option<Instant>,
}

impl RibOut {
    pub fn starting(families: [bool; 2]) -> Self {
        Self { is_loading: families, ..Self::default() }
    }

    pub fn is_idle(&self) -> bool {
        self.pending.is_empty() && self.is_loading == [false; 2]
    }
}
