//! Nodes in a ring, on a virtual clock, with seeded loss.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use orbway_link::dcn::{Dcn, Key, MAX_MESSAGE, Refusal, Service};
use orbway_wire::{NodeId, Port, PortSet, frame};
use zerocopy::IntoBytes;

const SERVICE: Service = Service(9);
const PORTS: [Port; 2] = [Port::from_bits(1), Port::from_bits(2)];

/// Port 2 of each node faces port 1 of the next. No node has a forwarding table.
struct Ring {
    nodes: Vec<Dcn>,
    now: Instant,
    random: fastrand::Rng,
    loss: f64,
    damage: f64,
    /// The node whose link to the next is cut.
    cut: Option<usize>,
    in_flight: VecDeque<(Instant, usize, Port, frame::Dcn)>,
    recorded: Vec<(usize, Port, frame::Dcn)>,
    received: Vec<Vec<(u16, Vec<u8>)>>,
}

impl Ring {
    fn new(count: usize, seed: u64) -> Self {
        let (nodes, in_flight, recorded) = Default::default();
        let now = Instant::now();
        let random = fastrand::Rng::with_seed(seed);
        let received = vec![Vec::new(); count];
        let mut ring = Self {
            nodes,
            now,
            random,
            loss: 0.0,
            damage: 0.0,
            cut: None,
            in_flight,
            recorded,
            received,
        };
        ring.nodes = (0..count).map(|index| ring.node(index, "secret", 1)).collect();
        ring
    }

    fn node(&mut self, index: usize, secret: &str, incarnation: u64) -> Dcn {
        let mut node = Dcn::new(
            NodeId(index as u16 + 1),
            Key::new(secret.as_bytes()),
            incarnation,
            self.random.u64(..),
        );
        node.set_ports(PORTS.into_iter().collect());
        node
    }

    fn send(&mut self, from: usize, to: usize, body: &[u8]) {
        self.nodes[from].send(NodeId(to as u16 + 1), SERVICE, body, self.now).unwrap();
    }

    fn run(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        let count = self.nodes.len();
        while self.now < end {
            while self.in_flight.front().is_some_and(|first| first.0 <= self.now) {
                let (_, to, port, field) = self.in_flight.pop_front().unwrap();
                self.nodes[to].receive(port, &field, self.now, &|_| None);
            }
            for (index, node) in self.nodes.iter_mut().enumerate() {
                node.poll(self.now, &|_| None);
                let messages = std::iter::from_fn(|| node.next_message());
                self.received[index]
                    .extend(messages.map(|message| (message.from.0 - 1, message.body)));
                let before = (index + count - 1) % count;
                for (port, to, far, link) in [
                    (PORTS[0], before, PORTS[1], before),
                    (PORTS[1], (index + 1) % count, PORTS[0], index),
                ] {
                    while let Some(mut field) = node.next_segment(port) {
                        self.recorded.push((to, far, field));
                        if self.random.f64() < self.damage {
                            field.as_mut_bytes()[self.random.usize(..32)] ^=
                                1 << self.random.u8(..8);
                        }
                        if self.random.f64() >= self.loss && self.cut != Some(link) {
                            self.in_flight.push_back((
                                self.now + Duration::from_millis(5),
                                to,
                                far,
                                field,
                            ));
                        }
                    }
                }
            }
            let next = self
                .nodes
                .iter()
                .filter_map(Dcn::deadline)
                .chain(self.in_flight.front().map(|first| first.0));
            self.now = next.min().unwrap_or(end).min(end);
        }
    }
}

fn body(number: usize) -> Vec<u8> {
    (0..number * number * 7 % 5000).map(|index| (index + number) as u8).collect()
}

#[test]
fn messages_arrive_once_and_in_order_when_a_tenth_of_frames_is_lost() {
    for seed in 0..10 {
        let mut ring = Ring::new(6, seed);
        ring.loss = 0.1;
        ring.damage = 0.01;
        for number in 0..40 {
            ring.send(0, 3, &body(number));
            ring.send(3, 0, &body(number));
            ring.nodes[1].flood(SERVICE, &[number as u8]).unwrap();
        }
        ring.run(120.0);
        for (index, received) in ring.received.iter().enumerate() {
            let from = |node| {
                received.iter().filter(move |each| each.0 == node).map(|each| each.1.clone())
            };
            let floods = (0..40).filter(|_| index != 1).map(|number| vec![number]);
            assert!(from(1).eq(floods), "seed {seed}: the floods at {index}");
            if index % 3 == 0 {
                assert!(from(3 - index as u16).eq((0..40).map(body)), "seed {seed}: at {index}");
            }
        }
        assert!(ring.nodes.iter().all(|node| node.deadline().is_none()), "all is quiet again");
        assert!(ring.nodes[0].counters.bad_crc > 0 && ring.nodes[0].counters.blocks_resent > 0);
    }
}

#[test]
fn a_short_message_takes_ten_numbered_fields() {
    let mut ring = Ring::new(3, 0);
    ring.nodes[0].send_by(PORTS[1], SERVICE, b"hello").unwrap();
    ring.run(1.0);
    let numbers = ring.recorded.iter().map(|(.., field)| field.position.get() >> 12);
    assert!(numbers.filter(|&number| number <= 10).eq(1..=10));
    assert_eq!(ring.received, [vec![], vec![(0, b"hello".to_vec())], vec![]]);
}

#[test]
fn a_cut_or_a_restart_on_the_way_costs_no_message() {
    for seed in 0..20 {
        let mut ring = Ring::new(5, seed);
        for number in 0..30 {
            ring.send(0, 2, &body(number));
            ring.run(0.011);
            match number {
                10 => ring.nodes[1] = ring.node(1, "secret", 2),
                20 => ring.cut = Some(1),
                _ => {}
            }
        }
        ring.run(30.0);
        assert!(
            ring.received[2].iter().map(|each| each.1.clone()).eq((0..30).map(body)),
            "seed {seed}"
        );
    }
}

#[test]
fn either_end_can_restart_after_any_amount_of_traffic() {
    let mut ring = Ring::new(3, 0);
    for (round, restarted) in [0, 1, 1, 0].into_iter().enumerate() {
        // More blocks than the field's twelve bits can count.
        for (from, to) in [(0, 1), (1, 0), (0, 1), (1, 0)] {
            ring.send(from, to, &vec![7; 700_000]);
        }
        ring.run(30.0);
        assert_eq!([ring.received[0].len(), ring.received[1].len()], [2 * (round + 1); 2]);
        ring.nodes[restarted] = ring.node(restarted, "secret", round as u64 + 2);
        ring.recorded.clear();
    }
    assert!(ring.received[..2].iter().flatten().all(|each| each.1 == vec![7; 700_000]));
}

#[test]
fn a_wrong_key_and_a_recording_get_nothing_through() {
    let mut ring = Ring::new(3, 0);
    ring.nodes[2] = ring.node(2, "guess", 1);
    ring.send(0, 1, b"once");
    ring.send(2, 1, b"never");
    ring.run(5.0);
    assert!(ring.nodes[1].counters.bad_key > 0);
    let recording = ring.recorded.clone();
    for restarts in [false, true] {
        if restarts {
            ring.nodes[1] = ring.node(1, "secret", 2);
        }
        for &(to, port, field) in &recording {
            ring.in_flight.push_back((ring.now, to, port, field));
            ring.run(0.02);
        }
    }
    ring.send(0, 1, b"later");
    ring.run(90.0);
    assert_eq!(ring.received[1], [(0, b"once".to_vec()), (0, b"later".to_vec())]);
    assert_eq!(ring.nodes[2].counters.messages_abandoned, 1);
}

#[test]
fn what_waits_is_bounded() {
    let mut ring = Ring::new(3, 0);
    let node = &mut ring.nodes[0];
    let longest = vec![0; MAX_MESSAGE + 1];
    node.set_ports(PortSet::default());
    assert_eq!(node.send(NodeId(9), SERVICE, &longest, ring.now), Err(Refusal::TooLong));
    let refusal =
        (0..20).find_map(|_| node.send(NodeId(9), SERVICE, &longest[1..], ring.now).err());
    assert_eq!(refusal, Some(Refusal::Full));
}

#[test]
fn a_beacon_needs_no_session_but_the_key_and_is_taken_once() {
    let mut ring = Ring::new(3, 1);
    ring.nodes[2] = ring.node(2, "another", 1);
    ring.nodes[0].beacon(PORTS[1], SERVICE, &[7; 60]).unwrap();
    let fields: Vec<_> = std::iter::from_fn(|| ring.nodes[0].next_segment(PORTS[1])).collect();
    let bodies = [1, 1, 2].map(|index| {
        let node = &mut ring.nodes[index];
        for field in fields.iter() {
            node.receive(PORTS[0], field, ring.now, &|_| None);
        }
        node.next_message().map(|message| message.body)
    });
    assert_eq!(bodies, [Some(vec![7; 60]), None, None]);
}
