//! Ethernet II.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, network_endian::U16};

/// The EtherType of satellite frames unless configured: IEEE 802's first one for local use.
pub const DEFAULT_SATELLITE_TYPE: u16 = 0x88B5;
/// The length of [`Ethernet`].
pub const HEADER_LEN: usize = size_of::<Ethernet>();
/// The Ethernet, IPv4 and TCP headers that come before each packet from the slow path. They mean nothing.
pub const ENVELOPE_LEN: usize = HEADER_LEN + 40;

/// A MAC address.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(C)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// No station's address.
    pub const ZERO: Self = Self([0; 6]);
    /// Every station's address.
    pub const BROADCAST: Self = Self([0xFF; 6]);

    /// The address in the low 48 bits of `word`.
    #[inline(always)]
    pub const fn from_word(word: u64) -> Self {
        let [a, b, c, d, e, f, _, _] = word.to_le_bytes();
        Self([a, b, c, d, e, f])
    }

    /// The inverse of [`Self::from_word`]. Words compare without a call to `memcmp`.
    #[inline(always)]
    pub const fn word(self) -> u64 {
        let [a, b, c, d, e, f] = self.0;
        u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
    }
}

/// The Ethernet header.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Ethernet {
    /// The receiver.
    pub destination: Mac,
    /// The sender.
    pub source: Mac,
    /// What follows.
    pub ether_type: U16,
}

impl Ethernet {
    /// Sets both addresses with two stores; assigning them takes twelve.
    #[inline(always)]
    pub fn address(&mut self, destination: Mac, source: Mac) {
        let first = destination.word() | source.word() << 48;
        let rest = source.word() >> 16;
        let bytes = self.as_mut_bytes();
        bytes[..8].copy_from_slice(&first.to_le_bytes());
        bytes[8..12].copy_from_slice(&(rest as u32).to_le_bytes());
    }
}
