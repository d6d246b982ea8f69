//! What a port with a rate admits of each class.

use std::time::{Duration, Instant};

use orbway_dataplane::{Classes, Framing, XdpChoice};
use orbway_wire::{DropReason::*, Label, ip::Family};

use super::fixtures::{self, BY_DATAGRAM, ON_LINK};
use crate::{
    needs_root,
    rig::{
        eventually,
        node::{Effect::*, Node, port},
        packet::*,
    },
};

/// At this rate a frame takes 13 s, so no queue drains while a test runs.
const CRAWL: f64 = 0.001;

fn node(is_gateway: bool, classes: Classes, mbps: f64) -> Node {
    let mut node = fixtures::node(Framing::Fixed, XdpChoice::Native, is_gateway);
    node.dataplane.set_classes(classes);
    // Datagrams must find their secondary port no better.
    node.pull_cable(1);
    node.dataplane.set_rate(port(2), Some(mbps));
    node
}

#[test]
fn a_satellite_gives_each_class_its_due_and_counts_the_rest() {
    needs_root!();
    let mut node = fixtures::node(Framing::Fixed, XdpChoice::Native, false);
    node.dataplane.set_classes(Classes::default());
    node.dataplane.set_rate(port(2), Some(CRAWL));
    node.dataplane.set_label(Label(0x12), Some((Label(0x20), port(2)))).unwrap();
    node.dataplane.set_reserved_label(Label(0x12), true);
    node.dataplane.set_reserved_rate(port(2), CRAWL / 4.0);
    let packet = Udp::to(host(Family::V4, ON_LINK, 2));
    // Beside a reservation best effort may queue two frames, and a class may run eight ahead of
    // its share. The queue as a whole ends at 34.
    for (name, label, class, admitted, reason) in [
        ("best effort", 0x10, 0, 3, ClassBestEffort),
        ("precedence 6 is best effort", 0x10, 6, 0, ClassBestEffort),
        ("expedited", 0x10, 5, 9, ClassExpedited),
        ("control", 0x10, 7, 9, ClassControl),
        ("reserved, whatever its class field", 0x12, 5, 14, ClassReserved),
    ] {
        let frame = |label| {
            node.frame(LABEL, label, packet).with(CLASS, &[class << 5]).with(OAM + 6, &[0, 0])
        };
        let arriving = frame(label);
        let leaving = frame(0x20).with(HOP_LIMIT, &[19]);
        for _ in 0..admitted {
            node.check(name, 1, &arriving, &[Sent(2, leaving.clone())]);
        }
        node.check(name, 1, &arriving, &[CopyDropped(2, reason)]);
    }
}

#[test]
fn a_gateway_classes_packets_by_the_dscps_that_it_is_told() {
    needs_root!();
    let classes = Classes { expedited: [34].into_iter().collect(), ..Classes::default() };
    let mut node = node(true, classes, CRAWL);
    let far = Udp::to(host(Family::V6, BY_DATAGRAM, 2));
    // From the ground, no DSCP makes control traffic.
    for (input, dscp, field) in [
        (4, 0, 0),
        (4, 46, 4),
        (4, 48, 6),
        (4, 56, 6),
        (0, 8, 1),
        (4, 16, 2),
        (4, 24, 3),
        (4, 34, 5),
        (0, 48, 7),
    ] {
        let packet = Udp { dscp, ..far };
        let leaving = if input == 0 { packet } else { packet.one_hop_later() };
        let frame = node.own_frame(DATAGRAM, 9, leaving).with(CLASS, &[field << 5]);
        node.check("its class field", input, &node.arriving(input, packet), &[Sent(2, frame)]);
    }
    let refused = node.arriving(4, Udp { dscp: 56, ..far });
    node.check("the queue is full", 4, &refused, &[CopyDropped(2, ClassBestEffort)]);
}

#[test]
fn a_standing_queue_marks_those_that_use_ecn_and_drops_the_others() {
    needs_root!();
    // A frame takes 1.3 s. The queue's target is 79 frames, and its limit three times that.
    let classes = Classes { queue: Duration::from_secs(300), ..Classes::default() };
    for (is_gateway, family, ecn) in [
        (true, Family::V4, 1),
        (true, Family::V6, 2),
        (true, Family::V4, 0),
        (false, Family::V4, 2),
        (false, Family::V6, 1),
        (false, Family::V6, 0),
    ] {
        let node = node(is_gateway, classes, 0.01);
        let packet = Udp { ecn, length: 1000, ..Udp::to(host(family, BY_DATAGRAM, 2)) };
        let (input, arriving, leaving) = if is_gateway {
            (4, node.arriving(4, packet), packet.one_hop_later())
        } else {
            (2, node.frame(DATAGRAM, 9, packet), packet)
        };
        let counts = || node.dataplane.port_counts().unwrap().remove(&port(2)).unwrap();
        let mut sent = 0;
        let mut send = || {
            node.send_all(input, std::slice::from_ref(&arriving));
            sent += 1;
            let handled = || counts().sent.packets + counts().dropped.values().sum::<u64>();
            eventually("it is sent or dropped", &sent, handled);
            let start = DATA_FIELD + 7;
            counts()
                .dropped
                .is_empty()
                .then(|| node.receive(2)[start..start + packet.length].to_vec())
        };
        // The signal comes with the first frame after the queue has stood for 100 ms.
        let mut seen = send();
        while seen == Some(leaving.bytes()) {
            if node.dataplane.is_congested(port(2)) && counts().sent.packets > 85 {
                let start = Instant::now();
                eventually("CoDel's interval", &true, || start.elapsed().as_millis() > 100);
            }
            seen = send();
        }
        assert!((80..100).contains(&counts().sent.packets), "{:?}", counts());
        if ecn == 0 {
            assert_eq!((seen, counts().dropped), (None, [(ClassBestEffort, 1)].into()));
        } else {
            assert_eq!((seen, counts().marked), (Some(Udp { ecn: 3, ..leaving }.bytes()), 1));
        }
    }
}
