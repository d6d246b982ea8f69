//! Space Packets (CCSDS 133.0-B) and Encapsulation Packets (133.1-B), as far as their lengths.

use orbway_wire::payload::{self, IdleHeader};

/// The shortest Space Packet, and the longest.
pub const SPACE_LENGTHS: [usize; 2] = [7, 65_542];
const IDLE_APID: [u8; 2] = [0x07, 0xFF];

/// What the first octets of a packet say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// More of them are needed.
    Unknown,
    /// The whole packet has this many.
    Known(usize),
    /// It is of no known version, or shorter than its header.
    Invalid,
}

/// The length of the packet that starts with `bytes`.
pub fn length(bytes: &[u8]) -> Length {
    let Some(first) = bytes.first() else { return Length::Unknown };
    let (field, added) = match (first >> 5, first & 3) {
        (0, _) => (4..6, SPACE_LENGTHS[0]),
        (7, 0) => return if payload::is_idle(*first) { Length::Known(1) } else { Length::Invalid },
        (7, size) => (1 << (size - 1)..1 << size, 0),
        _ => return Length::Invalid,
    };
    let Some(octets) = bytes.get(field.clone()) else { return Length::Unknown };
    let length = added + octets.iter().fold(0, |sum, &octet| sum << 8 | usize::from(octet));
    if length < field.end { Length::Invalid } else { Length::Known(length) }
}

/// Whether a packet only fills space.
pub fn is_idle(packet: &[u8]) -> bool {
    match *packet {
        [first, second, ..] if first >> 5 == 0 => [first & 7, second] == IDLE_APID,
        [first, ..] => payload::is_idle(first),
        [] => true,
    }
}

/// An idle Space Packet of `length` octets, which is at least the shortest.
pub(super) fn idle_space_packet(length: usize) -> Vec<u8> {
    let mut packet =
        [IDLE_APID, [0xC0, 0], ((length - SPACE_LENGTHS[0]) as u16).to_be_bytes()].concat();
    packet.resize(length, 0);
    packet
}

/// An idle Encapsulation Packet of `length` octets.
pub(super) fn idle_encapsulation(length: usize) -> Vec<u8> {
    let mut packet = match IdleHeader::filling(length as u16) {
        IdleHeader::One(header) => header.to_vec(),
        IdleHeader::Two(header) => header.to_vec(),
        IdleHeader::Four(header) => header.to_vec(),
    };
    packet.resize(length, 0);
    packet
}

/// The IP extension header of an Encapsulation Packet that has one, and the IP packet.
pub fn ip_within(packet: &[u8]) -> Option<(u8, &[u8])> {
    const IP_EXTENSION: u8 = 0b111_010;
    let first = packet.first().filter(|&first| first >> 2 == IP_EXTENSION)?;
    packet.get(1 << (first & 3)..)?.split_first().map(|(&extension, rest)| (extension, rest))
}
