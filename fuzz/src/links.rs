//! The AOS services and the DCN.

use std::time::{Duration, Instant};

use orbway_link::{
    aos::{Kind, Receiver, packet},
    dcn::{Dcn, Key},
};
use orbway_wire::{NodeId, Port, frame, payload};
use zerocopy::FromBytes;

use crate::{Target, joined, pieces};

const FIELD: usize = 40;
const PORT: Port = Port::from_bits(1);

/// Frames' forwarding fields and data fields, for each service.
pub const FRAMES: Target = Target {
    name: "frames",
    try_input: |input| {
        let mut delivered = 0;
        for kind in [Kind::Ip, Kind::Packet, Kind::Bitstream, Kind::Access] {
            let mut receiver = Receiver::new(kind, FIELD);
            for (forwarding, field) in
                pieces(input).filter_map(|piece| frame::Forwarding::ref_from_prefix(piece).ok())
            {
                let _ = payload::DataFieldStart::ref_from_prefix(field)
                    .map(|(start, _)| payload::locate(start));
                receiver.take(forwarding, field, &mut |unit| {
                    assert!(unit.len() <= packet::SPACE_LENGTHS[1]);
                    delivered += usize::from(packet::ip_within(unit).is_some());
                });
            }
        }
        delivered > 0
    },
    seeds: || {
        let frame = |number, field: &[u8]| {
            [
                &[0x11, 0, 0xFF, 0xFF, 9, 0, 0, 1, 0, 1, 0, 0, 0, number],
                field,
                &vec![0xE0; FIELD - field.len()],
            ]
            .concat()
        };
        vec![joined([
            frame(0, &[0, 0, 0xEA, 0, 0, 50, 0x21, 0x45]),
            frame(1, &[0, 12]),
            frame(2, &[0, 0, 0x08, 1, 0xC0, 0, 0, 3, 1, 2, 3, 4]),
        ])]
    },
};

/// Fields from someone who has no key, and packets from a neighbour that has.
pub const DCN: Target = Target {
    name: "dcn",
    try_input: |input| {
        let mut now = Instant::now();
        let mut nodes = [1, 2].map(|id| Dcn::new(NodeId(id), Key::new(b"the key"), 1, id.into()));
        for node in nodes.iter_mut() {
            node.set_ports([PORT].into_iter().collect());
        }
        for piece in pieces(input) {
            match frame::Dcn::ref_from_bytes(piece) {
                Ok(field) => nodes[1].receive(PORT, field, now, &|_| None),
                Err(_) => nodes[0].send_raw(PORT, piece),
            }
        }
        for (from, to) in [(0, 1), (1, 0)].repeat(8) {
            nodes[from].poll(now, &|_| None);
            while let Some(field) = nodes[from].next_segment(PORT) {
                nodes[to].receive(PORT, &field, now, &|_| None);
            }
            now += Duration::from_millis(150);
        }
        nodes[1].next_message().is_some()
    },
    seeds: || {
        let packet = |kind, part, body: &[u8]| {
            [
                &[kind, 2, 9, 0, 1, 0, 2][..],
                &1_u64.to_be_bytes(),
                &[0, 0, 0, part, 0, 0, 0, part, 0, 0, 0, 0],
                body,
            ]
            .concat()
        };
        let status = [&[0xB0, 0][..], &[1; 30]].concat();
        vec![joined([
            packet(1, 0, b"a whole message"),
            packet(2, 0, b"\x01a first part"),
            packet(3, 1, b"\0its last"),
            packet(4, 0, &[0; 8]),
            status,
        ])]
    },
};
