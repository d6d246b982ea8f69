//! What the lab's channel emulator and its XDP programs agree on.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, little_endian};

use crate::shared::Shared;

/// The longest Ethernet frame that is held.
pub const MAX_FRAME: usize = 9216;
/// The earlier name of [`MAX_FRAME`].
#[deprecated(note = "renamed to `MAX_FRAME`")]
pub const LONGEST: usize = MAX_FRAME;

/// The Ethernet, IPv4 and UDP headers before a tag on its way back.
pub const ENVELOPE: usize = 14 + 20 + 8;

/// What goes before a frame, on its way to the emulator and back.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Tag {
    /// When it was sent, in nanoseconds of the monotonic clock.
    pub time: little_endian::U64,
    /// The interface that it came by; on its way back, the one to leave by.
    pub interface: little_endian::U32,
    /// Its length.
    pub length: little_endian::U32,
}

/// The emulator's state.
#[repr(C)]
pub struct Emulator {
    /// Whether it wants to be woken by the next frame.
    pub is_asleep: Shared<u32>,
    /// Frames that found no room in the ring.
    pub overflows: Shared<u32>,
}
