//! Packets and frames, written from `docs/frame.md` and not with the code under test.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use orbway_dataplane::Framing;
use orbway_packet::{Addresses, IpPacket};
use orbway_wire::ip::Family;

pub const FAMILIES: [Family; 2] = [Family::V4, Family::V6];
pub const SATELLITE_TYPE: [u8; 2] = [0x88, 0xB5];
pub const FRAME_LENGTH: usize = 1568;
/// The longest packet in such a frame.
pub const MTU: usize = 1503;

// Offsets in an Ethernet frame.
pub const ETHER_TYPE: usize = 12;
pub const AOS: usize = 14;
pub const KIND: usize = 20;
pub const CLASS: usize = 21;
pub const SELECTOR: usize = 22;
pub const HOP_LIMIT: usize = 24;
pub const ORIGIN: usize = 26;
pub const FLOW: usize = 28;
pub const SEQUENCE: usize = 30;
pub const OAM: usize = 34;
pub const DATA_FIELD: usize = 72;

// The first octet of the extended control field.
pub const LABEL: u8 = 0x11;
pub const DATAGRAM: u8 = 0x12;
pub const MULTICAST: u8 = 0x13;

pub type Bytes = Vec<u8>;

pub trait Edit {
    /// A copy with `new` written at `offset`.
    fn with(&self, offset: usize, new: &[u8]) -> Bytes;
    /// The 16-bit number at `offset`.
    fn number(&self, offset: usize) -> u16;
}

impl Edit for [u8] {
    fn with(&self, offset: usize, new: &[u8]) -> Bytes {
        [&self[..offset], new, &self[offset + new.len()..]].concat()
    }

    fn number(&self, offset: usize) -> u16 {
        u16::from_be_bytes([self[offset], self[offset + 1]])
    }
}

/// A host of a subnet, numbered as the lab does.
pub fn host(family: Family, subnet: u8, station: u8) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(198, 18, subnet, station).into(),
        Family::V6 => {
            Ipv6Addr::new(0x2001, 0xDB8, subnet.into(), 0, 0, 0, 0, station.into()).into()
        }
    }
}

pub fn group(family: Family) -> IpAddr {
    ["239.129.1.1", "ff3e::8081:101"][family as usize].parse().unwrap()
}

pub fn group_mac(family: Family) -> [u8; 6] {
    [[1, 0, 0x5E, 1, 1, 1], [0x33, 0x33, 0x80, 0x81, 1, 1]][family as usize]
}

/// A UDP datagram.
#[derive(Clone, Copy)]
pub struct Udp {
    pub from: IpAddr,
    pub to: IpAddr,
    pub ttl: u8,
    pub length: usize,
    pub dscp: u8,
    pub ecn: u8,
    pub has_options: bool,
}

impl Udp {
    pub fn to(to: IpAddr) -> Self {
        let from = host(Family::of(to), 1, 2);
        Self { from, to, ttl: 64, length: 100, dscp: 0, ecn: 0, has_options: false }
    }

    pub fn one_hop_later(self) -> Self {
        Self { ttl: self.ttl - 1, ..self }
    }

    pub fn bytes(self) -> Bytes {
        let addresses = Addresses::new(self.from, self.to).unwrap();
        let build = |data: &[u8]| {
            let traffic_class = self.dscp << 2 | self.ecn;
            let udp = IpPacket::udp(addresses, 9, 9, data);
            IpPacket { ttl: self.ttl, traffic_class, has_options: self.has_options, ..udp }
                .to_bytes()
                .unwrap()
        };
        let data: Bytes = (0..self.length - build(&[]).len()).map(|index| index as u8).collect();
        build(&data)
    }

    pub fn on_ethernet(self, to: [u8; 6], from: [u8; 6]) -> Bytes {
        let ether_type = if self.to.is_ipv4() { [0x08, 0x00] } else { [0x86, 0xDD] };
        [&to[..], &from, &ether_type, &self.bytes()].concat()
    }

    /// An M_PDU that holds it in an Encapsulation Packet with a 4-octet header.
    pub fn data_field(self) -> Bytes {
        let [high, low] = (self.length as u16 + 5).to_be_bytes();
        let ipe = if self.to.is_ipv4() { 0x21 } else { 0x57 };
        [&[0, 0, 0xEA, 0, high, low, ipe][..], &self.bytes()].concat()
    }
}

/// A frame that node 99 made, with a hop limit of 20 and with OAM and DCN fields in use.
pub fn frame(framing: Framing, kind: u8, selector: u16, data_field: &[u8]) -> Bytes {
    let [high, low] = selector.to_be_bytes();
    let mut bytes = [
        &[0xFF; 6][..],
        &[2, 0, 0, 0, 9, 9],
        &SATELLITE_TYPE,
        &[0x58, 0xC1, 0xAB, 0xCD, 0xEF, 0],
        &[kind, 0, high, low, 20, 0, 0, 99, 1, 2, 3, 4, 5, 6],
        &[0x10, 1, 0, 99, 0, 50],
        &[0x10, 0x01],
        &[0; 30],
        data_field,
    ]
    .concat();
    if framing == Framing::Fixed {
        let spare = AOS + FRAME_LENGTH - bytes.len();
        bytes.extend(match spare {
            0 => vec![],
            1 => vec![0xE0],
            2..=255 => vec![0xE1, spare as u8],
            _ => vec![0xE2, 0, (spare >> 8) as u8, spare as u8],
        });
        bytes.resize(AOS + FRAME_LENGTH, 0);
    }
    bytes
}
