//! How DCN segments pass between the daemon and the programs.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, transmute};

use crate::{
    frame::Dcn,
    shared::{Shared, Word},
};

/// A segment that has arrived.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Received {
    /// The field as it came.
    pub field: Dcn,
    /// The number of its port.
    pub port: u64,
}

/// The segments that wait for frames to leave by one port. The daemon adds, and any CPU takes.
#[repr(C)]
pub struct Outbox {
    added: Shared<u64>,
    taken: Shared<u64>,
    slots: [[Shared<u64>; 4]; Self::SLOTS],
}

impl Outbox {
    /// How many it holds.
    pub const SLOTS: usize = 32;

    /// How many are waiting.
    #[inline(always)]
    pub fn waiting(&self) -> usize {
        self.added.read().wrapping_sub(self.taken.read()) as usize
    }

    /// Takes the oldest, unless another CPU does so at this moment.
    #[inline(always)]
    pub fn take(&self) -> Option<Dcn> {
        let number = self.taken.read();
        if number == self.added.read() {
            return None;
        }
        // Read first: once it is claimed, the daemon may fill the slot again.
        let [a, b, c, d] = &self.slots[number as usize % Self::SLOTS];
        let words = [a.read(), b.read(), c.read(), d.read()];
        self.taken.claim(number).then_some(transmute!(words))
    }

    /// Adds one. False if there is no room.
    #[cfg(not(target_arch = "bpf"))]
    pub fn add(&self, field: Dcn) -> bool {
        let number = self.added.read();
        let has_room = self.waiting() < Self::SLOTS;
        if has_room {
            let words: [u64; 4] = transmute!(field);
            let slot = &self.slots[number as usize % Self::SLOTS];
            for (cell, word) in slot.iter().zip(words) {
                cell.write(word);
            }
            self.added.write(number.wrapping_add(1));
        }
        has_room
    }
}
