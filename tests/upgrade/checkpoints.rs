//! What a daemon of the release leaves for the next one: journals, checkpoints and maps.
//!
//! A protocol would soon learn it all again, and so hide a file that was not read. Therefore a new
//! daemon starts here while its peers have none.

use std::{collections::BTreeMap, fs};

use nix::sys::signal::Signal::SIGKILL;
use serde_json::{Value, json};

use crate::{
    counters::counts,
    documents::assert_kept,
    flow::Order,
    network::{self, GATEWAYS, Packing, SATELLITES},
    rig::{
        eventually,
        lab::{Lab, column},
    },
    traffic::Traffic,
    version::{
        Version::{self, New, Old},
        detach, old_lab, old_scenario, stop,
    },
};

/// What OSPF, CR-LDP and multicast routing have given a node.
fn learned(lab: &Lab, version: Version, node: &str) -> Value {
    let trees = version.ask(lab, node, "multicast show")["trees"].take();
    let fields = ["group", "sender", "source", "session", "parent", "children", "local"];
    json!({
        "routes": version.ask(lab, node, "route list --source ospf,lsp")["routes"],
        "destinations": version.ask(lab, node, "destination list")["destinations"],
        "segments": version.ask(lab, node, "lsp segments")["segments"],
        "trees": fields.map(|field| column(&trees, field)),
    })
}

#[test]
fn routes_paths_and_trees_are_restored() {
    let (lab, mut traffic) = network::with_protocols();
    let nodes = [GATEWAYS, SATELLITES].concat();
    let before: BTreeMap<&str, Value> =
        nodes.iter().map(|&node| (node, learned(&lab, Old, node))).collect();
    let head = &before["gw-a"];
    for list in [&head["routes"], &head["destinations"], &head["segments"], &head["trees"][0]] {
        assert_ne!(*list, json!([]), "{head}");
    }
    for node in &nodes {
        stop(&lab, node, SIGKILL);
    }
    for node in nodes {
        New.start(&lab, node);
        let after = learned(&lab, New, node);
        stop(&lab, node, SIGKILL);
        assert_kept(node, &before[node], &after);
    }
    traffic.check();
}

#[test]
fn the_routes_of_bgp_4_and_bgp_s_are_restored() {
    let lab = old_lab(&old_scenario("bgp-s"), "");
    let routes = |version: Version| version.ask(&lab, "gw-a", "route list --source bgp,bgp-s");
    let mut before = Value::Null;
    eventually("both protocols have routes", &[true; 2], || {
        before = routes(Old);
        let sources = column(&before["routes"], "source");
        ["bgp", "bgp-s"].map(|source| sources.as_array().unwrap().contains(&json!(source)))
    });
    for node in ["gw-a", "gw-b", "gw-c", "rt-a"] {
        lab.orbway(&format!("lab node {node} kill")).ok();
    }
    New.start(&lab, "gw-a");
    assert_kept("the routes", &before, &routes(New));
}

#[test]
fn snmp_goes_on_counting_its_starts() {
    let satellite = r#"{ name = "sat-1", role = "satellite""#;
    let managed = format!(r#"{satellite}, snmp = {{ community = "public" }}"#);
    let lab = old_lab(&old_scenario("line").replace(satellite, &managed), "");
    let starts = || {
        let text = fs::read_to_string(lab.file("sat-1", "snmp")).unwrap();
        text.lines().last().unwrap().parse::<u32>().unwrap()
    };
    assert_eq!(starts(), 1);
    for (version, count) in [(Old, 2), (New, 3)] {
        stop(&lab, "sat-1", SIGKILL);
        version.start(&lab, "sat-1");
        assert_eq!(starts(), count);
    }
}

#[test]
fn every_count_in_the_maps_is_taken_over() {
    let lab = network::with_static_tables(Packing::Unset, "");
    network::await_hosts(&lab);
    Traffic { flows: network::flows(&lab), order: Order::Any }.check();
    lab.node("gw-a", "route add 198.18.9.0/24 --blackhole").ok();
    lab.node("gw-a", "route add 198.18.10.0/24 --label 77 --port 2").ok();
    for (address, node, reason) in
        [("198.18.9.1", "gw-a", "blackhole"), ("198.18.10.1", "sat-1", "unknown_label")]
    {
        lab.exec("host-a", &format!("ping -n -c 1 -W 0.01 {address}"));
        eventually("the drop is counted", &Some(1), || lab.drops(node).get(reason).copied());
    }
    // The hosts' kernels would go on sending packets of their own.
    for site in network::SITES {
        lab.orbway(&format!("lab link {} {} down", site.host, site.gateway)).ok();
    }

    for node in [GATEWAYS, SATELLITES].concat() {
        let read = |version: Version| {
            let mut counts = counts(&lab, version, node);
            // A gateway's own kernel still does.
            counts.retain(|name, _| !name.starts_with("port 0 "));
            counts
        };
        let before = read(Old);
        assert!(!before.is_empty(), "no traffic has crossed {node}");
        stop(&lab, node, SIGKILL);
        New.start(&lab, node);
        assert_eq!(read(New), before, "{node}");
    }
}

#[test]
fn detach_undoes_what_the_release_did_to_the_machine() {
    let lab = old_lab(&old_scenario("line"), "--xdp generic");
    let machine = || {
        let commands = ["ip link", "ip rule", "ip route", "sysctl -a --pattern port..*forwarding"];
        commands.map(|command| lab.exec("gw-a", command).ok())
    };
    detach(&lab, "gw-a");
    lab.exec("gw-a", "sysctl net.ipv4.ip_forward=0").ok();
    let before = machine();
    // With the release's programs still attached, and with this tree's in their place.
    for is_upgraded in [false, true] {
        Old.start(&lab, "gw-a");
        stop(&lab, "gw-a", SIGKILL);
        if is_upgraded {
            New.start(&lab, "gw-a");
        }
        assert_ne!(machine(), before);
        New.run(&lab, "--node gw-a detach").ok();
        assert_eq!(machine(), before);
    }
}
