//! Following one real packet through a lab.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket},
    time::Duration,
};

use orbway_kernel::Context;
use orbway_node::{Error, Result, control::Counters, control::PortState};
use orbway_wire::{DropReason, PassReason, Port, ip::Family};
use serde::Serialize;

use crate::{
    Lab,
    space::{Fate, Filter, Sighting},
};

/// How long a node may take to send a packet on.
const HOP_TIMEOUT: Duration = Duration::from_secs(2);
/// Nothing listens on the discard port.
const PORT: u16 = 9;

/// A link that the packet crossed.
#[derive(Clone, Debug, Serialize)]
pub struct Hop {
    /// The sender.
    pub from: String,
    /// Its port.
    pub port: Port,
    /// The receiver.
    pub to: String,
    /// The link's delay.
    pub expected_ms: f64,
    /// The time from the packet's arrival at the sender to that at the receiver.
    pub measured_ms: f64,
}

/// A packet's way.
#[derive(Clone, Debug, Serialize)]
pub struct Trace {
    /// Where it was sent.
    pub address: IpAddr,
    /// The links that it crossed.
    pub hops: Vec<Hop>,
    /// Why it did not arrive, if it did not.
    pub failure: Option<String>,
}

struct Tracer<'a> {
    lab: &'a Lab,
    from: usize,
    to: usize,
    address: IpAddr,
    timeout: Duration,
}

impl Lab {
    /// Sends a UDP packet from one node to another's address, and sees where it goes.
    pub fn trace(&self, from: &str, to: &str, family: Family) -> Result<Trace> {
        let topology = &self.topology;
        let has = |node: &usize, address: IpAddr| {
            topology.addresses_of(*node).any(|net| net.addr() == address)
        };
        let address_of = |node: usize| {
            let address = topology
                .addresses_of(node)
                .map(|net| net.addr())
                .find(|&address| Family::of(address) == family);
            let cause = format!(
                "{} has no IP address: trace between hosts and gateways",
                topology.nodes[node].name
            );
            address.ok_or(Error::Input(cause))
        };
        let from = topology.index_of(from)?;
        address_of(from)?;
        let (to, address) = match to.parse() {
            Ok(address) => {
                let owner = (0..topology.nodes.len()).find(|node| has(node, address));
                (
                    owner.ok_or(Error::input(format!(
                        "no node of the lab has the address {address}"
                    )))?,
                    address,
                )
            }
            Err(_) => topology.index_of(to).and_then(|to| Ok((to, address_of(to)?)))?,
        };
        if from == to {
            return Err(Error::input("the two ends are one node"));
        }
        let delays =
            self.space().links(None)?.into_iter().filter_map(|link| link.conditions.delay_ms);
        let timeout = HOP_TIMEOUT + Duration::from_secs_f64(delays.fold(0.0, f64::max) / 1e3);
        Tracer { lab: self, from, to, address, timeout }.trace()
    }
}

impl Tracer<'_> {
    fn name(&self, node: usize) -> String {
        self.lab.topology.nodes[node].name.clone()
    }

    fn probe(&self) -> Result<Vec<Sighting>> {
        let mark = fastrand::u128(..).to_be_bytes();
        let mut tap = self.lab.space().tap(Filter::Holding(mark.into()))?;
        let any: IpAddr = if self.address.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let socket =
            self.lab.namespace(self.from)?.run(|| UdpSocket::bind((any, 0)).to("open a socket"))?;
        socket
            .send_to(&mark, (self.address, PORT))
            .to(format_args!("send from {}", self.name(self.from)))?;
        let mut seen = Vec::new();
        while let Some((sighting, frame)) = tap.next(self.timeout)? {
            // An ICMP error quotes the packet, mark and all.
            if is_icmp(&frame) {
                break;
            }
            seen.push(sighting);
            if sighting.fate != Fate::Delivered || sighting.to == Some(self.to) {
                break;
            }
        }
        Ok(seen)
    }

    fn trace(&self) -> Result<Trace> {
        // The first packet has the neighbours resolved, and shows whose counters to watch.
        let first = self.probe()?;
        let suspect = first.last().and_then(|last| last.to).unwrap_or(self.from);
        let before = self.lab.client(suspect).counters().ok();
        let seen = self.probe()?;
        let mut arrived = seen.first().map_or(0, |first| first.entered);
        let hop = |sighting: &Sighting| {
            Some(Hop {
                from: self.name(sighting.from),
                port: sighting.port,
                to: if sighting.fate == Fate::Delivered {
                    self.name(sighting.to?)
                } else {
                    return None;
                },
                expected_ms: sighting.delay as f64 / 1e6,
                measured_ms: (sighting.left - std::mem::replace(&mut arrived, sighting.left))
                    as f64
                    / 1e6,
            })
        };
        let failure = match seen.last() {
            Some(last) if last.fate != Fate::Delivered => Some(self.blame_link(last)?),
            Some(last) if last.to == Some(self.to) => None,
            last => {
                let node = last.and_then(|last| last.to).unwrap_or(self.from);
                Some(self.blame_node(node, if node == suspect { before } else { None })?)
            }
        };
        Ok(Trace { address: self.address, hops: seen.iter().filter_map(hop).collect(), failure })
    }

    fn blame_link(&self, last: &Sighting) -> Result<String> {
        let from = self.name(last.from);
        let to = last.to.map(|to| self.name(to)).unwrap_or_default();
        let failed = self.lab.space().state()?.failed;
        let failed =
            [Some(last.from), last.to].into_iter().flatten().find(|node| failed.contains(node));
        Ok(match (last.fate, failed) {
            (Fate::Unconnected, _) => {
                format!("{from} sent it by port {}, which has no link now", last.port)
            }
            (Fate::Cut, Some(node)) => format!("{} has failed", self.name(node)),
            (Fate::Cut, None) => format!("the link from {from} to {to} is cut"),
            (Fate::QueueFull, _) => format!("the queue of the link from {from} to {to} is full"),
            _ => format!("the link from {from} to {to} lost it"),
        })
    }

    fn blame_node(&self, node: usize, before: Option<Counters>) -> Result<String> {
        let topology = &self.lab.topology;
        let name = self.name(node);
        let client = self.lab.client(node);
        let reason = before
            .zip(client.counters().ok())
            .and_then(|(before, after)| grown_reason(&before, &after));
        let mut causes = vec![match reason {
            Some((reason, meaning)) => format!("{name} did not forward it: {reason} ({meaning})"),
            None if !topology.nodes[node].role.is_orbway() => {
                format!("the kernel of {name} did not send it on")
            }
            None => format!("{name} did not forward it"),
        }];
        for port in client
            .ports()
            .unwrap_or_default()
            .into_iter()
            .filter(|port| port.state() == PortState::Down)
        {
            let neighbor = port.neighbor.unwrap_or_default();
            let reason = port.reason.unwrap_or_default();
            causes.push(format!("its port {} to {neighbor} is down: {reason}", port.port));
        }
        let is_on_the_way = |&gateway: &usize| {
            [node, self.to].contains(&gateway)
                || topology.links_of(self.to).any(|(.., far)| far.node == gateway)
        };
        let unseen = self.lab.space().state()?.unseen.into_iter().filter(is_on_the_way);
        causes.extend(unseen.map(|gateway| {
            format!("{} has no satellite in sight that it can use", self.name(gateway))
        }));
        Ok(causes.join("; "))
    }
}

/// Whether an Ethernet frame, or the satellite frame in it, holds ICMP.
fn is_icmp(frame: &[u8]) -> bool {
    let is_ip = matches!(frame.get(12..14), Some([0x08, 0] | [0x86, 0xDD]));
    let start =
        orbway_wire::ethernet::HEADER_LEN + if is_ip { 0 } else { orbway_wire::frame::OVERHEAD };
    match frame.get(start..).unwrap_or_default() {
        packet @ [0x40..=0x4F, ..] => packet.get(9) == Some(&1),
        packet => packet.get(6) == Some(&58),
    }
}

/// The name and meaning of a reason for not forwarding whose counter has grown.
fn grown_reason(before: &Counters, after: &Counters) -> Option<(&'static str, &'static str)> {
    let drops = DropReason::ALL.iter().map(|why| (why.name(), why.meaning()));
    let passes = PassReason::ALL.iter().rev().map(|why| (why.name(), why.meaning()));
    let total = |counters: &Counters, name: &str| -> u64 {
        counters
            .ports
            .iter()
            .flat_map(|port| [port.dropped.get(name), port.passed.get(name)])
            .flatten()
            .sum()
    };
    drops.chain(passes).find(|(name, _)| total(after, name) > total(before, name))
}
