//! Where a packet came from.

use orbway_wire::{DropReason, PassReason};

use crate::hop::Stop;

/// The kinds of port.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    /// Any port of a node that does not route IP.
    Transit,
    Gateway(Side),
}

/// Where an IP packet came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Ground,
    /// Out of a frame.
    Satellite,
    /// From the kernel, which has done a router's duties already.
    Host,
}

impl Side {
    /// Leaves a packet to the kernel, unless it came from there and would only come back.
    #[inline(always)]
    pub fn defer(self, pass: PassReason, drop: DropReason) -> Stop {
        if self == Self::Host { drop.into() } else { pass.into() }
    }
}
