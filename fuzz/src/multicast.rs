//! IGMP, MLD and the messages of multicast trees.

use std::{
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

use etherparse::{IpNumber, PacketBuilder, checksum::Sum16BitWords};
use orbway_multicast::{
    Config, Flags, Network, Router, Stream, Tree, Ways, gmp,
    message::{Claim, Legacy, Message, News, Walk, Wanted},
};
use orbway_orbit::{Km, Location, PolarGrid};
use orbway_wire::{NodeId, Port, PortSet, SessionId};

use crate::{Target, joined, pieces};

const GROUND: Port = Port::from_bits(9);
const OWN: NodeId = NodeId(1);

/// A satellite of a polar grid that has a ground port too.
struct Node(PolarGrid);

impl Network for Node {
    fn up(&self) -> PortSet {
        PortSet(0b11_1110)
    }

    fn is_congested(&self, port: Port) -> bool {
        port.number() == 4
    }

    fn neighbor(&self, port: Port) -> Option<(NodeId, Duration)> {
        Some((NodeId(1 + u16::from(port.number())), Duration::from_millis(5)))
    }

    fn ways(&self, node: NodeId) -> Option<Ways> {
        (node.0 < 1000).then(|| Ways {
            high: Port::from_bits(node.0 as u8),
            low: Port::from_bits((node.0 >> 5) as u8),
        })
    }

    fn locate(&self, node: NodeId) -> Option<(&PolarGrid, Location)> {
        Some((&self.0, self.0.locations().nth(node.0.into())?))
    }

    fn set_session(&mut self, session: SessionId, _: Option<Flags>) -> bool {
        session.0 != 7
    }

    fn set_stream(&mut self, _: Stream, _: Option<SessionId>) {}

    fn packets(&self, _: SessionId) -> u64 {
        0
    }
}

fn stream() -> Stream {
    Stream { group: [239, 1, 1, 1].into(), sender: [10, 0, 0, 2].into() }
}

/// Gives a router that has a stream each piece of `input`. Returns whether any was taken.
fn drive(input: &[u8], take: impl Fn(&mut Router, &mut Node, &[u8], Instant) -> bool) -> bool {
    let mut node = Node(PolarGrid::new(6, 12, Km(1375.0), 60.0, true).unwrap());
    let (mut router, mut now, mut is_taken) =
        (Router::new(OWN, Config::default(), 0), Instant::now(), false);
    router.set_ground(
        GROUND,
        &[[10, 0, 0, 5].into(), IpAddr::V6(Ipv6Addr::new(0xFE80, 0, 0, 0, 0, 0, 0, 5))],
        now,
    );
    router.notice(stream(), GROUND, &mut node, now);
    for (step, piece) in (0..).zip(pieces(input)) {
        is_taken |= take(&mut router, &mut node, piece, now);
        router.set_moves(step / 4, &mut node, now);
        now += Duration::from_millis(700);
        router.poll(&mut node, now);
        while router.next_outgoing().is_some() {}
        drop((router.status(), router.save()));
    }
    is_taken
}

/// The frames that would carry `message` as IGMP and as MLD.
fn frames(message: &[u8]) -> Option<[Vec<u8>; 2]> {
    let (&[kind, code, _, _, a, b, c, d], rest) = message.split_first_chunk()?;
    let (ethernet, mut igmp, mut frames) =
        (|| PacketBuilder::ethernet2([2; 6], [1; 6]), message.to_vec(), [Vec::new(), Vec::new()]);
    igmp[2..4].fill(0);
    let sum = Sum16BitWords::new().add_slice(&igmp).ones_complement();
    igmp[2..4].copy_from_slice(&sum.to_ne_bytes());
    ethernet()
        .ipv4([10, 0, 0, code], [224, 0, 0, 22], 1)
        .write(&mut frames[0], IpNumber::IGMP, &igmp)
        .ok()?;
    let from = Ipv6Addr::new(0xFE80, 0, 0, 0, 0, 0, 0, code.into()).octets();
    ethernet()
        .ipv6(from, [0xFF; 16], 1)
        .icmpv6_raw(kind, code, [a, b, c, d])
        .write(&mut frames[1], rest)
        .ok()?;
    Some(frames)
}

/// IGMP and MLD messages, and whole frames.
pub const GMP: Target = Target {
    name: "gmp",
    try_input: |input| {
        drive(input, |router, _, piece, now| {
            let frames = frames(piece).into_iter().flatten().chain([piece.into()]);
            frames
                .filter_map(|frame| gmp::Packet::read(&frame))
                .map(|packet| router.receive_gmp(GROUND, &packet, now))
                .count()
                > 0
        })
    },
    seeds: || {
        let v3 = vec![0x22, 9, 0, 0, 0, 0, 0, 1, 4, 0, 0, 1, 239, 1, 1, 1, 10, 0, 0, 3];
        let mld = [&[143, 9, 0, 0, 0, 0, 0, 1, 4, 0, 0, 0, 0xFF, 0x0E][..], &[1; 14]].concat();
        let older = [0x16, 0x17, 0x11].map(|kind| vec![kind, 1, 0, 0, 239, 1, 1, 1]);
        vec![joined([v3, mld].into_iter().chain(older))]
    },
};

/// Messages of the tree protocol, each after the number of the port that it comes by.
pub const TREES: Target = Target {
    name: "trees",
    try_input: |input| {
        drive(input, |router, node, piece, now| {
            let Some((&port, bytes)) = piece.split_first() else { return false };
            router.receive((NodeId(2), Port::from_bits(port)), bytes, node, now);
            Message::decode(bytes)
                .inspect(|message| assert!(bytes.starts_with(&message.encode())))
                .is_some()
        })
    },
    seeds: || {
        let (stream, member, parent) = (stream(), NodeId(34), Port::from_bits(1));
        let tree = Tree { source: NodeId(9), stream, session: SessionId(0x8000), generation: 1 };
        let wanted = vec![Wanted { node: member, via: Some(NodeId(20)), route: vec![parent] }];
        let messages = [
            Message::Announce(vec![Claim { stream, first: Some(tree.session) }]),
            Message::Setup { tree, walk: Walk { visited: vec![NodeId(2)], strays: 0 }, wanted },
            Message::Join { source: OWN, stream, member, hops: 1 },
            Message::Report { tree, news: News::Present, path: vec![(member, 5)] },
            Message::Parcel {
                moves: 1,
                entries: vec![Legacy { tree, parent, children: PortSet(12) }],
            },
            Message::Refresh(tree),
            Message::Leave(tree, Some(member)),
            Message::Teardown(tree),
        ];
        vec![joined(messages.map(|message| [vec![1], message.encode()].concat()))]
    },
};
