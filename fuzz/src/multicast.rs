//! IGMP, MLD and the messages of multicast trees.

use std::{
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

use orbway_multicast::{
    Config, Flags, Network, NextHops, Router, Stream, Tree, gmp,
    message::{Claim, Message, News, TreeEntry, Walk, Wanted},
};
use orbway_orbit::{Km, Location, PolarGrid};
use orbway_packet::{Addresses, IpPacket, protocols};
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

    fn ways(&self, node: NodeId) -> Option<NextHops> {
        (node.0 < 1000).then(|| NextHops {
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
    let mut router = Router::new(OWN, Config::default(), 0);
    let mut now = Instant::now();
    let mut is_taken = false;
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
    let &[_, station, ..] = message.first_chunk::<8>()?;
    let frame = |addresses, protocol| {
        let packet = IpPacket { ttl: 1, ..IpPacket::new(addresses, protocol, message.into()) };
        packet.with_checksum().to_frame(orbway_wire::Mac([2; 6]), orbway_wire::Mac([1; 6])).ok()
    };
    let v4 =
        Addresses::V4 { source: [10, 0, 0, station].into(), destination: [224, 0, 0, 22].into() };
    let v6 = Addresses::V6 {
        source: Ipv6Addr::new(0xFE80, 0, 0, 0, 0, 0, 0, station.into()),
        destination: [0xFF; 16].into(),
    };
    Some([frame(v4, protocols::Igmp)?, frame(v6, protocols::Icmpv6)?])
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
        let stream = stream();
        let member = NodeId(34);
        let parent = Port::from_bits(1);
        let tree = Tree { source: NodeId(9), stream, session: SessionId(0x8000), generation: 1 };
        let wanted = vec![Wanted { node: member, via: Some(NodeId(20)), route: vec![parent] }];
        let messages = [
            Message::Announce(vec![Claim { stream, first: Some(tree.session) }]),
            Message::Setup { tree, walk: Walk { visited: vec![NodeId(2)], strays: 0 }, wanted },
            Message::Join { source: OWN, stream, member, hops: 1 },
            Message::Report { tree, news: News::Present, path: vec![(member, 5)] },
            Message::Parcel {
                moves: 1,
                entries: vec![TreeEntry { tree, parent, children: PortSet(12) }],
            },
            Message::Refresh(tree),
            Message::Leave(tree, Some(member)),
            Message::Teardown(tree),
        ];
        vec![joined(messages.map(|message| [vec![1], message.encode()].concat()))]
    },
};
