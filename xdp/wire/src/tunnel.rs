//! Where a signalled path starts, and the removal of duplicates where a protected one ends.

use crate::{
    Label, Port,
    entry::{Entry, FanoutSlot, Pace, Packed},
    frame::Forwarding,
    shared::{Shared, Word},
};

/// How a tunnel's frames leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Legs {
    /// The label and the port.
    pub first: (Label, Port),
    /// The label of a second copy, and the fan-out that has both ports.
    pub twin: Option<(Label, FanoutSlot)>,
    /// Whether the far end is to watch for copies.
    pub is_numbered: bool,
}

impl Packed for Legs {
    type Word = Shared<u64>;

    fn pack(self) -> u64 {
        let twin =
            self.twin.map_or(0, |(label, slot)| u64::from(label.0) | u64::from(slot.0) << 16);
        u64::from(self.first.0.0)
            | self.first.1.pack() << 16
            | u64::from(self.is_numbered) << 24
            | twin << 32
    }

    #[inline(always)]
    fn unpack(bits: u64) -> Self {
        let label = Label((bits >> 32) as u16);
        let slot = FanoutSlot((bits >> 48) as u16);
        Self {
            first: (Label(bits as u16), Port::unpack(bits >> 16)),
            twin: (slot.0 != 0).then_some((label, slot)),
            is_numbered: bits >> 24 & 1 == 1,
        }
    }
}

/// One tunnel, at the index of its [`PathSlot`](crate::PathSlot).
#[repr(C)]
pub struct Tunnel {
    /// How its frames leave.
    pub legs: Entry<Legs>,
    /// Its rate, or zero if it is not policed.
    pub pace: Entry<Pace>,
    /// How many nanoseconds it may be ahead of that rate.
    pub burst: Shared<u64>,
    /// When, at that rate, it would have sent all that it has admitted.
    pub busy_until: Shared<u64>,
}

impl Tunnel {
    /// Whether `octets` keep to the rate at `now`: the generic cell rate algorithm.
    #[inline(always)]
    pub fn admits(&self, octets: u64, now: u64) -> bool {
        let cost = self.pace.get().time(octets);
        // Only another CPU's success makes a try fail.
        for _ in 0..4 {
            let before = self.busy_until.read();
            if before > now.wrapping_add(self.burst.read()) {
                return false;
            } else if self.busy_until.exchange_if(before, before.max(now).wrapping_add(cost)) {
                break;
            }
        }
        true
    }
}

/// How many numbered frames a node remembers, of all paths together.
pub const REMEMBERED: usize = 1 << 16;

/// A numbered frame's place among those that are remembered, and what tells it from all others.
#[inline(always)]
pub fn identity(forwarding: &Forwarding) -> (u32, u64) {
    let flow = u32::from(forwarding.origin.get()) << 16 | u32::from(forwarding.flow.get());
    let place = (flow.wrapping_mul(0x9E37_79B9) >> 16).wrapping_add(forwarding.sequence.get());
    (place % REMEMBERED as u32, u64::from(flow) << 32 | u64::from(forwarding.sequence.get()))
}
