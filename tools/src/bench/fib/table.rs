//! The prefixes to measure with, and addresses within them.

use std::{
    collections::{BTreeSet, HashMap},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::PathBuf,
};

use fastrand::Rng;
use ipnet::IpNet;
use orbway_node::Result;
use orbway_routes::{Prefix, Target, file::Reader};
use orbway_wire::{NodeId, ip::Family};

use crate::route::load;

/// With a single target, the FIB would shrink to the outline of the routed space.
pub const GATEWAYS: std::ops::RangeInclusive<u16> = 2..=65;

/// One family's routes, in order.
pub struct Table {
    pub routes: Vec<(Prefix, NodeId)>,
    pub is_generated: bool,
}

/// Prefix lengths and their shares of the Internet's table in 2026, in thousandths.
const V4_LENGTHS: &[(u8, usize)] = &[
    (14, 2),
    (15, 2),
    (16, 13),
    (17, 8),
    (18, 13),
    (19, 24),
    (20, 44),
    (21, 50),
    (22, 109),
    (23, 104),
    (24, 631),
];
const V6_LENGTHS: &[(u8, usize)] = &[
    (29, 28),
    (32, 109),
    (34, 50),
    (36, 44),
    (38, 18),
    (40, 100),
    (42, 18),
    (44, 119),
    (46, 59),
    (48, 455),
];

fn generate(family: Family, random: &mut Rng) -> BTreeSet<Prefix> {
    let (count, lengths) = match family {
        Family::V4 => (1_000_000, V4_LENGTHS),
        Family::V6 => (250_000, V6_LENGTHS),
    };
    let lengths: Vec<u8> =
        lengths.iter().flat_map(|&(length, share)| std::iter::repeat_n(length, share)).collect();
    // IPv6 prefixes gather within their owners' allocations.
    let allocations: Vec<u128> =
        (0..count / 6).map(|_| random.u128(0x2400_0000..0x2C10_0000) << 96).collect();
    let mut prefixes = BTreeSet::new();
    while prefixes.len() < count {
        let address = match family {
            Family::V4 => Ipv4Addr::from_bits(random.u32(..)).into(),
            Family::V6 => {
                let allocation = allocations[random.usize(..allocations.len())];
                Ipv6Addr::from_bits(allocation | random.u128(..) >> 32).into()
            }
        };
        let net = IpNet::new(address, lengths[random.usize(..lengths.len())]).ok();
        prefixes.extend(net.map(Prefix::covering).filter(|each| is_routed(each.net().addr())));
    }
    prefixes
}

/// The kernel answers for other addresses by rules of its own.
fn is_routed(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => !matches!(v4.octets(), [0 | 127 | 224.., ..] | [169, 254, ..]),
        IpAddr::V6(v6) => (1..0xFE80).contains(&v6.segments()[0]),
    }
}

/// The tables by family. One that the files have no prefixes of is generated.
pub fn read(files: &[PathBuf], random: &mut Rng) -> Result<[Table; 2]> {
    let reader = Reader { default_target: Some(Target::Blackhole), ..Reader::default() };
    let mut given = [BTreeSet::new(), BTreeSet::new()];
    for file in files {
        for (prefix, _) in load::read(file, &reader, &|_| Ok(()))?.routes.iter() {
            given[prefix.family() as usize]
                .extend(is_routed(prefix.net().addr()).then_some(prefix));
        }
    }
    Ok([Family::V4, Family::V6].map(|family| {
        let given = std::mem::take(&mut given[family as usize]);
        let is_generated = given.is_empty();
        let prefixes = if is_generated { generate(family, random) } else { given };
        let routes = prefixes.into_iter().map(|prefix| (prefix, NodeId(random.u16(GATEWAYS))));
        Table { routes: routes.collect(), is_generated }
    }))
}

impl Table {
    /// A random address in a random prefix.
    pub fn address(&self, random: &mut Rng) -> IpAddr {
        let net = self.routes[random.usize(..self.routes.len())].0.net();
        let address = match net {
            IpNet::V4(net) => (net.addr() | net.hostmask() & Ipv4Addr::from(random.u32(..))).into(),
            IpNet::V6(net) => {
                (net.addr() | net.hostmask() & Ipv6Addr::from(random.u128(..))).into()
            }
        };
        if is_routed(address) { address } else { net.addr() }
    }

    /// The gateway of the longest prefix that holds each of `addresses`, by a search that shares
    /// nothing with the methods that are measured.
    pub fn answers(&self, addresses: &[IpAddr]) -> Vec<Option<NodeId>> {
        let gateways: HashMap<Prefix, NodeId> = self.routes.iter().copied().collect();
        let lengths: BTreeSet<u8> = gateways.keys().map(|each| each.net().prefix_len()).collect();
        let answer = |&address: &IpAddr| {
            lengths.iter().rev().find_map(|&length| {
                gateways.get(&Prefix::covering(IpNet::new(address, length).ok()?)).copied()
            })
        };
        addresses.iter().map(answer).collect()
    }

    /// `tenths` of every ten routes.
    pub fn part(&self, tenths: usize) -> Vec<(Prefix, NodeId)> {
        self.routes.chunks(10).flat_map(|ten| ten.iter().take(tenths)).copied().collect()
    }
}
