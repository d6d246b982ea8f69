//! State that the programs write. A new daemon takes it over from the old one's programs, so a
//! change of layout here needs a new version in the maps' names.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{DropReason, PassReason, Port, PortSet, entry::Entry, frame::Channel, shared::Shared};

/// Which copy of the counters a packet changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Bank {
    /// Real traffic.
    Live = 0,
    /// A test packet of `route get`, which must leave no gap in the frame counts.
    Probe = 1,
}

impl Bank {
    /// How many there are.
    pub const COUNT: usize = 2;
}

/// An amount of traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[cfg_attr(feature = "std", derive(serde::Serialize, serde::Deserialize))]
#[repr(C)]
pub struct Traffic {
    /// Ethernet frames.
    pub packets: u64,
    /// Their octets.
    pub bytes: u64,
}

impl Traffic {
    /// Counts one packet.
    #[inline(always)]
    pub fn count(&mut self, bytes: usize) {
        *self += Self { packets: 1, bytes: bytes as u64 };
    }
}

impl core::ops::AddAssign for Traffic {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        self.packets = self.packets.wrapping_add(other.packets);
        self.bytes = self.bytes.wrapping_add(other.bytes);
    }
}

/// One port's counters on one CPU.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct PortCounters {
    /// All that arrived.
    pub received: Traffic,
    /// What XDP sent.
    pub sent: Traffic,
    /// Frames in link mode that arrived. They count nowhere else.
    pub control_received: Traffic,
    /// Those that were sent.
    pub control_sent: Traffic,
    /// By [`PassReason`], and last [`Self::MARKED`].
    pub passed: [u64; 16],
    /// By [`DropReason`].
    pub dropped: [u64; 40],
}

impl PortCounters {
    /// The place in [`Self::passed`] that counts the packets that were given an ECN mark.
    pub const MARKED: usize = 15;
}

const _: () = assert!(PassReason::ALL.len() <= PortCounters::MARKED && DropReason::ALL.len() <= 40);

/// One CPU's counters, by port.
pub type Counters = [PortCounters; Port::COUNT];

/// The state of a node's links, which all CPUs share.
#[repr(C, align(64))]
pub struct Links {
    /// The next frame count, by port and virtual channel.
    pub frame_counts: [[Shared<u32>; Channel::COUNT]; Port::COUNT],
    /// By port.
    pub ports: [LinkState; Port::COUNT],
    /// The ports whose continuity checks go unanswered. The daemon keeps it for its successor.
    pub silent: Entry<PortSet>,
}

/// What the programs have seen of one link.
#[repr(C)]
pub struct LinkState {
    /// When the port's virtual queue will be empty, in nanoseconds of the monotonic clock.
    pub busy_until: Shared<u64>,
    /// The OAM field of the last check or answer, as the low six octets of a little-endian word.
    pub last_oam: Shared<u64>,
    /// How many continuity checks and answers have arrived.
    pub heard: Shared<u32>,
    /// How many of them were answers.
    pub answers: Shared<u32>,
}

/// The state of one label, destination or session, which all CPUs share.
#[repr(C)]
pub struct Path {
    /// The next sequence number of the flow that starts here.
    pub sequence: Shared<u32>,
    /// What the slot counts, for the next daemon to read. Zero if it is free.
    pub owner: Shared<u32>,
}
