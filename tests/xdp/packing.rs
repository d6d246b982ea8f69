//! Packing and unpacking in one gateway, against frames that are made and read by `docs/frame.md`.

use std::time::Duration;

use orbway_dataplane::{Framing, NodeSpec, PackingOptions, XdpChoice};
use orbway_wire::{DropReason, ip::Family};

use super::fixtures::{self, BY_DATAGRAM, BY_ROUTER, NEIGHBOUR, ON_LINK, ROUTER};
use crate::{
    needs_root,
    rig::{
        eventually,
        node::{ID, Node, port},
        packet::*,
    },
};

const ZONE: usize = DATA_FIELD + 2;
const NO_START: u16 = 0x7FF;
/// How an offer or a grant starts: an idle packet of 38 octets.
const MESSAGE: &[u8] = b"\xE2\0\0\x26pack";

fn gateway(xdp: XdpChoice, change: impl FnOnce(NodeSpec) -> NodeSpec) -> Node {
    let packing_options = PackingOptions { negotiates: true, ..PackingOptions::default() };
    fixtures::node_with(Framing::Fixed, xdp, true, |spec| {
        change(NodeSpec { packing_options, ..spec })
    })
}

/// A packet that its length and family tell from its neighbours.
fn numbered(number: usize, subnet: u8, longest: usize) -> Udp {
    let to = host(FAMILIES[number / 5 % 2], subnet, 2);
    Udp { length: 48 + number * 389 % (longest - 47), ..Udp::to(to) }
}

/// The frames of a flow that holds `packets` back to back.
fn packed(packets: &[Udp], frame_length: usize, first_sequence: u32) -> Vec<Bytes> {
    let mut stream = Bytes::new();
    let mut starts = Vec::new();
    for packet in packets {
        starts.push(stream.len());
        stream.extend(&packet.data_field()[2..]);
    }
    let zone_len = AOS + frame_length - ZONE;
    starts.push(stream.len());
    stream.resize(stream.len().next_multiple_of(zone_len), 0xE0);
    let make = |(index, zone): (usize, &[u8])| {
        let begin = index * zone_len;
        let start = starts.iter().find(|start| (begin..begin + zone_len).contains(start));
        let pointer = start.map_or(NO_START, |start| (start - begin) as u16);
        let field = [&pointer.to_be_bytes()[..], zone].concat();
        let sequence = first_sequence.wrapping_add(index as u32);
        frame(Framing::Short, DATAGRAM, ID, &field).with(SEQUENCE, &sequence.to_be_bytes())
    };
    stream.chunks(zone_len).enumerate().map(make).collect()
}

fn delivered(node: &Node, packet: Udp) -> Bytes {
    packet.one_hop_later().on_ethernet(NEIGHBOUR, node.mac(4))
}

fn drops(node: &Node, reason: DropReason) -> u64 {
    let counts = node.dataplane.port_counts().unwrap();
    counts.values().filter_map(|counts| counts.dropped.get(&reason)).sum()
}

#[test]
fn frames_in_any_order_give_every_packet() {
    needs_root!();
    let mut random = fastrand::Rng::with_seed(1);
    for frame_length in [FRAME_LENGTH, 128] {
        let node = gateway(XdpChoice::Native, |spec| NodeSpec {
            frame_length: frame_length as u16,
            packing: frame_length < MTU,
            ..spec
        });
        // The sequence numbers wrap on the way.
        let mut sequence = u32::MAX - 100;
        for round in 0..60 {
            let count = if frame_length == 128 { 4 } else { 40 };
            let packets: Vec<Udp> =
                (0..count).map(|n| numbered(round * count + n, ON_LINK, 1500)).collect();
            let mut frames = packed(&packets, frame_length, sequence);
            sequence = sequence.wrapping_add(frames.len() as u32);
            let is_shuffled = round % 3 != 0;
            if is_shuffled {
                random.shuffle(&mut frames);
            }
            node.send_all(1, &frames);
            let mut expected: Vec<Bytes> =
                packets.iter().map(|&each| delivered(&node, each)).collect();
            let mut seen: Vec<Bytes> = packets.iter().map(|_| node.receive(4)).collect();
            if is_shuffled {
                expected.sort();
                seen.sort();
            }
            assert!(seen == expected, "round {round} of frames of {frame_length}");
        }
        assert!(
            node.dataplane.port_counts().unwrap().values().all(|counts| counts.dropped.is_empty())
        );
    }
}

#[test]
fn a_lost_frame_costs_only_the_packets_that_it_had_a_part_of() {
    needs_root!();
    let node = gateway(XdpChoice::Native, |spec| spec);
    // The first frame holds the first packet and some of the second. The second frame is lost.
    let packets = [1000, 1000, 1500, 100].map(|length| Udp { length, ..numbered(0, ON_LINK, 100) });
    for round in 0..200 {
        let frames = packed(&packets, FRAME_LENGTH, 3 * round);
        node.send_all(1, &[frames[0].clone(), frames[2].clone()]);
        assert_eq!(
            [node.receive(4), node.receive(4)],
            [0, 3].map(|index| delivered(&node, packets[index]))
        );
    }
    // Each round leaves two parts of packets, and the gateway keeps 128.
    assert!((136..=200).contains(&drops(&node, DropReason::Incomplete)));
}

#[test]
fn packets_keep_their_order_when_their_port_changes() {
    needs_root!();
    for xdp in [XdpChoice::Native, XdpChoice::Generic] {
        let node = gateway(xdp, |spec| spec);
        // Runs that are long enough for the gateway to expect more of the same, and short ones.
        let mut sequence = 0;
        for run in [100, 100, 3, 1, 70, 130, 64, 65] {
            let subnet = |number: usize| if number < run { ON_LINK } else { BY_ROUTER };
            let packets: Vec<Udp> = (0..run + 9).map(|n| numbered(n, subnet(n), 120)).collect();
            let frames = packed(&packets, FRAME_LENGTH, sequence);
            sequence += frames.len() as u32;
            node.send_all(1, &frames);
            for &packet in &packets[..run] {
                assert_eq!(node.receive(4), delivered(&node, packet));
            }
            for &packet in &packets[run..] {
                assert_eq!(
                    node.receive(5),
                    packet.one_hop_later().on_ethernet(ROUTER, node.mac(5))
                );
            }
        }
    }
}

#[test]
fn damaged_frames_leave_the_gateway_working() {
    needs_root!();
    let node = gateway(XdpChoice::Native, |spec| spec);
    let mut random = fastrand::Rng::with_seed(2);
    for round in 0..400 {
        // These have no route, so whatever survives goes to the kernel.
        let packets: Vec<Udp> = (0..20).map(|n| numbered(round + n, 14, 700)).collect();
        let mut frames = packed(&packets, FRAME_LENGTH, random.u32(..20));
        for frame in &mut frames {
            let start = ZONE + usize::from(frame.number(DATA_FIELD) & 0x3FF);
            for offset in [random.usize(DATA_FIELD..ZONE + 4), start + random.usize(..5)] {
                if random.bool() {
                    frame[offset] = random.u8(..);
                }
            }
        }
        node.send_all(1, &frames);
        let valid = [900, 900].map(|length| Udp { length, ..numbered(round, ON_LINK, 100) });
        node.send_all(1, &packed(&valid, FRAME_LENGTH, 1000 + 2 * round as u32));
        assert_eq!([node.receive(4), node.receive(4)], valid.map(|each| delivered(&node, each)));
    }
    assert!(drops(&node, DropReason::BadEncapsulation) > 0);
}

/// The reader of one port's frames, which must come in order.
#[derive(Default)]
struct Reader {
    /// By flow, the octets of a packet that is not whole yet.
    streams: std::collections::BTreeMap<u16, Bytes>,
    /// Each IP packet, and the class field of the frame that it ended in.
    packets: Vec<(Bytes, u8)>,
    offers: Vec<Bytes>,
    frames: usize,
}

impl Reader {
    fn read_until(&mut self, node: &Node, packets: usize) {
        while self.packets.len() < packets {
            let frame = node.receive(2);
            assert_eq!(frame.len(), AOS + FRAME_LENGTH);
            self.frames += 1;
            let stream = self.streams.entry(frame.number(FLOW)).or_default();
            let pointer = usize::from(frame.number(DATA_FIELD));
            let before = stream.len();
            let mut first = None;
            stream.extend(&frame[ZONE..]);
            let mut at = 0;
            while at < stream.len() {
                first = first.or(at.checked_sub(before));
                let length = match stream[at..] {
                    [0xE0, ..] => 1,
                    [0xE1, length, ..] => length.into(),
                    [0xE2 | 0xEA, 0, high, low, ..] => usize::from(u16::from_be_bytes([high, low])),
                    [0xEA] | [0xEA, 0] | [0xEA, 0, _] => break,
                    _ => panic!("no packet starts with {:x?}", &stream[at..]),
                };
                let Some(packet) = stream.get(at..at + length) else { break };
                if packet[0] == 0xEA {
                    self.packets.push((packet[5..].into(), frame[CLASS] >> 5));
                } else if packet.starts_with(MESSAGE) {
                    self.offers.push(packet.into());
                }
                at += length;
            }
            stream.drain(..at);
            assert_eq!(pointer, first.unwrap_or(NO_START.into()), "the first header pointer");
        }
    }
}

/// Sends `packets` from the ground at once. All must leave, and each class in its order.
fn burst(node: &Node, packets: &[Udp]) -> Reader {
    let arriving: Vec<Bytes> = packets.iter().map(|&packet| node.arriving(4, packet)).collect();
    node.send_all(4, &arriving);
    let mut reader = Reader::default();
    reader.read_until(node, packets.len());
    for (dscp, class) in [(0, 0), (46, 5)] {
        let sent = packets.iter().filter(|packet| packet.dscp == dscp);
        let seen = reader.packets.iter().filter(|(_, field)| *field == class);
        assert!(
            sent.map(|packet| packet.one_hop_later().bytes())
                .eq(seen.map(|(bytes, _)| bytes.clone()))
        );
    }
    reader
}

#[test]
fn a_path_is_packed_only_while_its_far_end_grants_that() {
    needs_root!();
    for xdp in [XdpChoice::Native, XdpChoice::Generic] {
        // With this much time for a frame to fill, no pause of the test's splits one.
        let node = gateway(xdp, |mut spec| {
            spec.packing_options.flush = Duration::from_millis(20);
            spec
        });
        let mixed = |n: usize| Udp {
            dscp: if n.is_multiple_of(7) { 46 } else { 0 },
            ..numbered(n, BY_DATAGRAM, 400)
        };
        let packets: Vec<Udp> = (0..100).map(mixed).collect();
        let mut offers = Vec::new();
        eventually("an offer is made", &true, || {
            let reader = burst(&node, &packets);
            assert_eq!(reader.frames, packets.len());
            offers = reader.offers;
            !offers.is_empty()
        });
        let offer = offers.remove(0);
        assert_eq!((offer[8], offer.number(10)), (b'?', ID));

        let answer = |message: &[u8]| {
            let field = [&[0, 0], message].concat();
            node.send_all(2, &[frame(Framing::Fixed, DATAGRAM, ID, &field).with(AOS + 1, &[0xC0])]);
        };
        let grant = offer.with(8, b"!");
        // Another gateway's, and one of an offer that was never made.
        answer(&grant.with(10, &[0, 8]));
        answer(&grant.with(14, &[0x7F]));
        assert_eq!(burst(&node, &packets).frames, packets.len());
        eventually("the path is packed", &true, || {
            answer(&grant);
            burst(&node, &packets).frames < packets.len() / 2
        });
        let large: Vec<Udp> = (0..100).map(|n| numbered(n, BY_DATAGRAM, MTU)).collect();
        eventually("packets span frames", &true, || {
            answer(&grant);
            let octets: usize = large.iter().map(|packet| packet.length).sum();
            burst(&node, &large).frames * FRAME_LENGTH * 85 / 100 < octets
        });
        eventually("the grant runs out", &packets.len(), || burst(&node, &packets).frames);
    }
}

#[test]
fn an_offer_is_granted_unless_packing_is_off() {
    needs_root!();
    let packet = Udp::to(host(Family::V4, ON_LINK, 2));
    let offer = [MESSAGE, b"?\x04\0\x09\0\x02", &[7; 8], &[0; 16]].concat();
    let offering =
        frame(Framing::Fixed, DATAGRAM, ID, &[packet.data_field(), offer.clone()].concat());
    for negotiates in [true, false] {
        let packing_options =
            PackingOptions { negotiates, unpacks: true, ..PackingOptions::default() };
        let node = gateway(XdpChoice::Native, |spec| NodeSpec { packing_options, ..spec });
        // The second packet leaves after the grant, if there is one.
        node.send_all(1, &[offering.clone(), node.frame(DATAGRAM, ID, packet)]);
        assert_eq!([node.receive(4), node.receive(4)], [0; 2].map(|_| delivered(&node, packet)));
        assert_eq!(
            node.dataplane.port_counts().unwrap()[&port(2)].sent.packets,
            u64::from(negotiates)
        );
        if negotiates {
            let grant = node.receive(2);
            assert_eq!(
                (grant[AOS + 1] & 0x3F, grant[KIND], grant.number(SELECTOR)),
                (0, DATAGRAM, 9)
            );
            assert_eq!(grant[ZONE..ZONE + offer.len()], offer.with(8, b"!"));
        }
    }
}

#[test]
fn a_full_stage_says_so() {
    needs_root!();
    let mut node = gateway(XdpChoice::Native, |spec| spec);
    let frames = packed(&[0, 1].map(|n| numbered(n, ON_LINK, 500)), FRAME_LENGTH, 0);
    // A test run sends nothing, so the pump is lost each time and the stage never empties.
    for _ in 0..300 {
        node.dataplane.test_run(port(1), &frames[0]).unwrap();
    }
    assert_eq!(drops(&node, DropReason::StageFull), 300 - 253);
    let sent = || node.dataplane.port_counts().unwrap()[&port(4)].sent.packets;
    eventually("a later frame starts the pump again", &true, || {
        node.send_all(1, &frames);
        sent() >= 2 * 253
    });
}
