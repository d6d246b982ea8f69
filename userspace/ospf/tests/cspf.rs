//! The constrained search against a list of every path.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::time::Duration;

use orbway_link::units::{Endpoint, Rate};
use orbway_ospf::{
    Link, Topology,
    cspf::{Need, Query, Unmet},
    plan::Time,
};
use orbway_wire::{NodeId, Port};

fn random_topology(random: &mut fastrand::Rng, nodes: u16, links: u8) -> Topology {
    let mut topology = Topology::default();
    for number in 1..=links {
        let near = random.u16(..nodes);
        let [a, b] = [near, (near + random.u16(1..nodes)) % nodes]
            .map(|node| Endpoint { node: NodeId(node + 1), port: Port::from_bits(number) });
        for (from, to) in [(a, b), (b, a)].into_iter().take(if random.u8(..6) == 0 { 1 } else { 2 })
        {
            let cost = random.u16(1..6);
            let delay = Duration::from_millis(random.u64(..20));
            let ends = random.bool().then(|| Time(random.u64(..100)));
            let unreserved = Some([Rate(random.u64(..100)); 8]);
            topology.0.insert(from, Link { from, to, cost, priority: 0, delay, ends, unreserved });
        }
    }
    topology
}

fn every_path(topology: &Topology, [from, to]: [NodeId; 2], so_far: &[Link]) -> Vec<Vec<Link>> {
    if from == to {
        return vec![so_far.into()];
    }
    let onward = topology
        .links_from(from)
        .filter(|link| so_far.iter().all(|past| past.from.node != link.to.node));
    onward
        .flat_map(|link| every_path(topology, [link.to.node, to], &[so_far, &[*link]].concat()))
        .collect()
}

fn delay(path: &[Link]) -> Duration {
    path.iter().map(|link| link.delay).sum()
}

fn cost(path: &[Link]) -> u16 {
    path.iter().map(|link| link.cost).sum()
}

/// The paths of one direction that meet the query, or the first constraint that leaves none.
fn brute_force(
    topology: &Topology,
    query: &Query,
    is_reverse: bool,
) -> Result<Vec<Vec<Link>>, Unmet> {
    let way = usize::from(is_reverse);
    let width =
        |path: &Vec<Link>| path.iter().map(|link| link.unreserved.unwrap()[0]).min().unwrap();
    let end =
        |path: &Vec<Link>| path.iter().filter_map(|link| link.ends).min().unwrap_or(Time(u64::MAX));
    let mut paths = every_path(topology, [query.ends[way], query.ends[1 - way]], &[]);
    let longest = paths.iter().map(end).max().ok_or(Unmet::Way(is_reverse))?;
    paths.retain(|path| end(path) >= query.until);
    let widest = paths.iter().map(width).max().ok_or(Unmet::Duration(is_reverse, longest))?;
    paths.retain(|path| width(path) >= query.needs[way].rate);
    let fastest =
        paths.iter().map(|path| delay(path)).min().ok_or(Unmet::Bandwidth(is_reverse, widest))?;
    paths.retain(|path| query.needs[way].delay.is_none_or(|limit| delay(path) <= limit));
    if paths.is_empty() { Err(Unmet::Delay(is_reverse, fastest)) } else { Ok(paths) }
}

fn random_query(random: &mut fastrand::Rng, most: u64) -> Query {
    let mut need = || Need {
        rate: Rate(random.u64(..most)),
        delay: random.bool().then(|| Duration::from_millis(random.u64(5..40))),
    };
    Query {
        needs: [need(), need()],
        until: Time(random.u64(..most)),
        ..Query::new([NodeId(1), NodeId(2)])
    }
}

#[test]
fn the_cheapest_path_is_found_or_the_constraint_is_named() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut found = 0;
    for _ in 0..5000 {
        let topology = random_topology(&mut random, 7, 14);
        let query = random_query(&mut random, 50);
        let expected = brute_force(&topology, &query, false)
            .and_then(|forward| Ok([forward, brute_force(&topology, &query, true)?]));
        match (topology.path(&query), expected) {
            (Ok(path), Ok(all)) => {
                for (links, all) in path.iter().zip(all) {
                    assert!(all.contains(links));
                    assert_eq!(Some(cost(links)), all.iter().map(|each| cost(each)).min());
                }
                found += 1;
            }
            (path, expected) => assert_eq!(path.err(), expected.err()),
        }
    }
    assert!((1000..4000).contains(&found), "{found}");
}

#[test]
fn two_disjoint_paths_are_found_if_there_are_any() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut found = 0;
    // Each link has its own port number, the same at both ends.
    let ports =
        |links: &[Link]| links.iter().fold(0_u32, |set, link| set | 1 << link.from.port.number());
    for _ in 0..2000 {
        let topology = random_topology(&mut random, 6, 10);
        let query = random_query(&mut random, 15);
        let [forward, reverse] =
            [false, true].map(|way| brute_force(&topology, &query, way).unwrap_or_default());
        let routes: Vec<u32> =
            forward.iter().flat_map(|a| reverse.iter().map(|b| ports(a) | ports(b))).collect();
        let exists = routes.iter().any(|a| routes.iter().any(|b| a & b == 0));
        let pair = topology
            .disjoint_paths(&query, &query)
            .ok()
            .map(|pair| pair.map(|path| ports(&path.concat())));
        assert_eq!(
            pair.map(|[a, b]| a & b == 0 && routes.contains(&a) && routes.contains(&b)),
            exists.then_some(true)
        );
        found += usize::from(exists);
    }
    assert!(found > 200, "{found}");
}
