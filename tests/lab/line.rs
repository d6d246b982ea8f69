//! Real traffic across satellite paths.

use std::{collections::BTreeSet, process::Stdio};

use orbway_wire::ip::Family;

use crate::{
    needs_root,
    rig::{
        eventually,
        lab::{Background, Lab},
        packet::*,
        stream::{receive, socket},
    },
};

const FORWARDERS: [&str; 5] = ["gw-a", "sat-1", "sat-2", "sat-3", "gw-b"];

fn carries_ping_and_tcp(flags: &str, mode: &str) {
    const OCTETS: u64 = 4 << 20;
    needs_root!();
    let lab = Lab::up(&format!("line --xdp {mode} {flags}"));
    for family in FAMILIES {
        let far = host(family, 2, 2);
        assert!(lab.ping("host-a", far, "").contains("ttl=62"), "each gateway is one hop");
        lab.ping("host-a", far, ["-M do -s 1472", "-M do -s 1452"][family as usize]);
        for (port, direction) in [(5201, ""), (5202, "--reverse")] {
            let _server = lab.spawn("host-b", &format!("iperf3 --server --port {port}"));
            lab.await_listener("host-b", port);
            let client = format!(
                "timeout 120 iperf3 -c {far} -p {port} --bytes {OCTETS} --window 256K --json {direction}"
            );
            let report = lab.exec("host-a", &client).json();
            // iperf3 stops counting when the sender's last buffer is written.
            assert!(
                report["end"]["sum_received"]["bytes"].as_u64().unwrap() > OCTETS / 2,
                "{report}"
            );
        }
    }
    for name in FORWARDERS {
        assert_eq!(lab.node(name, "show ports --json").json()["ports"][0]["xdp"], mode);
        assert!(lab.sent(name, 1).min(lab.sent(name, 2)) > OCTETS / 1500, "{name}: not by XDP");
        assert_eq!(lab.drops(name), [].into(), "{name}");
    }
}

#[test]
fn fixed_native() {
    carries_ping_and_tcp("--framing fixed", "native");
}

#[test]
fn fixed_generic() {
    carries_ping_and_tcp("--framing fixed", "generic");
}

#[test]
fn short_native() {
    carries_ping_and_tcp("--framing short", "native");
}

#[test]
fn short_generic() {
    carries_ping_and_tcp("--framing short", "generic");
}

#[test]
fn by_labels() {
    carries_ping_and_tcp("--routing label", "native");
}

/// Table 5 of Zhou et al. tshark reads the captures of its two links.
#[test]
fn the_papers_labels_are_on_the_wire() {
    needs_root!();
    let scenario = r#"
        routing = "manual"
        node = [
            { name = "host-a", role = "host" },
            { name = "sat-1", role = "satellite" },
            { name = "sat-2", role = "satellite" },
            { name = "sat-3", role = "satellite" },
            { name = "host-b", role = "host" },
        ]
        link = [
            { a = "host-a", b = "sat-1" },
            { a = "sat-1", a_port = 3, b = "sat-2", b_port = 3 },
            { a = "sat-2", a_port = 1, b = "sat-3", b_port = 1 },
            { a = "sat-3", b = "host-b" },
        ]"#;
    let lab = Lab::from_scenario(scenario, "");
    lab.node("sat-1", "route add 2001:db8:2::/64 --label 0x00D2 --port 3").ok();
    lab.node("sat-2", "label add 0x00D2 --out 0xFFFF --port 1").ok();
    lab.node("sat-3", "route add 2001:db8:1::/64 --label 0x0054 --port 1").ok();
    lab.node("sat-2", "label add 0x0054 --out 0xFFFF --port 3").ok();
    let far = host(Family::V6, 2, 2);
    lab.ping("host-a", far, "");

    let ping = lab
        .command(&format!("lab exec host-a -- ping -i 0.02 -w 120 {far}"))
        .stdout(Stdio::null())
        .spawn();
    let _ping = Background(ping.unwrap());
    // The spacecraft ids are the nodes'.
    for (tap, expected) in
        [("sat-1 sat-2", [(1, 0x00D2), (2, 0xFFFF)]), ("sat-2 sat-3", [(2, 0xFFFF), (3, 0x0054)])]
    {
        lab.orbway(&format!(
            "lab capture {tap} -w link.pcapng --data-only --count 12 --duration 60"
        ))
        .ok();
        let capture = lab
            .exec("host-a", "tshark -n -r link.pcapng -Y eth.type==0x88b5 -T fields -e data")
            .ok();
        let mut seen = BTreeSet::new();
        for hex in capture.lines() {
            let octets = (0..hex.len())
                .step_by(2)
                .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
            let frame: Bytes = [0; AOS].into_iter().chain(octets).collect();
            assert_eq!(
                (frame.len(), frame[KIND], frame[DATA_FIELD + 6]),
                (AOS + FRAME_LENGTH, LABEL, 0x57)
            );
            seen.insert((frame.number(AOS) >> 6 & 0xFF, frame.number(SELECTOR)));
        }
        assert_eq!(seen, expected.into(), "{tap}");
    }
}

#[test]
fn a_gateway_with_two_uplinks_takes_the_other_when_one_goes_down() {
    needs_root!();
    let scenario = r#"
        node = [
            { name = "host-a", role = "host" }, { name = "gw-a", role = "gateway" },
            { name = "north", role = "satellite" }, { name = "south", role = "satellite" },
            { name = "gw-b", role = "gateway" }, { name = "host-b", role = "host" },
        ]
        link = [
            { a = "host-a", b = "gw-a" }, { a = "gw-b", b = "host-b" },
            { a = "gw-a", b = "north" }, { a = "gw-a", b = "south" },
            { a = "north", b = "gw-b" }, { a = "south", b = "gw-b" },
        ]"#;
    let lab = Lab::from_scenario(scenario, "");
    // There by the north and back by the south.
    lab.node("gw-a", "destination add gw-b --primary 2 --secondary 3").ok();
    lab.node("gw-b", "destination add gw-a --primary 3 --secondary 2").ok();
    let ping = || FAMILIES.map(|family| lab.ping("host-a", host(family, 2, 2), ""));
    ping();
    assert_eq!((lab.sent("north", 1), lab.sent("south", 2)), (0, 0));

    lab.exec("north", "ip link set port1 down").ok();
    let state = || lab.node("gw-a", "show ports --json").json()["ports"][1]["state"].take();
    eventually("the port's state", &"down".into(), state);
    ping();
    assert!(lab.sent("south", 2) >= 6);
}

#[test]
fn cuts_and_failures_are_silent_and_can_be_undone() {
    needs_root!();
    let lab = Lab::up("line --oam-interval-ms 0");
    let [a, b] = [("host-a", 1), ("host-b", 2)]
        .map(|(name, net)| socket(&lab, name, (host(Family::V4, net, 2), 0)));
    let send = |from: &std::net::UdpSocket, to: &std::net::UdpSocket, number: u64| {
        from.send_to(&number.to_be_bytes(), to.local_addr().unwrap()).unwrap();
    };
    let await_cut = |from, to| {
        eventually("a frame is cut", &1.into(), || lab.link(from, to)["frames"]["cut"].take())
    };
    lab.ping("host-a", host(Family::V4, 2, 2), "");

    lab.orbway("lab link sat-1 sat-2 down --one-way").ok();
    send(&a, &b, 1);
    await_cut("sat-1", "sat-2");
    send(&b, &a, 2);
    assert_eq!(receive(&a), 2);
    assert_eq!(lab.node("sat-2", "show ports --json").json()["ports"][0]["state"], "up");

    lab.orbway("lab link sat-1 sat-2 down --port 2").ok();
    send(&b, &a, 3);
    await_cut("sat-2", "sat-1");
    lab.orbway("lab link sat-1 sat-2 down --port 1").fails(2, "no link to sat-2 on port 1");
    lab.orbway("lab link sat-2 sat-1 up").ok();

    assert_eq!(lab.orbway("lab node sat-3 fail --json").json()["nodes"][0]["state"], "failed");
    send(&a, &b, 4);
    await_cut("sat-2", "sat-3");
    lab.orbway("lab node sat-3 start").ok();

    send(&a, &b, 5);
    send(&b, &a, 6);
    assert_eq!((receive(&b), receive(&a)), (5, 6));
}
