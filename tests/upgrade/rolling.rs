//! A running network, upgraded node by node under traffic.

use nix::sys::signal::Signal::{self, SIGKILL, SIGTERM};

use crate::{
    counters::counts,
    flow::{Flow, Order},
    network::{self, A, B, GATEWAYS, GROUND_PORT, Packing, SITES},
    rig::{lab::Lab, packet::FAMILIES},
    traffic::{Progress, Traffic},
    version::{
        Version::{New, Old},
        old_lab, old_scenario, stop,
    },
};

const GATEWAYS_FIRST: [&str; 6] = ["gw-a", "gw-b", "gw-c", "sat-1", "sat-2", "sat-3"];
const SATELLITES_FIRST: [&str; 6] = ["sat-3", "sat-2", "sat-1", "gw-c", "gw-b", "gw-a"];

/// Replaces a node's daemon, with traffic in between. No counter may go back.
fn upgrade_node(lab: &Lab, node: &str, signal: Signal, traffic: &Progress) {
    println!("upgrading {node}");
    let before = counts(lab, Old, node);
    assert!(!before.is_empty(), "no traffic crosses {node}");
    stop(lab, node, signal);
    traffic.await_cycle();
    New.start(lab, node);
    let after = counts(lab, New, node);
    for (name, before) in &before {
        let after = after.get(name).unwrap_or(&0);
        assert!(after >= before, "{node}: {name} fell from {before} to {after}");
    }
}

/// Each gateway must have counted all that its host has sent, under either version.
fn assert_all_counted(lab: &Lab, traffic: &Traffic) {
    for site in SITES {
        let flows = traffic.flows.iter().filter(|flow| flow.source == site);
        let sent: u64 = flows.map(|flow| flow.sent).sum();
        let counts = counts(lab, New, site.gateway);
        let counted = counts[&format!("port {GROUND_PORT} received packets")];
        assert!(counted >= sent, "{} counted {counted} of {sent} packets", site.gateway);
    }
}

fn upgrade_network(packing: Packing, xdp: &str) {
    for order in [GATEWAYS_FIRST, SATELLITES_FIRST] {
        for signal in [SIGTERM, SIGKILL] {
            println!("{order:?}, by {signal}");
            let lab = network::with_static_tables(packing, &format!("--xdp {xdp}"));
            network::await_hosts(&lab);
            let mut traffic = Traffic { flows: network::flows(&lab), order: Order::Any };
            traffic.check();
            for node in order {
                let upgrade = |progress: &Progress| upgrade_node(&lab, node, signal, progress);
                // The release packs and unpacks in the gateway's daemon.
                if packing == Packing::True && GATEWAYS.contains(&node) {
                    traffic.during_outage(node, upgrade);
                    traffic.check();
                } else {
                    traffic.during(upgrade);
                }
            }
            assert_all_counted(&lab, &traffic);
        }
    }
}

#[test]
fn nothing_is_lost_by_default() {
    upgrade_network(Packing::Unset, "native");
}

#[test]
fn nothing_is_lost_by_default_in_generic_xdp() {
    upgrade_network(Packing::Unset, "generic");
}

#[test]
fn nothing_is_lost_without_packing() {
    upgrade_network(Packing::False, "native");
}

#[test]
fn nothing_is_lost_without_packing_in_generic_xdp() {
    upgrade_network(Packing::False, "generic");
}

#[test]
fn with_packing_only_the_restarting_gateway_loses_packets() {
    upgrade_network(Packing::True, "native");
}

#[test]
fn with_packing_only_the_restarting_gateway_loses_packets_in_generic_xdp() {
    // Generic XDP reorders frames between CPUs, and the release loses the packets that span them.
    // The daemons inherit this thread's CPU.
    orbway_kernel::pin_to(orbway_kernel::usable_cpus().unwrap()[0]).unwrap();
    upgrade_network(Packing::True, "generic");
}

#[test]
fn nothing_is_lost_on_routes_paths_and_trees_that_protocols_built() {
    for (order, signal) in [(GATEWAYS_FIRST, SIGKILL), (SATELLITES_FIRST, SIGTERM)] {
        println!("{order:?}, by {signal}");
        let (lab, mut traffic) = network::with_protocols();
        for node in order {
            traffic.during(|progress| {
                upgrade_node(&lab, node, signal, progress);
                network::await_adjacencies(&lab);
            });
        }
        assert_all_counted(&lab, &traffic);
    }
}

#[test]
fn a_path_with_one_plus_one_protection_delivers_each_packet_once() {
    let lab = old_lab(&old_scenario("te-3"), "");
    let forward = "--fec 198.18.2.0/24 --fec 2001:db8:2::/64";
    let reverse = "--reverse-fec 198.18.1.0/24 --reverse-fec 2001:db8:1::/64";
    lab.node("sat-1", &format!("lsp add p --to sat-3 {forward} {reverse} --protect 1+1")).ok();
    let mut flows = Vec::new();
    for family in FAMILIES {
        lab.ping(A.host, B.address(family), "");
        flows.extend([Flow::unicast(&lab, A, B, family), Flow::unicast(&lab, B, A, family)]);
    }
    let mut traffic = Traffic { flows, order: Order::Any };
    for node in ["sat-1", "sat-2", "sat-3"] {
        traffic.during(|progress| {
            upgrade_node(&lab, node, SIGKILL, progress);
            network::await_adjacencies(&lab);
        });
    }
    assert!(lab.drops("sat-3")["duplicate"] > 0, "both routes carry the packets");
}
