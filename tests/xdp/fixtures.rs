//! A packet in, and what must come out: every branch and every reason, on real links.

use std::collections::BTreeSet;

use ipnet::IpNet;
use orbway_dataplane::{
    Action, Framing, Group, NodeSpec, PathKey,
    PortKind::{Ground, Satellite},
    PortPlan, XdpChoice, baseline,
};
use orbway_kernel::{Offload, PacketSocket, VethEnd};
use orbway_routes::{Prefix, PrefixTable};
use orbway_wire::{
    DropReason::{self, *},
    Label, Mac, NodeId, PassReason, PortSet, SessionId,
    datagram::Hand,
    entry::Directions,
    ip::Family,
};

use crate::{
    needs_root,
    rig::{
        node::{Effect::*, ID, Node, in_every_mode, port},
        packet::*,
    },
};

pub const NEIGHBOUR: [u8; 6] = [2, 0, 0, 0, 4, 2];
pub const ROUTER: [u8; 6] = [2, 0, 0, 0, 5, 2];

// The gateway's subnets, named for what it does with them.
pub const ON_LINK: u8 = 4;
pub const BY_ROUTER: u8 = 5;
const OWN: u8 = 6;
const KERNELS: u8 = 7;
const BY_LABEL: u8 = 8;
pub const BY_DATAGRAM: u8 = 9;
const BLACKHOLED: u8 = 10;
const BY_SILENT_ROUTER: u8 = 11;
const BY_DEAD_PORT: u8 = 12;
const BY_UNKNOWN_NODE: u8 = 13;
const UNROUTED: u8 = 14;

/// Satellite ports 1 to 3, of which the last is down. A gateway has ground ports 4 and 5 too.
pub fn node(framing: Framing, xdp: XdpChoice, is_gateway: bool) -> Node {
    node_with(framing, xdp, is_gateway, |spec| spec)
}

/// The same, made from the spec that `change` returns.
pub fn node_with(
    framing: Framing,
    xdp: XdpChoice,
    is_gateway: bool,
    change: impl FnOnce(NodeSpec) -> NodeSpec,
) -> Node {
    let ports =
        [(Satellite, 2000), (Satellite, 2000), (Satellite, 2000), (Ground, 2000), (Ground, 1280)];
    let mut node = Node::with(framing, xdp, &ports[..if is_gateway { 5 } else { 3 }], change);
    node.pull_cable(3);
    let dataplane = &mut node.dataplane;
    for (incoming, outgoing, out) in [(0x10, 0x20, 2), (0x11, 0x21, 3), (0, 0xFFFF, 1)] {
        dataplane.set_label(Label(incoming), Some((Label(outgoing), port(out)))).unwrap();
    }
    for (to, primary, secondary) in [(9, 2, 1), (10, 3, 1), (11, 3, 3)] {
        let directions = Directions::plain(port(primary), port(secondary));
        dataplane.set_destination(NodeId(to), Some(directions));
    }
    if !is_gateway {
        return node;
    }
    let mut table = PrefixTable::default();
    for (subnet, action) in [
        (ON_LINK, Action::OnLink(port(4))),
        (BY_ROUTER, Action::Router(port(5), Mac(ROUTER))),
        (OWN, Action::Local),
        (KERNELS, Action::Kernel),
        (BY_LABEL, Action::Push(Label(0x30), port(1))),
        (BY_DATAGRAM, Action::Datagram(NodeId(9))),
        (BLACKHOLED, Action::Blackhole),
        (BY_SILENT_ROUTER, Action::Unresolved),
        (BY_DEAD_PORT, Action::Push(Label(0x30), port(3))),
        (BY_UNKNOWN_NODE, Action::Datagram(NodeId(50))),
    ] {
        let slot = dataplane.add_next_hop(action).unwrap();
        for (family, length) in [(Family::V4, 24), (Family::V6, 48)] {
            let prefix = Prefix::covering(IpNet::new(host(family, subnet, 0), length).unwrap());
            table.set(prefix, Some(slot));
            dataplane.update_route(&table, prefix).unwrap();
            dataplane
                .set_neighbour(port(4), host(family, ON_LINK, 2), Some(Mac(NEIGHBOUR)))
                .unwrap();
        }
    }
    node
}

fn to(family: Family, subnet: u8) -> Udp {
    Udp::to(host(family, subnet, 2))
}

fn frames_pass_through(node: &mut Node) {
    let packet = to(Family::V4, ON_LINK);
    let frame = |kind, selector| node.frame(kind, selector, packet);
    let onward = |out, frame: Bytes| Sent(out, frame.with(HOP_LIMIT, &[19]));
    let label = frame(LABEL, 0x10);
    let swapped = frame(LABEL, 0x20);
    let on_channel_5 = |frame: &Bytes| frame.with(AOS + 1, &[0xC5]);
    let mut fixtures = vec![
        ("a swap", label.clone(), onward(2, swapped.clone())),
        ("a swap back out, to the last label", frame(LABEL, 0), onward(1, frame(LABEL, 0xFFFF))),
        ("each channel has its own count", on_channel_5(&label), onward(2, on_channel_5(&swapped))),
        (
            "spare bits are carried",
            label.with(KIND, &[0x1D]),
            onward(2, swapped.with(KIND, &[0x1D])),
        ),
        ("the last hop", label.with(HOP_LIMIT, &[2]), Sent(2, swapped.with(HOP_LIMIT, &[1]))),
        ("a label out of hops", label.with(HOP_LIMIT, &[1]), Dropped(HopLimit)),
        ("a hop limit of zero", label.with(HOP_LIMIT, &[0]), Dropped(HopLimit)),
        ("an unknown label", frame(LABEL, 0x99), Dropped(UnknownLabel)),
        ("a label whose port is down", frame(LABEL, 0x11), Dropped(PortDown)),
        ("the primary port", frame(DATAGRAM, 9), onward(2, frame(DATAGRAM, 9))),
        ("the secondary port", frame(DATAGRAM, 10), onward(1, frame(DATAGRAM, 10))),
        ("both ports down", frame(DATAGRAM, 11), Dropped(PortDown)),
        ("an unknown node", frame(DATAGRAM, 50), Dropped(UnknownDestination)),
        ("a datagram out of hops", frame(DATAGRAM, 9).with(HOP_LIMIT, &[1]), Dropped(HopLimit)),
        ("an unknown session", frame(MULTICAST, 50), Dropped(UnknownSession)),
        ("a frame for the link, with spare bits", frame(0x1C, 0), Dropped(IdleFrame)),
        ("the idle channel", label.with(AOS + 1, &[0xFF]), Dropped(IdleFrame)),
        ("a TM frame", label.with(AOS, &[0x18]), Dropped(BadVersion)),
        ("a later control field", label.with(KIND, &[0x21]), Dropped(BadVersion)),
        ("half the headers", label[..40].into(), Dropped(Truncated)),
        ("a long frame", [&label[..], &[0; 1500]].concat()[..1583].into(), Dropped(BadFrameLength)),
        ("plain IP", node.arriving(1, packet), Passed(PassReason::NotRouted)),
    ];
    if node.framing == Framing::Fixed {
        fixtures.push(("a short frame", label[..1581].into(), Dropped(BadFrameLength)));
    }
    if !node.dataplane.spec().gateway {
        fixtures.push(("a path that ends here", frame(LABEL, 0xFFFF), Dropped(NotGateway)));
        fixtures.push(("a datagram for here", frame(DATAGRAM, ID), Dropped(NotGateway)));
    }
    let stray = frame(DATAGRAM, 50);
    for (name, input, effect) in fixtures {
        node.check(name, 1, &input, std::slice::from_ref(&effect));
        // With no DCN segment to collect, a satellite takes its express path.
        if input.len() > DATA_FIELD && input[ETHER_TYPE..AOS] == SATELLITE_TYPE {
            node.check(name, 1, &input.with(OAM + 6, &[0, 0]), &[effect]);
        }
    }

    let directions = Directions::plain(port(2), port(2));
    node.dataplane.set_destination(NodeId::DEFAULT, Some(directions));
    node.check("the default destination", 1, &stray, &[onward(2, stray.clone())]);
    node.dataplane.set_destination(NodeId::DEFAULT, None);
}

/// Ports 1 to 3 as part of a grid, where the way to node 12 is by the dead port 3.
fn datagrams_turn_aside(node: &mut Node) {
    let plan = PortPlan { grid: PortSet(0b1110), twisted: PortSet(0b100), ..PortPlan::default() };
    node.dataplane.plan_ports(plan);
    let frame = |to, hops: u8, class: u8| {
        node.frame(DATAGRAM, to, Udp::to(host(Family::V4, ON_LINK, 2)))
            .with(OAM + 6, &[0, 0])
            .with(CLASS, &[class])
            .with(HOP_LIMIT + 1, &[hops])
    };
    let onward = |out, frame: Bytes| Sent(out, frame.with(HOP_LIMIT, &[19]));
    // The class octet has 0x10 for a descending hand, 0x08 for a detour taken, and the dead ends.
    let fixtures = [
        ("a detour starts", frame(12, 0, 0xA0), onward(1, frame(12, 5, 0xA8))),
        ("one to the other side, across the seam", frame(13, 0, 0), onward(2, frame(13, 5, 0x08))),
        ("it goes on where it is no nearer", frame(14, 5, 0x08), onward(2, frame(14, 5, 0x18))),
        ("it ends where it is", frame(14, 6, 0x08), onward(1, frame(14, 0, 0x08))),
        ("it passes a dead end", frame(12, 5, 0x0A), onward(2, frame(12, 5, 0x1B))),
        ("it has been all round", frame(12, 5, 0x0B), Dropped(NoWayRound)),
    ];
    for (to, primary, hand) in
        [(12, 3, Hand::Ascending), (13, 3, Hand::Descending), (14, 1, Hand::Ascending)]
    {
        let directions =
            Directions { hops: 5, hand, ..Directions::plain(port(primary), port(primary)) };
        node.dataplane.set_destination(NodeId(to), Some(directions));
    }
    for (name, input, effect) in fixtures {
        node.check(name, 1, &input, &[effect]);
    }
    node.dataplane.plan_ports(PortPlan::default());
}

fn packets_come_from_the_ground(node: &mut Node, family: Family) {
    let to = |subnet| to(family, subnet);
    let far = to(BY_DATAGRAM);
    let wrapped = |packet: Udp| Sent(2, node.own_frame(DATAGRAM, 9, packet.one_hop_later()));
    let expedited = Udp { dscp: 46, ..far };
    let link_local = ["169.254.1.1", "fe80::1"][family as usize].parse().unwrap();
    let mut packets = vec![
        ("a datagram", far, wrapped(far)),
        (
            "a push",
            to(BY_LABEL),
            Sent(1, node.own_frame(LABEL, 0x30, to(BY_LABEL).one_hop_later())),
        ),
        ("the class follows the DSCP", expedited, wrapped(expedited)),
        ("a TTL of 2", Udp { ttl: 2, ..far }, wrapped(Udp { ttl: 2, ..far })),
        ("a neighbour", to(ON_LINK), node.leaving(4, NEIGHBOUR, to(ON_LINK).one_hop_later())),
        ("a router", to(BY_ROUTER), node.leaving(5, ROUTER, to(BY_ROUTER).one_hop_later())),
        ("a silent neighbour", Udp::to(host(family, ON_LINK, 3)), Passed(PassReason::Unresolved)),
        ("a silent router", to(BY_SILENT_ROUTER), Passed(PassReason::Unresolved)),
        ("the gateway itself", Udp { ttl: 1, ..to(OWN) }, Passed(PassReason::Local)),
        ("the kernel's route", to(KERNELS), Passed(PassReason::KernelRoute)),
        ("no route", to(UNROUTED), Passed(PassReason::NoRoute)),
        ("a TTL of 1", Udp { ttl: 1, ..far }, Passed(PassReason::TtlExpired)),
        ("options", Udp { has_options: true, ..far }, Passed(PassReason::Options)),
        ("too big for a frame", Udp { length: MTU + 1, ..far }, Passed(PassReason::TooBig)),
        (
            "too big for the ground",
            Udp { length: 1281, ..to(BY_ROUTER) },
            Passed(PassReason::TooBig),
        ),
        ("to a link-local address", Udp::to(link_local), Passed(PassReason::NotRouted)),
        ("from one", Udp { from: link_local, ..far }, Passed(PassReason::NotRouted)),
        ("a group with no session", Udp::to(group(family)), Passed(PassReason::NotRouted)),
        ("a blackhole", to(BLACKHOLED), Dropped(Blackhole)),
        ("a push by a port that is down", to(BY_DEAD_PORT), Dropped(PortDown)),
        ("a gateway with no direction", to(BY_UNKNOWN_NODE), Dropped(UnknownDestination)),
    ];
    for spare in (0..=7).chain(254..=257) {
        let packet = Udp { length: MTU - spare, ..far };
        packets.push(("idle fill of every header length", packet, wrapped(packet)));
    }
    let valid = node.arriving(4, far);
    let mut fixtures: Vec<_> = packets
        .into_iter()
        .map(|(name, packet, effect)| (name, node.arriving(4, packet), effect))
        .collect();
    fixtures.extend([
        ("Ethernet padding", [&valid[..], &[0xAA; 9]].concat(), wrapped(far)),
        ("another station's", valid.with(5, &[9]), Passed(PassReason::NotRouted)),
        ("ARP", valid.with(ETHER_TYPE, &[8, 6]), Passed(PassReason::NotRouted)),
        ("a frame", node.frame(LABEL, 0x10, far), Dropped(WrongPort)),
        ("half a header", valid[..30].into(), Dropped(Truncated)),
        ("half a packet", valid[..valid.len() - 1].into(), Dropped(Truncated)),
        ("IP version 5", valid.with(14, &[0x55]), Dropped(BadIpHeader)),
    ]);
    if family == Family::V4 {
        fixtures.extend([
            ("a header of 16 octets", valid.with(14, &[0x44]), Dropped(BadIpHeader)),
            ("a packet within its header", valid.with(16, &[0, 19]), Dropped(BadIpHeader)),
            ("a flipped bit", valid.with(22, &[65]), Dropped(BadIpChecksum)),
        ]);
    }
    for (name, input, effect) in fixtures {
        node.check(name, 4, &input, &[effect]);
    }
}

fn packets_come_from_the_host(node: &mut Node, family: Family) {
    let last_hop = Udp { ttl: 1, has_options: true, ..to(family, BY_DATAGRAM) };
    let too_big = Udp { length: 1281, ..to(family, BY_ROUTER) };
    for (name, packet, effect) in [
        ("the TTL stays", last_hop, Sent(2, node.own_frame(DATAGRAM, 9, last_hop))),
        ("to the ground", to(family, BY_ROUTER), node.leaving(5, ROUTER, to(family, BY_ROUTER))),
        ("too big", too_big, Dropped(TooBig)),
        ("a silent router", to(family, BY_SILENT_ROUTER), Dropped(Unresolved)),
        ("not ours", to(family, KERNELS), Passed(PassReason::KernelRoute)),
    ] {
        node.check(name, 0, &node.arriving(0, packet), &[effect]);
    }
}

fn frames_end_here(node: &mut Node, family: Family) {
    let near = to(family, ON_LINK);
    let ending = |packet| node.frame(LABEL, 0xFFFF, packet);
    let holding = |field: &[&[u8]]| frame(node.framing, LABEL, 0xFFFF, &field.concat());
    let delivered = |packet: Udp| vec![node.leaving(4, NEIGHBOUR, packet.one_hop_later())];
    let to_kernel = |why, packet| vec![Delivered(why), node.leaving(0, node.mac(0), packet)];
    let valid = ending(near);
    let field = near.data_field();
    let dropped = |why| vec![Dropped(why)];
    let full = Udp { length: MTU, ..near };
    let expiring = Udp { ttl: 1, ..near };
    let far = to(family, BY_DATAGRAM);
    let fixtures = [
        ("a path's end", valid.clone(), delivered(near)),
        ("a datagram's end", node.frame(DATAGRAM, ID, near).with(HOP_LIMIT, &[1]), delivered(near)),
        ("a full frame", ending(full), delivered(full)),
        ("a 2-octet header", holding(&[&[0, 0, 0xE9, 103], &field[6..]]), delivered(near)),
        (
            "an 8-octet header",
            holding(&[&[0, 0, 0xEB, 0, 0, 0, 0, 0, 0, 109], &field[6..]]),
            delivered(near),
        ),
        ("back up", ending(far), vec![Sent(2, node.own_frame(DATAGRAM, 9, far.one_hop_later()))]),
        ("for the gateway", ending(to(family, OWN)), to_kernel(PassReason::Local, to(family, OWN))),
        ("a TTL of 1", ending(expiring), to_kernel(PassReason::TtlExpired, expiring)),
        ("another channel", valid.with(AOS + 1, &[0xC2]), dropped(UnknownChannel)),
        ("only idle data", valid.with(DATA_FIELD, &[7, 0xFE]), dropped(IdleFrame)),
        ("the middle of a packet", valid.with(DATA_FIELD, &[7, 0xFF]), dropped(NotOnePacket)),
        ("the start of one", valid.with(DATA_FIELD + 4, &[9, 0]), dropped(NotOnePacket)),
        ("two packets", holding(&[&field, &field[2..]]), dropped(NotOnePacket)),
        ("a space packet", valid.with(DATA_FIELD + 2, &[0x08]), dropped(BadEncapsulation)),
        ("a 1-octet header", valid.with(DATA_FIELD + 2, &[0xE8]), dropped(BadEncapsulation)),
        ("an empty packet", valid.with(DATA_FIELD + 4, &[0, 5]), dropped(BadEncapsulation)),
        ("another protocol", valid.with(DATA_FIELD + 6, &[0x23]), dropped(BadEncapsulation)),
        ("a group by unicast", ending(Udp::to(group(family))), dropped(BadAddress)),
    ];
    for (name, input, effects) in fixtures {
        node.check(name, 1, &input, &effects);
    }
}

fn groups_enter_and_leave(node: &mut Node, family: Family) {
    let session = 20 + family as u16;
    let ports = [0, 1, 2, 3, 4, 5].map(port).into_iter().collect();
    node.dataplane.set_session(SessionId(session), Some(ports), true).unwrap();
    let key = Group { group: group(family), source: None };
    node.dataplane.set_group(key, Some(SessionId(session))).unwrap();

    let packet = Udp::to(group(family));
    let mac = group_mac(family);
    let later = packet.one_hop_later();
    let big = Udp { length: 1281, ..packet };
    let expiring = Udp { ttl: 1, ..packet };
    let frame = |packet| node.frame(MULTICAST, session, packet);
    let onward = |packet| Sent(2, frame(packet).with(HOP_LIMIT, &[19]));
    let own = |out, packet| Sent(out, node.own_frame(MULTICAST, session, packet));
    let copy = |out, packet| node.leaving(out, mac, packet);
    let sent = |packet: Udp| packet.on_ethernet(mac, NEIGHBOUR);
    let dead = CopyDropped(3, PortDown);
    let unicast = to(family, ON_LINK);
    let on_the_ground = |why| [4, 5].map(|port| CopyDropped(port, why));
    let fixtures = [
        (
            "from the ground",
            4,
            sent(packet),
            vec![own(1, later), own(2, later), dead.clone(), copy(0, later), copy(5, later)],
        ),
        (
            "from the host",
            0,
            sent(packet),
            vec![own(1, packet), own(2, packet), dead.clone(), copy(4, packet), copy(5, packet)],
        ),
        (
            "from above",
            1,
            frame(packet),
            vec![onward(packet), dead.clone(), copy(0, packet), copy(4, later), copy(5, later)],
        ),
        (
            "out of hops",
            1,
            frame(packet).with(HOP_LIMIT, &[1]),
            vec![
                CopyDropped(2, HopLimit),
                CopyDropped(3, HopLimit),
                copy(0, packet),
                copy(4, later),
                copy(5, later),
            ],
        ),
        (
            "too big for one port",
            1,
            frame(big),
            vec![
                onward(big),
                dead.clone(),
                copy(0, big),
                copy(4, big.one_hop_later()),
                CopyDropped(5, TooBig),
            ],
        ),
        (
            "a TTL of 1 from above",
            1,
            frame(expiring),
            [&[onward(expiring), dead.clone(), copy(0, expiring)][..], &on_the_ground(TtlExpired)]
                .concat(),
        ),
        (
            "unicast in a session",
            1,
            frame(unicast),
            [&[onward(unicast), dead, CopyDropped(0, BadAddress)][..], &on_the_ground(BadAddress)]
                .concat(),
        ),
        ("a TTL of 1", 4, sent(expiring), vec![Passed(PassReason::NotRouted)]),
        (
            "a membership report",
            4,
            sent(Udp { has_options: true, ..packet }),
            vec![Passed(PassReason::NotRouted)],
        ),
        ("too big for a frame", 4, sent(Udp { length: MTU + 1, ..packet }), vec![Dropped(TooBig)]),
    ];
    for (name, input, packet, effects) in fixtures {
        node.check(name, input, &packet, &effects);
    }
    let [arriving, returned] =
        [node.frame(MULTICAST, session, packet), node.own_frame(MULTICAST, session, packet)];
    node.check("back at its origin", 1, &returned, &[Dropped(OffTree)]);
    node.dataplane
        .set_branch(SessionId(session), Some(PortSet(1 << 4)), false, Some(port(2)))
        .unwrap();
    node.check("not from the parent", 1, &arriving, &[Dropped(OffTree)]);
    node.check("from the parent", 2, &arriving, &[node.leaving(4, mac, later)]);
}

/// Sends a packet into port 4 in a buffer that has no room in front.
fn a_driver_leaves_no_room(node: &mut Node) {
    let netlink = node.dataplane.netlink();
    let packet = node.arriving(4, Udp { length: 50, ..to(Family::V4, BY_DATAGRAM) });
    let send = || {
        netlink.add_veth(VethEnd::new("in", 1500), VethEnd::new("cramp", 1500))?;
        let [input, cramp, output] =
            ["in", "cramp", "peer4"].map(|name| netlink.interface(name).unwrap());
        [&input, &cramp].into_iter().try_for_each(|end| netlink.set_up(end.index, true))?;
        Offload::TxChecksum.set("in", false)?;
        baseline::Program::cramp(output.index)?.attach(netlink, &cramp)?;
        orbway_dataplane::Result::Ok(PacketSocket::sender(input.index)?.send(&packet)?)
    };
    send().unwrap();
    node.await_effects("no headroom", 4, &packet, &[Dropped(NoRoom)]);
}

#[test]
fn every_branch_and_every_reason() {
    needs_root!();
    let mut seen = BTreeSet::new();
    in_every_mode(|framing, xdp| {
        let mut satellite = node(framing, xdp, false);
        frames_pass_through(&mut satellite);
        datagrams_turn_aside(&mut satellite);
        // With a session, another program finishes each frame.
        satellite.dataplane.set_session(SessionId(1), Some(PortSet(0b110)), false).unwrap();
        frames_pass_through(&mut satellite);

        let mut gateway = node(framing, xdp, true);
        frames_pass_through(&mut gateway);
        for family in FAMILIES {
            packets_come_from_the_ground(&mut gateway, family);
            packets_come_from_the_host(&mut gateway, family);
            frames_end_here(&mut gateway, family);
            groups_enter_and_leave(&mut gateway, family);
        }
        if xdp == XdpChoice::Native {
            a_driver_leaves_no_room(&mut gateway);
        }
        seen.extend(satellite.reasons_seen.into_iter().chain(gateway.reasons_seen));
    });
    // These need a FECF, a slow path, a signalled path, classes or packing. `lab::framing`,
    // `lab::services`, `lab::lsp`, `xdp::classes` and `xdp::packing` count them.
    let elsewhere = [
        BadFecf,
        NoSlowPath,
        Policed,
        Duplicate,
        ClassBestEffort,
        ClassExpedited,
        ClassReserved,
        ClassControl,
        StageFull,
        Incomplete,
    ];
    let drops = DropReason::ALL
        .iter()
        .filter(|why| !elsewhere.contains(why))
        .map(|why| format!("dropped {}", why.name()));
    for reason in drops.chain(PassReason::ALL.iter().map(|why| format!("passed {}", why.name()))) {
        assert!(seen.contains(&reason), "no fixture is {reason}");
    }
}

#[test]
fn each_flow_is_numbered_and_counted() {
    needs_root!();
    let mut node = node(Framing::Short, XdpChoice::Native, true);
    let flows = [(BY_DATAGRAM, DATAGRAM, 9, 2), (BY_LABEL, LABEL, 0x30, 1)];
    let mut ids = BTreeSet::new();
    for sequence in 0..3_u32 {
        for (subnet, kind, selector, out) in flows {
            let packet = to(Family::V4, subnet);
            let effect = Sent(out, node.own_frame(kind, selector, packet.one_hop_later()));
            let frame = node.check("a flow", 4, &node.arriving(4, packet), &[effect]).remove(0);
            assert_eq!(frame[SEQUENCE..OAM], sequence.to_be_bytes());
            ids.insert(frame.number(FLOW));
            // Asking what would happen leaves no gap, and counts nowhere.
            node.dataplane.probe(&[packet.to]).unwrap();
        }
    }
    assert_eq!(ids.len(), flows.len());
    let counts = node.dataplane.path_counts().unwrap();
    for key in [PathKey::Datagram(NodeId(9)), PathKey::Push(Label(0x30), port(1))] {
        assert_eq!((counts[&key].packets, counts[&key].bytes), (3, 3 * (14 + 65 + 100)));
    }
}

#[test]
fn a_congested_port_sends_datagrams_by_the_secondary() {
    needs_root!();
    let ports = [(Satellite, 2000); 3];
    let mut node = Node::new(Framing::Fixed, XdpChoice::Native, &ports);
    node.dataplane.set_destination(NodeId(9), Some(Directions::plain(port(2), port(3))));
    // At this rate a frame takes 13 s, so no queue drains while the test runs.
    for number in [2, 3] {
        node.dataplane.set_rate(port(number), Some(0.001));
    }
    let frame = node.frame(DATAGRAM, 9, to(Family::V4, ON_LINK));
    let mut check = |name, input, frame: &Bytes, count, out| {
        for _ in 0..count {
            node.check(name, input, frame, &[Sent(out, frame.with(HOP_LIMIT, &[19]))]);
        }
    };
    check("up to the threshold", 1, &frame, 32, 2);
    check("never back the way it came", 3, &frame, 8, 2);
    check("not after a detour", 1, &frame.with(CLASS, &[0x08]), 1, 2);
    check("past it", 1, &frame, 32, 3);
    check("with both congested", 1, &frame, 1, 2);
}
