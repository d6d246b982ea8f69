//! Signalled paths, on the benches of Zhou et al.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::{
    needs_root,
    rig::{
        eventually,
        lab::{Lab, column, tshark},
        packet::{FAMILIES, host},
        stream::{receive, socket, without_loss},
    },
};

/// The prefixes of both hosts.
pub const FECS: &str = "--fec 198.18.2.0/24 --fec 2001:db8:2::/64 --reverse-fec 198.18.1.0/24 --reverse-fec 2001:db8:1::/64";

/// The ports that a route leaves its nodes by, forward and in reverse.
pub fn ports(route: &Value) -> Value {
    json!(["forward", "reverse"].map(|way| column(&route[way], "out_port")))
}

/// Those of the routes that carry the path `p`.
pub fn active(lab: &Lab) -> Value {
    let path = lab.node("sat-1", "lsp show p --json").json();
    path["routes"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|route| route["active"] == true)
        .map(ports)
        .collect()
}

fn available(lab: &Lab, node: &str) -> Value {
    let mut ports = lab.node(node, "show ports --json").json()["ports"].take();
    ports.as_array_mut().unwrap().retain(|port| port["kind"] == "satellite");
    column(&ports, "available_mbps")
}

fn await_nothing_held(lab: &Lab) {
    for node in ["sat-1", "sat-2", "sat-3"] {
        eventually("no path is left", &json!({"segments": []}), || {
            lab.node(node, "lsp segments --json").json()
        });
        assert!(available(lab, node).as_array().unwrap().iter().all(|mbps| mbps == 5000.0));
    }
}

fn ping_through_path(lab: &Lab) {
    let carried = || lab.counters("sat-1")["paths"][0]["packets"].as_u64().unwrap_or(0);
    let before = carried();
    for family in FAMILIES {
        lab.ping("host-a", host(family, 2, 2), "");
    }
    assert!(carried() >= before + 6);
}

#[test]
fn te_3_gives_tables_5_and_6_and_accounts_for_bandwidth() {
    needs_root!();
    let lab = Lab::up("te-3");
    let add =
        format!("lsp add p --to 198.18.2.2 {FECS} --bandwidth 100 --reverse-bandwidth 200 --json");
    assert_eq!(ports(&lab.node("sat-1", &add).json()["routes"][0]), json!([[3, 1], [1, 3]]));
    assert_eq!(available(&lab, "sat-1"), json!([4900.0, 5000.0]));
    assert_eq!(available(&lab, "sat-2"), json!([4900.0, 5000.0, 4800.0, 5000.0]));
    assert_eq!(available(&lab, "sat-3"), json!([4800.0, 5000.0]));
    ping_through_path(&lab);

    lab.orbway("lab link sat-2 sat-1 down --one-way --port 3").ok();
    for (node, states) in [
        ("sat-1", json!(["UNI_DIRECTION_SEND", "FULL"])),
        ("sat-2", json!(["FULL", "FULL", "UNI_DIRECTION_RECEIVE", "FULL"])),
    ] {
        eventually("the link is one-way", &states, || {
            column(&lab.node(node, "ospf neighbors --json").json()["neighbors"], "state")
        });
    }
    lab.node("sat-1", "lsp del p").ok();
    await_nothing_held(&lab);
    eventually("CSPF uses it", &json!([[3, 1], [1, 4]]), || {
        ports(&lab.node("sat-1", "lsp path --to sat-3 --json").json())
    });
    assert_eq!(ports(&lab.node("sat-1", &add).json()["routes"][0]), json!([[3, 1], [1, 4]]));
    ping_through_path(&lab);

    lab.orbway("lab link sat-2 sat-1 up").ok();
    eventually("it recovers", &json!(["FULL", "FULL"]), || {
        column(&lab.node("sat-1", "ospf neighbors --json").json()["neighbors"], "state")
    });
    ping_through_path(&lab);
}

#[test]
fn te_16_gives_tables_1_to_3() {
    needs_root!();
    let lab = Lab::up("te-16");
    let path = |command: &str| {
        ports(&lab.node("sat-1", &format!("{command} path --to sat-3 --json")).json())
    };
    assert_eq!(path("ospf"), json!([[4, 6, 4], [2, 2, 2]]));
    assert_eq!(path("lsp"), json!([[3, 5, 3], [1, 1, 1]]));
    lab.orbway("lab link sat-4 sat-1 down --one-way --port 1").ok();
    eventually("the way back changes", &json!([[3, 5, 3], [1, 1, 2]]), || path("lsp"));
    lab.node("sat-1", "--remote sat-3 lsp add p --to sat-1 --protect 1:n").ok();
    assert_eq!(lab.node("sat-3", "lsp list --json").json()["paths"][0]["state"], "up");
}

#[test]
fn refusals_name_their_cause_and_tshark_reads_every_message() {
    needs_root!();
    let lab = Lab::up("te-3");
    let lsp = |arguments: &str| lab.node("sat-1", &format!("lsp {arguments}"));
    lsp("add p --to sat-3 --reverse-bandwidth 5001").fails(1, "reverse bandwidth of 5001 Mbit/s");
    lsp("add p --to sat-2 --fec 10.0.0.0/8").fails(1, "sat-2 routes no IP");
    lsp("add p --to 10.1.1.1").fails(1, "no other node is known to have 10.1.1.1");
    lsp("add p --to sat-1").fails(2, "is this node");
    lsp("add p --to sat-3 --max-delay -1").fails(2, "not a number from 0");
    lsp("del p").fails(1, "no path `p`");
    await_nothing_held(&lab);

    lsp(&format!("add weak --to sat-3 {FECS} --bandwidth 4000 --priority 7 --protect 1:1")).ok();
    lsp("add p --to sat-3 --fec 198.18.2.0/24").fails(1, "enters the path `weak` already");
    lsp("add p --to sat-3 --bandwidth 2000 --priority 0").ok();
    eventually("the weak path gives way", &json!(["up", "degraded"]), || {
        column(&lsp("list --json").json()["paths"], "state")
    });
    lsp("del p").ok();
    lsp("del weak").ok();
    await_nothing_held(&lab);

    let mut ospf = BTreeSet::new();
    let mut ldp = BTreeSet::new();
    for node in ["sat-1", "sat-2", "sat-3"] {
        lab.node(node, "ospf capture -w messages.pcap").ok();
        let filter = "_ws.malformed || _ws.expert.severity >= error || !(ospf || ldp)";
        assert_eq!(tshark(&lab.path("messages.pcap"), filter, "_ws.expert"), [""; 0]);
        for line in tshark(&lab.path("messages.pcap"), "ip", "ospf.msg ldp.msg.type") {
            let (packet, messages) = line.split_once('\t').unwrap();
            ospf.extend(packet.parse::<u8>());
            ldp.extend(messages.split_terminator(',').map(String::from));
        }
    }
    assert_eq!(ospf, (1..=5).collect());
    assert!(
        ["0x0001", "0x0400", "0x0401", "0x0402", "0x0403"].iter().all(|&kind| ldp.contains(kind)),
        "{ldp:?}"
    );
}

#[test]
fn a_path_is_policed_and_its_frames_have_their_packets_class() {
    needs_root!();
    // The policer counts frames, so each packet is to have one.
    let scenario = include_str!("../../netns/scenarios/te-3.toml");
    let lab = Lab::from_scenario(&format!("network.packing = false\n{scenario}"), "");
    lab.node("sat-1", &format!("lsp add p --to sat-3 {FECS} --bandwidth 0.001")).ok();
    let [from, to] = [("host-a", 1), ("host-b", 2)]
        .map(|(name, net)| socket(&lab, name, (host(FAMILIES[0], net, 2), 0)));
    lab.ping("host-b", host(FAMILIES[0], 2, 1), "");
    lab.ping("host-a", host(FAMILIES[0], 1, 1), "");
    socket2::SockRef::from(&from).set_tos_v4(46 << 2).unwrap();
    let capture = lab.capture("sat-1 sat-2", 1, || {
        for number in 0..50_u64 {
            let _ = from.send_to(&number.to_be_bytes(), to.local_addr().unwrap());
        }
    });
    assert_eq!(receive(&to), 0);
    // One frame and a burst of sixteen pass. At this rate the next may follow in twelve seconds.
    eventually("the rest is dropped", &Some(33), || lab.drops("sat-1").get("policed").copied());
    assert_eq!(
        &tshark(&capture, "eth", "data")[0][14..16],
        "a0",
        "expedited forwarding is class 5"
    );
}

#[test]
fn one_plus_one_loses_nothing_in_a_cut_and_one_to_one_switches() {
    needs_root!();
    let lab = Lab::up("te-3");
    lab.node("sat-1", &format!("lsp add p --to sat-3 {FECS} --protect 1+1")).ok();
    let first = json!([[3, 1], [1, 3]]);
    let second = json!([[4, 2], [2, 4]]);
    assert_eq!(active(&lab), json!([first, second]));
    without_loss(&lab, || {
        lab.orbway("lab link sat-2 sat-3 down --port 1").ok();
        eventually("one route is left", &json!([second]), || active(&lab));
        lab.orbway("lab link sat-2 sat-3 up").ok();
        eventually("both work again", &2, || active(&lab).as_array().unwrap().len());
    });
    assert!(lab.drops("sat-3")["duplicate"] > 0);
    lab.node("sat-1", "lsp del p").ok();

    let path =
        lab.node("sat-1", &format!("lsp add p --to sat-3 {FECS} --protect 1:1 --json")).json();
    assert_eq!(column(&path["routes"], "active"), json!([true, false]));
    lab.orbway(&format!(
        "lab link sat-1 sat-2 down --port {}",
        path["routes"][0]["forward"][0]["out_port"]
    ))
    .ok();
    eventually("the standby takes over", &json!([ports(&path["routes"][1])]), || active(&lab));
    ping_through_path(&lab);
}

#[test]
fn restarted_daemons_keep_their_paths() {
    needs_root!();
    let lab = Lab::up("te-3");
    lab.node(
        "sat-1",
        &format!("lsp add p --to sat-3 {FECS} --bandwidth 4000 --reverse-bandwidth 4000"),
    )
    .ok();
    let held = || {
        ["sat-1", "sat-2", "sat-3"]
            .map(|node| (lab.node(node, "lsp segments --json").json(), available(&lab, node)))
    };
    let before = held();
    without_loss(&lab, || {
        for node in ["sat-2", "sat-1", "sat-3"] {
            lab.orbway(&format!("lab node {node} kill")).ok();
            lab.orbway(&format!("lab node {node} start")).ok();
        }
        eventually("OSPF is back", &Some(0), || lab.node("sat-1", "lsp path --to sat-3").status);
    });
    assert_eq!(held(), before);
    lab.node("sat-1", "lsp del p").ok();
    await_nothing_held(&lab);
}
