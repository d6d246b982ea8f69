//! Building packets.

use std::{fmt, net::IpAddr};

use orbway_wire::Mac;
use pnet_packet::{
    ethernet::{EtherTypes, EthernetPacket, MutableEthernetPacket},
    ipv4::{self, Ipv4Flags, Ipv4Packet, MutableIpv4Packet},
    ipv6::{Ipv6Packet, MutableIpv6Packet},
    tcp::{MutableTcpPacket, TcpPacket},
    udp::{MutableUdpPacket, UdpPacket},
};

use crate::{Addresses, IpPacket, protocols};

/// RFC 2113.
const IPV4_ROUTER_ALERT: [u8; 4] = [0x94, 4, 0, 0];
/// RFC 2711, and two octets of padding.
const IPV6_ROUTER_ALERT: [u8; 6] = [5, 2, 0, 0, 1, 0];

/// The payload does not fit an IP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TooLong;

impl fmt::Display for TooLong {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the payload does not fit an IP packet")
    }
}

impl std::error::Error for TooLong {}

/// A group's Ethernet address (RFC 1112 and 2464).
pub fn multicast_mac(group: IpAddr) -> Mac {
    match group {
        IpAddr::V4(group) => {
            let [_, b, c, d] = group.octets();
            Mac([1, 0, 0x5E, b & 0x7F, c, d])
        }
        IpAddr::V6(group) => {
            let [.., a, b, c, d] = group.octets();
            Mac([0x33, 0x33, a, b, c, d])
        }
    }
}

/// `payload` after a header of zeros. Each pnet view below is of such a buffer, so it is always made.
fn after_header(length: usize, payload: &[u8]) -> Vec<u8> {
    [&vec![0; length], payload].concat()
}

impl IpPacket {
    /// A UDP datagram.
    pub fn udp(addresses: Addresses, source_port: u16, destination_port: u16, data: &[u8]) -> Self {
        let mut bytes = after_header(UdpPacket::minimum_packet_size(), data);
        // One that is too long for this field is refused when it is encoded.
        let length = bytes.len() as u16;
        if let Some(mut udp) = MutableUdpPacket::new(&mut bytes) {
            udp.set_source(source_port);
            udp.set_destination(destination_port);
            udp.set_length(length);
        }
        Self::new(addresses, protocols::Udp, bytes).with_checksum()
    }

    /// A TCP segment with no flags, from `port` to the same.
    pub fn tcp(addresses: Addresses, port: u16, sequence: u32, data: &[u8]) -> Self {
        let mut bytes = after_header(TcpPacket::minimum_packet_size(), data);
        if let Some(mut tcp) = MutableTcpPacket::new(&mut bytes) {
            tcp.set_source(port);
            tcp.set_destination(port);
            tcp.set_sequence(sequence);
            tcp.set_data_offset(5);
            tcp.set_window(u16::MAX);
        }
        Self::new(addresses, protocols::Tcp, bytes).with_checksum()
    }

    /// Its octets.
    pub fn to_bytes(&self) -> Result<Vec<u8>, TooLong> {
        match self.addresses {
            Addresses::V4 { source, destination } => {
                let options: &[u8] = if self.has_options { &IPV4_ROUTER_ALERT } else { &[] };
                let header_length = Ipv4Packet::minimum_packet_size() + options.len();
                let mut bytes = after_header(
                    Ipv4Packet::minimum_packet_size(),
                    &[options, &self.payload].concat(),
                );
                let length = u16::try_from(bytes.len()).map_err(|_| TooLong)?;
                if let Some(mut ip) = MutableIpv4Packet::new(&mut bytes) {
                    ip.set_version(4);
                    ip.set_header_length(header_length as u8 / 4);
                    ip.set_dscp(self.traffic_class >> 2);
                    ip.set_ecn(self.traffic_class & 3);
                    ip.set_total_length(length);
                    ip.set_flags(Ipv4Flags::DontFragment);
                    ip.set_ttl(self.ttl);
                    ip.set_next_level_protocol(self.protocol);
                    ip.set_source(source);
                    ip.set_destination(destination);
                    ip.set_checksum(ipv4::checksum(&ip.to_immutable()));
                }
                Ok(bytes)
            }
            Addresses::V6 { source, destination } => {
                let (next_header, payload) = if self.has_options {
                    (
                        protocols::Hopopt,
                        [&[self.protocol.0, 0][..], &IPV6_ROUTER_ALERT, &self.payload].concat(),
                    )
                } else {
                    (self.protocol, self.payload.clone())
                };
                let mut bytes = after_header(Ipv6Packet::minimum_packet_size(), &payload);
                if let Some(mut ip) = MutableIpv6Packet::new(&mut bytes) {
                    ip.set_version(6);
                    ip.set_traffic_class(self.traffic_class);
                    ip.set_payload_length(u16::try_from(payload.len()).map_err(|_| TooLong)?);
                    ip.set_next_header(next_header);
                    ip.set_hop_limit(self.ttl);
                    ip.set_source(source);
                    ip.set_destination(destination);
                }
                Ok(bytes)
            }
        }
    }

    /// Its Ethernet frame.
    pub fn to_frame(&self, source: Mac, destination: Mac) -> Result<Vec<u8>, TooLong> {
        let mut bytes = after_header(EthernetPacket::minimum_packet_size(), &self.to_bytes()?);
        if let Some(mut ethernet) = MutableEthernetPacket::new(&mut bytes) {
            ethernet.set_source(source.0.into());
            ethernet.set_destination(destination.0.into());
            ethernet.set_ethertype(match self.addresses {
                Addresses::V4 { .. } => EtherTypes::Ipv4,
                Addresses::V6 { .. } => EtherTypes::Ipv6,
            });
        }
        Ok(bytes)
    }
}
