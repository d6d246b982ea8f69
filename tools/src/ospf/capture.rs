//! Recorded messages in the IP packets that would carry them on the ground, for Wireshark.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    time::Duration,
};

use orbway_ospf::packet::PROTOCOL;
use orbway_packet::{Addresses, IpPacket, Protocol};
use orbway_te::recorder::Recorded;
use pcap_file::{
    DataLink,
    pcap::{PcapHeader, PcapPacket, PcapWriter},
};

const LDP_PORT: u16 = 646;

pub fn write(messages: &[Recorded], out: &mut dyn Write) -> io::Result<()> {
    let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
    let mut writer = PcapWriter::with_header(out, header).map_err(io::Error::other)?;
    let mut sequences = BTreeMap::new();
    for Recorded { time, addresses: [from, to], is_ldp, bytes } in messages {
        let addresses = Addresses::V4 { source: *from, destination: *to };
        let packet = if *is_ldp {
            let next: &mut u32 = sequences.entry([from, to]).or_default();
            let sequence = std::mem::replace(next, next.wrapping_add(bytes.len() as u32));
            IpPacket::tcp(addresses, LDP_PORT, sequence, bytes)
        } else {
            IpPacket::new(addresses, Protocol::new(PROTOCOL), bytes.clone())
        };
        let packet = IpPacket { ttl: 1, ..packet }.to_bytes().map_err(io::Error::other)?;
        let packet = PcapPacket::new(Duration::from_millis(time.0), packet.len() as u32, &packet);
        writer.write_packet(&packet).map_err(io::Error::other)?;
    }
    Ok(())
}
