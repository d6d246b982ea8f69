//! Public tables and dumps. Their addresses are other people's: they are only ever looked up by
//! test runs, which send nothing.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io::Read,
    net::IpAddr,
    path::Path,
    process::Command,
};

use fastrand::Rng;
use flate2::read::GzDecoder;
use ipnet::IpNet;
use orbway_node::{Config, Node, control::Lookup, routing::Source};
use orbway_routes::{Prefix, RouteSet, Target};
use orbway_wire::NodeId;

use crate::{
    needs_data, needs_root,
    rig::{
        lab::{Lab, Run},
        reference::{Reference, addresses_around},
        stream::without_loss,
    },
};

const IPV4: &str = "prefixes/ris-as3333-20260511-ipv4.txt.gz";
const IPV6: &str = "prefixes/ris-as3333-20260511-ipv6.txt.gz";
const CHURN: &str = "prefixes/ris-as3333-20260511-ipv4-churn.txt.gz";
/// Ids that the lab does not use.
const GATEWAYS: std::ops::Range<u16> = 100..116;

fn unzip(path: &Path) -> String {
    let mut text = String::new();
    GzDecoder::new(File::open(path).unwrap()).read_to_string(&mut text).unwrap();
    text
}

fn with_gateways(text: &str, random: &mut Rng) -> Reference {
    Reference(text.lines().map(|line| (line.parse().unwrap(), random.u16(GATEWAYS))).collect())
}

/// The addresses around `count` of `prefixes`, but for the lab's own.
fn sample(prefixes: &[IpNet], count: usize, random: &mut Rng) -> Vec<IpAddr> {
    let lab: [IpNet; 2] = ["198.18.0.0/15", "2001:db8::/32"].map(|net| net.parse().unwrap());
    let around = |_| addresses_around(*random.choice(prefixes).unwrap(), random);
    (0..count)
        .flat_map(around)
        .filter(|address| !lab.iter().any(|net| net.contains(address)))
        .collect()
}

fn compare(results: Vec<Lookup>, reference: &Reference) {
    assert!(results.len() > 100_000);
    for Lookup { address, prefix, to, .. } in results {
        let expected = reference.lookup(address).map(|(prefix, to)| (prefix, to.to_string()));
        assert_eq!((prefix.map(Prefix::net), to), expected.unzip(), "{address}");
    }
}

#[test]
fn both_real_tables_load_under_traffic_and_answer_as_the_reference_does() {
    needs_root!();
    let v4 = needs_data!(IPV4);
    let v6 = needs_data!(IPV6);
    let lab = Lab::up("line");
    lab.node("gw-a", "destination add default --primary 2").ok();
    let text = unzip(&v4) + &unzip(&v6);
    let mut random = Rng::with_seed(1);
    let reference = with_gateways(&text, &mut random);
    lab.write(
        "table",
        reference.0.iter().map(|(prefix, to)| format!("{prefix},{to}\n")).collect::<String>(),
    );
    without_loss(&lab, || {
        let load = |path: &Path| {
            Run::of(lab.command("--node gw-a route load --to gw-b --json").arg(path)).json()
        };
        assert_eq!([load(&v4)["added"].take(), load(&v6)["added"].take()], [1_042_325, 246_175]);
        assert_eq!(lab.node("gw-a", "route load table --json").json()["changed"], 1_288_500);
        lab.orbway("lab node gw-a kill").ok();
        lab.orbway("lab node gw-a start").ok();
    });

    let prefixes: Vec<IpNet> = text.lines().map(|line| line.parse().unwrap()).collect();
    let addresses: String =
        sample(&prefixes, 30_000, &mut random).iter().map(|each| format!("{each}\n")).collect();
    let results = lab.pipe(addresses, "gw-a", "route get - --json").json()["results"].take();
    compare(serde_json::from_value(results).unwrap(), &reference);
}

/// The test is gw-a's daemon, and updates its routes as a routing protocol does.
#[test]
fn a_day_of_churn_loses_no_packet_and_ends_with_the_references_table() {
    needs_root!();
    let table = unzip(&needs_data!(IPV4));
    let churn = unzip(&needs_data!(CHURN));
    let lab = Lab::up("line");
    lab.node("gw-a", "destination add default --primary 2").ok();
    lab.orbway("lab node gw-a kill").ok();
    let mut random = Rng::with_seed(2);
    let mut reference = with_gateways(&table, &mut random);
    let target = |to| Target::Node(NodeId(to));
    // The day leaves the lab's addresses alone. These make it rewrite the nodes that they go through.
    let nearby =
        ["198.18.3.0/24", "198.18.0.0/22", "198.18.2.128/25", "198.18.0.0/17", "198.18.0.0/15"];
    let nearby: [Prefix; 5] = nearby.map(|prefix| prefix.parse().unwrap());
    // The neighbours are resolved before this daemon starts, as it follows no events.
    without_loss(&lab, || {});

    lab.inside("gw-a", || {
        let mut node =
            Node::start(Config::read(&lab.file("gw-a", "toml")).unwrap(), Default::default())
                .unwrap();
        let (routing, dataplane) = node.routing_mut();
        let routes =
            reference.0.iter().map(|(&prefix, &to)| (Prefix::covering(prefix), target(to)));
        routing
            .load(dataplane, Source::Bgp, &RouteSet::collect(routes).unwrap(), true, |_| Ok(()))
            .unwrap();
        let mut touched = Vec::new();
        without_loss(&lab, || {
            for (index, line) in churn.lines().enumerate() {
                let (kind, prefix) = line.split_once(' ').unwrap();
                let prefix = prefix.parse().unwrap();
                let to = (kind == "A").then(|| random.u16(GATEWAYS));
                routing
                    .set(dataplane, Source::Bgp, Prefix::covering(prefix), to.map(target))
                    .unwrap();
                match to {
                    Some(to) => reference.0.insert(prefix, to),
                    None => reference.0.remove(&prefix),
                };
                touched.push(prefix);
                if index % 10 == 0 {
                    let flap = random.bool().then_some(Target::Blackhole);
                    routing
                        .set(dataplane, Source::Bgp, random.choice(nearby).unwrap(), flap)
                        .unwrap();
                }
            }
        });
        assert_eq!(touched.len(), 1_393_421);
        touched.sort();
        touched.dedup();
        compare(node.get(&sample(&touched, 50_000, &mut random)).unwrap(), &reference);
    });
}

/// The prefixes that are left at the end of a dump, by the RIPE NCC's reader.
fn by_bgpdump(path: &Path) -> BTreeSet<String> {
    let mut peers = BTreeMap::<String, BTreeSet<String>>::new();
    for line in Run::of(Command::new("bgpdump").arg("-m").arg(path)).ok().lines() {
        let fields: Vec<&str> = line.split('|').collect();
        let prefixes = peers.entry(fields[3].into()).or_default();
        match fields[2] {
            "STATE" if fields[5] == "6" => prefixes.clear(),
            "STATE" => {}
            "W" => drop(prefixes.remove(fields[5])),
            _ => drop(prefixes.insert(fields[5].into())),
        }
    }
    peers
        .into_values()
        .flatten()
        .map(|prefix| prefix.parse::<IpNet>().unwrap().to_string())
        .collect()
}

#[test]
fn every_mrt_file_gives_the_prefixes_that_it_holds() {
    needs_root!();
    let files: Vec<_> =
        fs::read_dir(needs_data!("mrt")).unwrap().map(|file| file.unwrap().path()).collect();
    assert!(files.len() >= 7);
    let lab = Lab::up("line");
    for path in files {
        let bytes = fs::read(&path).unwrap();
        lab.pipe(&bytes, "gw-a", "route load - --to gw-b --replace").ok();
        let exported = lab.node("gw-a", "route export").ok();
        let loaded: BTreeSet<String> =
            exported.lines().skip(1).map(|line| line.replace(",gw-b", "")).collect();
        // These two have path ids under the plain subtypes, which bgpdump takes for prefixes.
        let expected = match path.file_name().unwrap().to_str().unwrap() {
            "bird_bgp" => ["172.17.0.0/24", "172.17.1.0/24", "172.17.2.0/24", "192.168.16.0/24"]
                .map(String::from)
                .into(),
            "bird6_bgp" => ["fd01:1::/64", "fd01:1:1::/64", "fd01:1:2::/64", "fd02:17::/64"]
                .map(String::from)
                .into(),
            _ => by_bgpdump(&path),
        };
        assert!(
            !loaded.is_empty() && loaded == expected,
            "{path:?}: {:?}",
            loaded.symmetric_difference(&expected)
        );
        lab.pipe(&bytes[..bytes.len() - 5], "gw-a", "route load - --to gw-b").fails(2, "truncated");
    }
}
