//! Old and new nodes in one network.
//!
//! `gw-b` stays old while `gw-a` and `gw-c` are new. So flows go from old to new, from new to old
//! and from new to new, and one group has a member of each version.

use std::fs;

use orbway_wire::ip::Family;

use crate::{
    counters::counts,
    flow::{Flow, Order, Site, Size},
    network::{self, A, B, C, GATEWAYS, Packing, SATELLITES, UPLINK},
    rig::{eventually, lab::Lab},
    traffic::Traffic,
    version::{
        Version::{self, New, Old},
        detach,
    },
};

/// Whether the nodes have a DCN and continuity checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Control {
    On,
    Off,
}

/// Starts nodes afresh in `version`.
fn install(lab: &Lab, nodes: &[&str], version: Version, control: Control) {
    for node in nodes {
        detach(lab, node);
        if control == Control::Off {
            remove_control(lab, node);
        }
        version.start(lab, node);
        let has_dcn = !version.ask(lab, node, "show counters")["dcn"].is_null();
        assert_eq!(has_dcn, control == Control::On, "whether {node} has a DCN");
    }
}

/// A scenario cannot turn the DCN off, so this takes the tables out of a node's file.
fn remove_control(lab: &Lab, node: &str) {
    let file = lab.file(node, "toml");
    let text = fs::read_to_string(&file).unwrap();
    let is_control = |table: &str| table.starts_with("[dcn]") || table.starts_with("[oam]");
    let kept: Vec<&str> = text.split("\n\n").filter(|table| !is_control(table)).collect();
    fs::write(&file, kept.join("\n\n")).unwrap();
}

fn await_links(lab: &Lab) {
    for node in GATEWAYS.into_iter().chain(SATELLITES) {
        eventually(&format!("the ports of {node} are up"), &true, || {
            let ports = lab.node(node, "show ports --json").json();
            let mut ports = ports["ports"].as_array().unwrap().iter();
            ports.all(|port| port["state"] == "up" && port["reason"].is_null())
        });
    }
    network::await_hosts(lab);
}

/// Whether a gateway of `version` puts a burst of small packets in fewer frames than packets.
fn packs(lab: &Lab, version: Version, from: Site, to: Site) -> bool {
    const PACKETS: usize = 60;
    let frames = || {
        let counts = counts(lab, version, from.gateway);
        counts[&format!("port {UPLINK} sent packets")]
    };
    let mut flow = Flow::unicast(lab, from, to, Family::V4);
    let before = frames();
    flow.send_batch(Size::Small, PACKETS);
    flow.receive(Order::AsSent);
    frames() - before < PACKETS as u64
}

fn run_side_by_side(packing: Packing, flags: &str) {
    for control in [Control::On, Control::Off] {
        let lab = network::with_static_tables(packing, flags);
        install(&lab, &["gw-a", "gw-c"], New, control);
        if control == Control::Off {
            install(&lab, &["gw-b"], Old, control);
        }
        let mut traffic = Traffic { flows: network::flows(&lab), order: Order::AsSent };
        for satellites in [Old, New] {
            println!("control {control:?}, satellites {satellites:?}");
            install(&lab, &SATELLITES, satellites, control);
            await_links(&lab);
            traffic.check();

            let is_packed = packing == Packing::True;
            assert_eq!(packs(&lab, New, A, B), is_packed, "whether new packs for old");
            assert_eq!(packs(&lab, Old, B, A), is_packed, "whether old packs for new");
            if packing == Packing::Unset && satellites == Old {
                eventually("new packs for new", &true, || packs(&lab, New, A, C));
            }
            if control == Control::On {
                let status = New.ask(&lab, "gw-a", "--remote gw-b show status");
                assert_eq!(status["name"], "gw-b", "new manages old over the DCN");
                let status = Old.ask(&lab, "gw-b", "--remote gw-a show status");
                assert_eq!(status["name"], "gw-a", "old manages new over the DCN");
            }
        }
    }
}

#[test]
fn all_arrives_in_order_by_default() {
    run_side_by_side(Packing::Unset, "");
}

#[test]
fn all_arrives_in_order_by_default_with_a_fecf() {
    run_side_by_side(Packing::Unset, "--fecf");
}

#[test]
fn all_arrives_in_order_without_packing() {
    run_side_by_side(Packing::False, "");
}

#[test]
fn all_arrives_in_order_without_packing_with_a_fecf() {
    run_side_by_side(Packing::False, "--fecf");
}

#[test]
fn all_arrives_in_order_with_packing() {
    run_side_by_side(Packing::True, "");
}

#[test]
fn all_arrives_in_order_with_packing_and_a_fecf() {
    run_side_by_side(Packing::True, "--fecf");
}
