//! Whatever arrives gets a verdict, and is counted once as what that verdict says.

use std::cell::RefCell;

use orbway_dataplane::{Framing, Verdict, XdpChoice};
use orbway_wire::DropReason;
use proptest::{
    collection::vec,
    prelude::*,
    sample::select,
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};

use super::fixtures;
use crate::{
    needs_root,
    rig::{
        node::{ID, Node, port},
        packet::*,
    },
};

/// Random bytes, or a valid packet with some octets of its headers changed and its end cut.
fn packets(node: &Node, input: u8) -> impl Strategy<Value = Bytes> + use<> {
    let mut valid = Vec::new();
    for packet in FAMILIES
        .into_iter()
        .flat_map(|family| (4..15).map(move |net| Udp::to(host(family, net, 2))))
    {
        valid.push(node.arriving(input, packet));
        for (kind, selector) in [(LABEL, 0x10), (LABEL, 0xFFFF), (DATAGRAM, 9), (DATAGRAM, ID)] {
            valid.push(node.frame(kind, selector, packet));
        }
    }
    let changes = vec((12..120_usize, any::<u8>()), 0..4);
    let length = prop::option::weighted(0.2, 14..1600_usize);
    let damaged = (select(valid), changes, length).prop_map(|(mut bytes, changes, length)| {
        let end = bytes.len();
        for (offset, value) in changes {
            bytes[offset % end] = value;
        }
        bytes.resize(length.unwrap_or(end), 0);
        bytes
    });
    prop_oneof![1 => vec(any::<u8>(), 14..2100), 9 => damaged]
}

/// Received, passed and dropped, on one port.
fn totals(node: &Node, input: u8) -> [u64; 3] {
    let counts = &node.dataplane.port_counts().unwrap()[&port(input)];
    assert!(!counts.dropped.contains_key(&DropReason::NoRoom));
    [counts.received.packets, counts.passed.values().sum(), counts.dropped.values().sum()]
}

#[test]
fn any_bytes_get_a_defined_verdict() {
    needs_root!();
    for framing in [Framing::Fixed, Framing::Short] {
        for (is_gateway, input) in [(false, 1), (true, 1), (true, 4), (true, 0)] {
            let node = RefCell::new(fixtures::node(framing, XdpChoice::Native, is_gateway));
            let config = Config { cases: 5000, failure_persistence: None, ..Config::default() };
            let random = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
            let packets = packets(&node.borrow(), input);
            let property = |packet: Bytes| {
                let node = &mut *node.borrow_mut();
                let before = totals(node, input);
                let run = node.dataplane.test_run(port(input), &packet).unwrap();
                let after = totals(node, input);
                let change = [0, 1, 2].map(|index| after[index] - before[index]);
                match run.verdict {
                    Verdict::Drop => prop_assert_eq!(change, [1, 0, 1]),
                    Verdict::Pass => prop_assert_eq!((change, run.packet), ([1, 1, 0], packet)),
                    // A packet out of a frame reaches the kernel by a redirect.
                    Verdict::Redirect => prop_assert!(matches!(change, [1, 0 | 1, 0])),
                    Verdict::Aborted => prop_assert!(false, "aborted"),
                }
                Ok(())
            };
            TestRunner::new_with_rng(config, random).run(&packets, property).unwrap();
        }
    }
}
