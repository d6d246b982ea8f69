//! Random tables and updates, looked up by the real program and by a plain reference.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use ipnet::IpNet;
use orbway_dataplane::{Action, Error, Fate, Framing, PortKind, XdpChoice};
use orbway_routes::{Prefix, PrefixTable};
use orbway_wire::{NodeId, PassReason, entry::Directions, fib::NextHopSlot};

use crate::{
    needs_root,
    rig::{
        node::{Node, port},
        reference::{Reference, addresses_around},
    },
};

const FIRST_GATEWAY: u16 = 100;

struct Subject {
    node: Node,
    slots: Vec<NextHopSlot>,
    table: PrefixTable<NextHopSlot>,
    reference: Reference,
    /// Every prefix that was ever set.
    prefixes: Vec<IpNet>,
    random: Rng,
}

impl Subject {
    /// With few `gateways`, neighbouring prefixes merge; with many, nodes fill up.
    fn new(seed: u64, gateways: u16) -> Self {
        let ports = [(PortKind::Satellite, 1568), (PortKind::Ground, 1500)];
        let mut node = Node::new(Framing::Short, XdpChoice::Native, &ports);
        let directions = Directions::plain(port(1), port(1));
        node.dataplane.set_destination(NodeId::DEFAULT, Some(directions));
        let slot =
            |index| node.dataplane.add_next_hop(Action::Datagram(NodeId(FIRST_GATEWAY + index)));
        let slots = (0..gateways).map(slot).collect::<Result<_, _>>().unwrap();
        let (table, reference, prefixes) = Default::default();
        Self { node, slots, table, reference, prefixes, random: Rng::with_seed(seed) }
    }

    /// A prefix of any length. Most share their first bits with an earlier one.
    fn new_prefix(&mut self, shortest: u8) -> IpNet {
        let random = &mut self.random;
        let noise = random.u128(..).unbounded_shr(random.u32(0..128));
        let address: IpAddr = match random.choice(&self.prefixes).filter(|_| random.u8(..8) > 0) {
            Some(IpNet::V4(near)) => {
                Ipv4Addr::from_bits(near.addr().to_bits() ^ random.u32(..) >> random.u32(0..32))
                    .into()
            }
            Some(IpNet::V6(near)) => Ipv6Addr::from_bits(near.addr().to_bits() ^ noise).into(),
            None if random.bool() => Ipv4Addr::from_bits(random.u32(..)).into(),
            None => Ipv6Addr::from_bits(random.u128(..)).into(),
        };
        let length = random.u8(shortest..=IpNet::from(address).max_prefix_len());
        self.prefixes.push(IpNet::new(address, length).unwrap().trunc());
        *self.prefixes.last().unwrap()
    }

    fn old_prefix(&mut self) -> IpNet {
        *self.random.choice(&self.prefixes).unwrap()
    }

    fn note(&mut self, prefix: IpNet, is_routed: bool) {
        let index = is_routed.then(|| self.random.usize(..self.slots.len()));
        self.table.set(Prefix::covering(prefix), index.map(|index| self.slots[index]));
        match index {
            Some(index) => self.reference.0.insert(prefix, FIRST_GATEWAY + index as u16),
            None => self.reference.0.remove(&prefix),
        };
    }

    fn update(&mut self, prefix: IpNet, is_routed: bool) {
        self.note(prefix, is_routed);
        self.node.dataplane.update_route(&self.table, Prefix::covering(prefix)).unwrap();
    }

    fn compare(&mut self, prefixes: &[IpNet]) {
        let addresses: Vec<IpAddr> = prefixes
            .iter()
            .flat_map(|&prefix| addresses_around(prefix, &mut self.random))
            .collect();
        let fates = self.node.dataplane.probe(&addresses).unwrap();
        for (address, fate) in addresses.into_iter().zip(fates) {
            let found = self.reference.lookup(address);
            let expected = found
                .map_or(Fate::Passed(PassReason::NoRoute), |(_, to)| Fate::Datagram(NodeId(to)));
            assert_eq!(fate, expected, "{address} is in {found:?}");
        }
    }

    fn compare_all(&mut self) {
        self.compare(&self.prefixes.clone());
    }
}

#[test]
fn every_update_gives_the_references_answers() {
    needs_root!();
    for (seed, gateways) in [(1, 1), (2, 2), (3, 3), (4, 200)] {
        let mut subject = Subject::new(seed, gateways);
        for step in 0..3000 {
            let is_new = step < 10 || subject.random.u8(..3) == 0;
            let prefix = if is_new { subject.new_prefix(0) } else { subject.old_prefix() };
            let is_routed = is_new || subject.random.bool();
            subject.update(prefix, is_routed);
            let other = subject.old_prefix();
            subject.compare(&[prefix, other]);
        }
        subject.compare_all();
    }
}

#[test]
fn memory_follows_a_table_that_grows_churns_and_shrinks() {
    needs_root!();
    let mut subject = Subject::new(5, 50);
    for _ in 0..50_000 {
        let prefix = subject.new_prefix(14);
        subject.update(prefix, true);
    }
    subject.compare_all();
    let grown = subject.node.dataplane.fib_memory();
    for _ in 0..200_000 {
        let prefix = subject.old_prefix();
        subject.update(prefix, true);
    }
    subject.compare_all();
    assert!(subject.node.dataplane.fib_memory() <= 2 * grown, "old nodes are not used again");
    for prefix in subject.prefixes.split_off(10) {
        subject.update(prefix, false);
    }
    subject.compare_all();
    assert!(subject.node.dataplane.fib_memory() < grown / 4, "memory is not given back");
}

#[test]
fn a_whole_table_replaces_the_old_one_or_is_not_seen() {
    needs_root!();
    let mut subject = Subject::new(6, 20);
    for count in [1, 300, 40_000] {
        let old = subject.reference.clone();
        for _ in 0..count {
            let prefix = subject.new_prefix(4);
            subject.note(prefix, true);
        }
        let new = std::mem::replace(&mut subject.reference, old);
        let refuse = || Err(Error::Bpf("the disk is full".into()));
        assert!(subject.node.dataplane.replace_routes(&subject.table, refuse).is_err());
        subject.compare_all();

        subject.node.dataplane.replace_routes(&subject.table, || Ok::<_, Error>(())).unwrap();
        subject.reference = new;
        subject.compare_all();
    }
}
