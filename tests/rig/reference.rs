//! Longest-prefix matching at its plainest.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use fastrand::Rng;
use ipnet::IpNet;

/// Each prefix's gateway.
#[derive(Clone, Default)]
pub struct Reference(pub HashMap<IpNet, u16>);

impl Reference {
    pub fn lookup(&self, address: IpAddr) -> Option<(IpNet, u16)> {
        let lengths = (0..=IpNet::from(address).max_prefix_len()).rev();
        let mut prefixes = lengths.map(|length| IpNet::new(address, length).unwrap().trunc());
        prefixes.find_map(|prefix| Some((prefix, *self.0.get(&prefix)?)))
    }
}

/// Where a mistake about `prefix` would show: its ends, the addresses beside them, and one within.
pub fn addresses_around(prefix: IpNet, random: &mut Rng) -> impl Iterator<Item = IpAddr> + use<> {
    let number = |address| match address {
        IpAddr::V4(v4) => v4.to_bits().into(),
        IpAddr::V6(v6) => v6.to_bits(),
    };
    let (first, last): (u128, u128) = (number(prefix.network()), number(prefix.broadcast()));
    let numbers =
        [first.wrapping_sub(1), first, random.u128(first..=last), last, last.wrapping_add(1)];
    let addresses = numbers.into_iter().map(move |number| match prefix {
        IpNet::V4(_) => Ipv4Addr::from_bits(number as u32).into(),
        IpNet::V6(_) => Ipv6Addr::from_bits(number).into(),
    });
    addresses.filter(|address| match address {
        IpAddr::V4(v4) => !matches!(v4.octets(), [0 | 127 | 224.., ..] | [169, 254, ..]),
        IpAddr::V6(v6) => (1..0xFE80).contains(&v6.segments()[0]),
    })
}
