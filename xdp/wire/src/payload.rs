//! The data field of the IP channel: an M_PDU that holds Encapsulation Packets (CCSDS 133.1-B),
//! each with an IPE header (702.1-B-1).

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, network_endian::U16};

use crate::DropReason;

const ENCAPSULATION_VERSION: u8 = 0b111 << 5;
const PROTOCOL_IDLE: u8 = 0 << 2;
const PROTOCOL_IPE: u8 = 2 << 2;
/// Selects the two low bits of the first octet. The header is 2 to their power octets long.
const LENGTH_OF_LENGTH: u8 = 0b11;
/// The first octet of an idle packet with a header of four octets.
pub(crate) const IDLE_WITH_LONG_HEADER: u8 = ENCAPSULATION_VERSION | PROTOCOL_IDLE | 2;

/// The length of the M_PDU's header, which holds the first header pointer. The packet zone follows.
pub const POINTER_LEN: usize = 2;
/// The pointer's bits.
pub const POINTER_MASK: u16 = 0x7FF;
/// The pointer of a zone in which no packet starts.
pub const POINTER_NO_START: u16 = 0x7FF;
/// The pointer of a zone that holds only idle data.
pub const POINTER_IDLE_ONLY: u16 = 0x7FE;
/// The octets that we put before each IP packet in a zone.
pub const IP_PREFIX_LEN: usize = size_of::<PacketStart>() - POINTER_LEN;

/// The start of a data field as we write it: one packet at offset zero, with a 4-octet header.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct PacketStart {
    first_header_pointer: U16,
    kind: u8,
    extension: u8,
    length: U16,
    ipe: u8,
}

impl PacketStart {
    /// The headers for an IP packet of `packet_len` octets.
    #[inline(always)]
    pub const fn new(ipe: u8, packet_len: u16) -> Self {
        Self {
            first_header_pointer: U16::ZERO,
            kind: ENCAPSULATION_VERSION | PROTOCOL_IPE | 2,
            extension: 0,
            length: U16::new(packet_len.wrapping_add(5)),
            ipe,
        }
    }
}

/// Where a data field's first IP packet lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Located {
    /// The IPE header, which names the IP version.
    pub ipe: u8,
    /// The offset of the IP header in the data field.
    pub start: usize,
    /// The offset just past the packet, as its header claims.
    pub end: usize,
}

/// Enough of a data field for the longest headers.
pub type DataFieldStart = [u8; 11];

/// Finds the packet at the start of a data field. Headers of 2, 4 and 8 octets are read.
#[inline(always)]
pub fn locate(field: &DataFieldStart) -> Result<Located, DropReason> {
    match u16::from_be_bytes([field[0], field[1]]) & POINTER_MASK {
        0 => {}
        POINTER_IDLE_ONLY => return Err(DropReason::IdleFrame),
        _ => return Err(DropReason::NotOnePacket),
    }
    let kind = field[2];
    if kind & !LENGTH_OF_LENGTH != ENCAPSULATION_VERSION | PROTOCOL_IPE {
        return Err(DropReason::BadEncapsulation);
    }
    let (start, length, ipe) = match kind & LENGTH_OF_LENGTH {
        1 => (5, u32::from(field[3]), field[4]),
        2 => (7, u32::from_be_bytes([0, 0, field[4], field[5]]), field[6]),
        3 => (11, u32::from_be_bytes([field[6], field[7], field[8], field[9]]), field[10]),
        _ => return Err(DropReason::BadEncapsulation),
    };
    let end = length as usize + 2;
    if end <= start {
        return Err(DropReason::BadEncapsulation);
    }
    Ok(Located { ipe, start, end })
}

/// What an Encapsulation Packet's header says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PacketHeader {
    /// Its own length.
    pub header_len: usize,
    /// The packet's length, the header included.
    pub packet_len: usize,
    /// Whether an IPE header follows.
    pub is_ip: bool,
}

impl PacketHeader {
    /// Reads the header that `octets` start with, if it is that of an Encapsulation Packet.
    /// Octets past [`Self::header_len`] do not matter.
    #[inline(always)]
    pub fn read(octets: &[u8; 8]) -> Option<Self> {
        let kind = octets[0];
        let (header_len, packet_len) = match kind & LENGTH_OF_LENGTH {
            0 => (1, 1),
            1 => (2, u32::from(octets[1])),
            2 => (4, u32::from_be_bytes([0, 0, octets[2], octets[3]])),
            _ => (8, u32::from_be_bytes([octets[4], octets[5], octets[6], octets[7]])),
        };
        (kind & ENCAPSULATION_VERSION == ENCAPSULATION_VERSION).then_some(Self {
            header_len,
            packet_len: packet_len as usize,
            is_ip: kind & !LENGTH_OF_LENGTH == ENCAPSULATION_VERSION | PROTOCOL_IPE,
        })
    }
}

/// Whether a packet that starts with `octet` is an idle Encapsulation Packet.
#[inline(always)]
pub const fn is_idle(octet: u8) -> bool {
    octet & !LENGTH_OF_LENGTH == ENCAPSULATION_VERSION | PROTOCOL_IDLE
}

/// The header of an idle packet of some length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IdleHeader {
    /// For a single spare octet.
    One([u8; 1]),
    /// For up to 255.
    Two([u8; 2]),
    /// For more.
    Four([u8; 4]),
}

impl IdleHeader {
    /// The header of one idle packet that fills `spare` octets, which is at least 1.
    #[inline(always)]
    pub const fn filling(spare: u16) -> Self {
        const IDLE: u8 = ENCAPSULATION_VERSION | PROTOCOL_IDLE;
        match spare.to_be_bytes() {
            [0, 0 | 1] => Self::One([IDLE]),
            [0, low] => Self::Two([IDLE | 1, low]),
            [high, low] => Self::Four([IDLE | 2, 0, high, low]),
        }
    }
}
