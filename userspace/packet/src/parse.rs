//! Parsing packets. pnet shortens a payload that is cut off, so the lengths are checked here.

use pnet_packet::{
    Packet,
    ethernet::{EtherTypes, EthernetPacket},
    ipv4::{Ipv4Flags, Ipv4Packet},
    ipv6::{ExtensionPacket, Ipv6Packet},
    tcp::TcpPacket,
    udp::UdpPacket,
};

use crate::{Addresses, IpPacket, protocols};

impl IpPacket {
    /// The packet in an Ethernet frame with no VLAN tag, if it is whole.
    pub fn from_frame(frame: &[u8]) -> Option<Self> {
        let ethernet = EthernetPacket::new(frame)?;
        match ethernet.get_ethertype() {
            EtherTypes::Ipv4 => Self::from_ipv4(ethernet.payload()),
            EtherTypes::Ipv6 => Self::from_ipv6(ethernet.payload()),
            _ => None,
        }
    }

    /// An IPv4 packet, if it is whole.
    pub fn from_ipv4(bytes: &[u8]) -> Option<Self> {
        let ip = Ipv4Packet::new(bytes)?;
        let header_length = 4 * usize::from(ip.get_header_length());
        if ip.get_version() != 4 || header_length < Ipv4Packet::minimum_packet_size() {
            return None;
        }
        Some(Self {
            addresses: Addresses::V4 { source: ip.get_source(), destination: ip.get_destination() },
            protocol: ip.get_next_level_protocol(),
            ttl: ip.get_ttl(),
            traffic_class: ip.get_dscp() << 2 | ip.get_ecn(),
            has_options: header_length > Ipv4Packet::minimum_packet_size(),
            is_fragment: ip.get_flags() & Ipv4Flags::MoreFragments != 0
                || ip.get_fragment_offset() != 0,
            payload: bytes.get(header_length..ip.get_total_length().into())?.into(),
        })
    }

    fn from_ipv6(bytes: &[u8]) -> Option<Self> {
        let ip = Ipv6Packet::new(bytes)?;
        if ip.get_version() != 6 {
            return None;
        }
        let mut payload = bytes
            .get(Ipv6Packet::minimum_packet_size()..)?
            .get(..ip.get_payload_length().into())?;
        let mut protocol = ip.get_next_header();
        while matches!(protocol, protocols::Hopopt | protocols::Ipv6Route | protocols::Ipv6Opts) {
            let extension = ExtensionPacket::new(payload)?;
            protocol = extension.get_next_header();
            payload = payload.get(8 * (1 + usize::from(extension.get_hdr_ext_len()))..)?;
        }
        Some(Self {
            addresses: Addresses::V6 { source: ip.get_source(), destination: ip.get_destination() },
            protocol,
            ttl: ip.get_hop_limit(),
            traffic_class: ip.get_traffic_class(),
            has_options: ip.get_next_header() == protocols::Hopopt,
            is_fragment: protocol == protocols::Ipv6Frag,
            payload: payload.into(),
        })
    }

    /// What follows its UDP or TCP header.
    pub fn transport_data(&self) -> Option<&[u8]> {
        let header_length = match self.protocol {
            protocols::Udp => UdpPacket::minimum_packet_size(),
            protocols::Tcp => 4 * usize::from(TcpPacket::new(&self.payload)?.get_data_offset()),
            _ => return None,
        };
        self.payload.get(header_length..)
    }
}
