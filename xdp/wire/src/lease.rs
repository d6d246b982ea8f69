//! How a gateway learns that the far end of a path unpacks.
//!
//! It hides an offer in the idle fill of a frame, which a gateway that does not unpack never
//! reads. One that does sends the offer back as a grant, and the path is then packed for a while.

use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned,
    network_endian::{U16, U64},
};

use crate::{
    NodeId, PathSlot, Port, PortSet,
    ip::{Address, Family},
    payload::IDLE_WITH_LONG_HEADER,
    shared::{Shared, Word},
};

/// The least time between a path's offers, in nanoseconds. Two in a row may be lost.
pub const OFFER_INTERVAL: u64 = 300_000_000;
/// How long a grant lasts, in nanoseconds.
pub const DURATION: u64 = 1_000_000_000;

/// An offer or a grant: an idle Encapsulation Packet whose contents are not arbitrary.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Message {
    /// The packet's header, then `pack` and `?` for an offer or `!` for a grant.
    start: U64,
    kind: u8,
    /// 4 or 6.
    version: u8,
    /// The gateway that made the offer.
    pub origin: U16,
    /// Its number for the path.
    pub path: U16,
    /// When it made the offer, by its own clock.
    pub time: U64,
    /// The source of a packet on the path. The route to it leads back to that gateway.
    source: [U64; 2],
}

impl Message {
    /// Its length.
    pub const LEN: usize = size_of::<Self>();
    /// The first eight octets of every message.
    pub const START: [u8; 8] =
        [IDLE_WITH_LONG_HEADER, 0, 0, Self::LEN as u8, b'p', b'a', b'c', b'k'];
    const OFFER: u8 = b'?';
    const GRANT: u8 = b'!';

    /// An offer.
    #[inline(always)]
    pub fn offer(
        origin: NodeId,
        path: PathSlot,
        time: u64,
        family: Family,
        source: Address,
    ) -> Self {
        Self {
            start: U64::from_bytes(Self::START),
            kind: Self::OFFER,
            version: if family == Family::V4 { 4 } else { 6 },
            origin: origin.0.into(),
            path: path.0.into(),
            time: time.into(),
            source: [source.high.into(), source.low.into()],
        }
    }

    /// The answer to this offer.
    #[inline(always)]
    pub fn granted(self) -> Self {
        Self { kind: Self::GRANT, ..self }
    }

    #[inline(always)]
    fn is(&self, kind: u8) -> bool {
        self.start.get() == u64::from_be_bytes(Self::START) && self.kind == kind
    }

    /// Whether these octets are an offer.
    #[inline(always)]
    pub fn is_offer(&self) -> bool {
        self.is(Self::OFFER)
    }

    /// Whether they are a grant.
    #[inline(always)]
    pub fn is_grant(&self) -> bool {
        self.is(Self::GRANT)
    }

    /// An address behind the gateway that made the offer.
    #[inline(always)]
    pub fn source(&self) -> (Family, Address) {
        let family = if self.version == 4 { Family::V4 } else { Family::V6 };
        (family, Address { high: self.source[0].get(), low: self.source[1].get() })
    }
}

/// Whether one path may be packed, at the index of its [`PathSlot`]. Times are nanoseconds.
#[repr(C)]
pub struct Lease {
    /// When the path got its slot. An earlier offer was another path's.
    pub since: Shared<u64>,
    /// When the last offer was made.
    pub offered: Shared<u64>,
    /// Until when it may be packed.
    pub until: Shared<u64>,
}

impl Lease {
    /// Takes a grant of the offer that was made at `offered`.
    #[inline(always)]
    pub fn renew(&self, offered: u64, now: u64) {
        if self.since.read() < offered && offered <= self.offered.read() {
            self.until.overwrite(now + DURATION);
        }
    }
}

/// Which of a multicast session's branches have granted its last offer.
#[repr(C)]
pub struct Branches {
    /// The low half of the offer's time, and in the high half the ports.
    granted: Shared<u64>,
    /// The number of the port that the session's frames come by.
    pub upstream: Shared<u64>,
}

impl Branches {
    /// How many sessions are told apart. Those that share an entry may need more offers.
    pub const COUNT: usize = 1024;

    /// Adds the grant of `port`, and returns all the ports that have granted this offer.
    #[inline(always)]
    pub fn add(&self, offered: u64, port: Port) -> PortSet {
        let mut ports = PortSet::default();
        // Only another CPU's success makes a try fail.
        for _ in 0..4 {
            let before = self.granted.read();
            let earlier = if before as u32 == offered as u32 { (before >> 32) as u32 } else { 0 };
            ports = PortSet(earlier).with(port, true);
            let after = u64::from(ports.0) << 32 | u64::from(offered as u32);
            if self.granted.exchange_if(before, after) {
                break;
            }
        }
        ports
    }
}
