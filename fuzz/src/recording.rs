//! Files of recorded frames.

use std::{io::Cursor, time::Duration};

use orbway_recording::{Framing, Layout, Source};
use orbway_wire::{ethernet::DEFAULT_SATELLITE_TYPE, frame::INSERT_ZONE_LEN};
use pcap_file::{
    DataLink,
    pcap::{PcapPacket, PcapWriter},
    pcapng::{
        PcapNgWriter,
        blocks::{
            interface_description::InterfaceDescriptionBlock, simple_packet::SimplePacketBlock,
        },
    },
};

use crate::Target;

const LENGTH: u8 = 80;

/// What `orbway frame decode` reads: an octet of flags, the frames' length, and then the file.
pub const RECORDING: Target = Target {
    name: "recording",
    try_input: |input| {
        let &[flags, length, ref file @ ..] = input else { return false };
        let [cadu, derandomize, fecf, ocf, header_check, is_issue_5, is_orbways] =
            std::array::from_fn(|bit| flags >> bit & 1 == 1);
        let length = (length >= 8).then_some(length.into());
        let framing = Framing { length, cadu, derandomize, ether_type: DEFAULT_SATELLITE_TYPE };
        let layout = Layout { fecf, ocf, header_check, issue: 4 + u8::from(is_issue_5) };
        let insert_zone = if is_orbways { INSERT_ZONE_LEN } else { 0 };
        let Ok(mut source) = Source::open(Cursor::new(file.to_vec()), &framing) else {
            return false;
        };
        let mut frames = 0;
        let mut octets = 0;
        while let Ok(Some(bytes)) = source.next_frame() {
            let frame = layout.read(&bytes, insert_zone);
            assert_eq!(frame.is_some(), bytes.len() >= layout.overhead(insert_zone));
            frames += usize::from(frame.is_some());
            octets += bytes.len() as u64;
        }
        assert!(octets + source.skipped <= file.len() as u64);
        frames > 0
    },
    seeds: || {
        let mut frame = vec![0x40, 0x41, 0, 0, 1, 0, 0x11, 0, 0, 7, 9];
        frame.resize(LENGTH.into(), 0);
        let cadu = [&[0x1A, 0xCF, 0xFC, 0x1D], &frame[..], &[0; 6]].concat();
        let packet = [&[0; 12][..], &DEFAULT_SATELLITE_TYPE.to_be_bytes(), &frame].concat();
        let original_len = packet.len() as u32;

        let mut pcap = PcapWriter::new(Vec::new()).unwrap();
        pcap.write_packet(&PcapPacket::new(Duration::ZERO, original_len, &packet)).unwrap();
        let mut pcapng = PcapNgWriter::new(Vec::new()).unwrap();
        pcapng.write_pcapng_block(InterfaceDescriptionBlock::new(DataLink::ETHERNET, 0)).unwrap();
        pcapng.write_pcapng_block(SimplePacketBlock { original_len, data: packet.into() }).unwrap();

        [frame.repeat(2), cadu.repeat(2), pcap.into_writer(), pcapng.into_inner()]
            .map(|file| [vec![0b100_0100, LENGTH], file].concat())
            .into()
    },
};
