use std::{collections::BTreeSet, time::Duration};

use orbway_ldp::Protection;
use orbway_link::units::{Endpoint, Rate};
use orbway_ospf::{State, config::Config, plan::Contact};
use orbway_routes::{Peers, Prefix};
use orbway_te::{
    Constraints, Definition, Outcome, Router, report::PathStatus, simulation::Network,
};
use orbway_wire::{NodeId, Port};

pub const CAPACITY: Rate = Rate(1_000_000);
pub const DELAY: Duration = Duration::from_millis(5);

pub fn secs(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

pub fn end(node: u16, port: u8) -> Endpoint {
    Endpoint { node: NodeId(node), port: Port::from_bits(port) }
}

pub type Links = Vec<[Endpoint; 2]>;

/// Each node's port 1 leads to the next one's port 2.
pub fn ring(count: u16) -> Links {
    (1..=count).map(|node| [end(node, 1), end(node % count + 1, 2)]).collect()
}

pub fn torus(side: u16) -> Links {
    let node = |row: u16, column: u16| 1 + row % side * side + column % side;
    let links = |(row, column)| {
        [
            [end(node(row, column), 1), end(node(row, column + 1), 2)],
            [end(node(row, column), 3), end(node(row + 1, column), 4)],
        ]
    };
    (0..side).flat_map(|row| (0..side).map(move |column| (row, column))).flat_map(links).collect()
}

/// A network that has converged.
pub fn network(links: &Links, seed: u64) -> Network {
    let mut network = Network::new(links.concat(), &Config::default(), Some(CAPACITY), seed);
    for &link in links.iter() {
        network.connect(link, DELAY);
    }
    network.run(secs(3.0));
    network
}

pub fn router(network: &Network, node: u16) -> &Router {
    network.nodes[&NodeId(node)].router.as_ref().unwrap()
}

pub fn state(network: &Network, end: Endpoint) -> State {
    let neighbors = router(network, end.node.0).ospf.summary(network.now).neighbors;
    neighbors.into_iter().find(|each| each.port == end.port).unwrap().state
}

pub fn cut(network: &mut Network, link: [Endpoint; 2], is_cut: bool) {
    for end in link {
        network.set_cut(end, is_cut);
    }
}

#[track_caller]
pub fn assert_converged(network: &mut Network, directions: usize) {
    let mut databases = BTreeSet::new();
    for node in network.nodes.keys().copied().collect::<Vec<_>>() {
        let summary = router(network, node.0).ospf.summary(network.now);
        assert!(summary.settled, "{summary:#?}");
        databases.insert((summary.lsas, summary.checksum_sum));
        assert_eq!(
            network.with(node, |router, now| router.topology(now).0.len()),
            Some(directions),
            "at {node}"
        );
    }
    assert_eq!(databases.len(), 1, "{databases:?}");
}

pub fn contact(
    network: &Network,
    [from, to]: [Endpoint; 2],
    start: f64,
    end: Option<f64>,
) -> Contact {
    let time = |seconds| network.time().after(secs(seconds));
    Contact {
        from,
        to,
        start: time(start),
        end: end.map(time),
        rate: Some(CAPACITY),
        delay: DELAY,
        is_one_way: false,
    }
}

fn fec(name: &str) -> Prefix {
    format!("2001:db8:{:x}::/48", name.trim_start_matches('p').parse::<u16>().unwrap())
        .parse()
        .unwrap()
}

/// `name` is `p` and a number, which also makes its prefix.
pub fn definition(name: &str, to: u16, mbps: u64, protection: Protection) -> Definition {
    let constraints =
        Constraints { rates: [Rate(mbps * 1000); 2], protection, ..Constraints::to(NodeId(to)) };
    Definition {
        name: name.into(),
        serial: 0,
        fecs: [vec![fec(name)], vec![fec(name)]],
        constraints,
    }
}

pub fn add(network: &mut Network, from: u16, definition: Definition) -> Outcome {
    let name = definition.name.clone();
    network.with(NodeId(from), |router, now| router.add(definition, now)).unwrap().unwrap();
    network.run(secs(2.0));
    network.nodes.get_mut(&NodeId(from)).unwrap().outcomes.remove(&name).unwrap()
}

pub fn status(network: &Network, node: u16, name: &str) -> PathStatus {
    router(network, node).statuses(Some(name), &Peers::default(), network.now).remove(0)
}

/// The ways by which a packet that enters the path `name` at `node` is delivered.
pub fn deliveries(network: &Network, node: u16, name: &str) -> Vec<Links> {
    let tunnels = network.nodes[&NodeId(node)]
        .tables
        .tunnels
        .values()
        .filter(|tunnel| tunnel.fecs == [fec(name)]);
    let legs = tunnels.flat_map(|tunnel| [Some(tunnel.leg), tunnel.twin]).flatten();
    legs.filter_map(|leg| network.follow(NodeId(node), leg)).collect()
}

pub fn held(network: &Network, end: Endpoint) -> u64 {
    let usage = router(network, end.node.0).lsr.usage(end.port);
    (usage.reserved + usage.assigned).0 / 1000
}

#[track_caller]
pub fn assert_nothing_held(network: &Network, links: &Links) {
    for (id, node) in &network.nodes {
        let router = router(network, id.0);
        assert_eq!(router.lsr.lsps().values().next(), None, "at {id}");
        assert_eq!(
            (&node.tables, node.journal.len(), router.tunnel_names().count()),
            (&Default::default(), 0, 0),
            "at {id}"
        );
    }
    for end in links.concat() {
        assert_eq!(held(network, end), 0, "{end:?}");
    }
}
