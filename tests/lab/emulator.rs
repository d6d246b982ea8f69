//! Links with delay, rate, loss and errors; scripted faults; and what `trace` says of them.
//!
//! A busy machine makes frames late but never early, so only lower bounds of time are asserted.

use std::time::{Duration, Instant};

use orbway_wire::ip::Family;
use serde_json::json;

use crate::{
    needs_root,
    rig::{
        eventually,
        lab::Lab,
        packet::host,
        stream::{receive, socket},
    },
};

const LINE: &str = include_str!("../../netns/scenarios/line.toml");

#[test]
fn a_link_takes_each_condition_while_it_runs() {
    const COUNT: u64 = 40;
    needs_root!();
    // Each datagram is a frame, and the ports leave all dropping to the links.
    let lab = Lab::from_scenario(
        &format!("network.packing = false\nclasses.queue_ms = 10000\n{LINE}"),
        "--oam-interval-ms 0",
    );
    let [a, b] = [("host-a", 1), ("host-b", 2)]
        .map(|(name, net)| socket(&lab, name, (host(Family::V4, net, 2), 0)));
    lab.ping("host-a", host(Family::V4, 2, 2), "");
    let send = |numbers: std::ops::Range<u64>| {
        for number in numbers {
            a.send_to(&number.to_be_bytes(), b.local_addr().unwrap()).unwrap();
        }
    };
    let set = |link: &str, flags: &str| lab.orbway(&format!("lab link {link} {flags}")).ok();
    let frames = |kind: &str| lab.link("sat-1", "sat-2")["frames"][kind].as_u64().unwrap();

    // 40 frames of 1,582 octets take half a second at 1 Mbit/s.
    for (link, flags, least) in [
        ("sat-1 sat-2", "--delay-ms 150", 150),
        ("gw-b host-b", "--delay-ms 80", 80),
        ("sat-1 sat-2", "--bandwidth-mbps 1", 500),
    ] {
        set(link, &format!("set {flags}"));
        let start = Instant::now();
        send(0..COUNT);
        assert!((0..COUNT).all(|number| receive(&b) == number), "in order");
        assert!(start.elapsed() >= Duration::from_millis(least), "{flags}");
        set(link, "reset");
    }

    set("sat-1 sat-2", "set --bandwidth-mbps 0.001 --one-way");
    assert_eq!(lab.node("sat-1", "show ports --json").json()["ports"][1]["available_mbps"], 0.001);
    assert_eq!(lab.link("sat-2", "sat-1")["bandwidth_mbps"], json!(null));
    set("sat-1 sat-2", "reset");
    set("sat-1 sat-2", "set --loss-percent 50");
    let before = lab.sent("sat-2", 2);
    send(0..200);
    eventually("each is lost or passed on", &200, || {
        frames("lost") + lab.sent("sat-2", 2) - before
    });
    assert!((50..150).contains(&frames("lost")));
    set("sat-1 sat-2", "set --loss-percent 0 --bit-error-rate 0.01");
    send(0..COUNT);
    eventually("each is damaged", &COUNT, || frames("damaged"));
    set("sat-1 sat-2", "set --bit-error-rate 0 --bandwidth-mbps 0.4");
    eventually("the queue is bounded", &true, || {
        send(0..200);
        frames("queue_full") >= 200 - 130
    });
}

#[test]
fn events_happen_at_their_times_and_trace_names_each_fault() {
    needs_root!();
    let events = r#"
        clock = { paused = true }
        event = [
            { at_s = 10, link = ["sat-1", "sat-2"], action = "set", delay_ms = 20 },
            { at_s = 20, link = ["sat-1", "sat-2"], action = "down", one_way = true },
            { at_s = 30, link = ["sat-1", "sat-2"], action = "up" },
            { at_s = 30, node = "sat-3", action = "fail" },
            { at_s = 40, node = "sat-3", action = "start" },
        ]"#;
    let lab = Lab::from_scenario(
        &format!("{events}\n{}", orbway_lab::BUILT_IN[0].1),
        "--oam-interval-ms 0",
    );
    let advance = || lab.orbway("lab clock advance 10 --json").json()["time_s"].take();
    let trace = || lab.orbway("trace host-a host-b --json");
    assert_eq!(trace().json()["expected_ms"], 0.0);
    assert_eq!(advance(), 10.0);
    let report = trace().json();
    assert_eq!(
        json!(["from", "port", "to", "expected_ms"].map(|key| &report["hops"][2][key])),
        json!(["sat-1", 2, "sat-2", 20.0])
    );
    assert!(report["measured_ms"].as_f64().unwrap() >= 20.0);
    advance();
    trace().fails(1, "the link from sat-1 to sat-2 is cut");
    assert_eq!(lab.trace("host-b 2001:db8:1::2").len(), 7);
    advance();
    trace().fails(1, "sat-3 has failed");

    lab.orbway("lab clock scale 100").ok();
    lab.orbway("lab clock resume").ok();
    let state = || lab.orbway("lab status --json").json()["nodes"][4]["state"].take();
    eventually("the last event", &json!("up"), state);
    assert_eq!(lab.trace("gw-a gw-b"), ["gw-a", "sat-1", "sat-2", "sat-3", "gw-b"]);
    lab.node("sat-2", "destination del gw-b").ok();
    trace().fails(1, "sat-2 did not forward it: unknown_destination");
    lab.node("gw-a", "route del 198.18.2.0/24").ok();
    trace().fails(1, "gw-a did not forward it: no_route");
    lab.orbway("trace host-a sat-1").fails(2, "has no IP address");
    lab.orbway("trace host-a 192.0.2.1").fails(2, "no node of the lab has");
}

#[test]
fn continuity_checks_find_a_silent_cut_at_both_ends() {
    needs_root!();
    let lab = Lab::up("line");
    lab.orbway("lab link sat-1 sat-2 down --one-way").ok();
    assert_eq!(lab.await_port("sat-1", 2, "down")["reason"], "not heard");
    eventually("the far end", &json!("hears nothing"), || {
        lab.await_port("sat-2", 1, "down")["reason"].take()
    });
    lab.orbway("trace host-a host-b").fails(1, "its port 2 to sat-2 is down");
    assert!(lab.exec("sat-1", "ip link show port2").ok().contains("LOWER_UP"));
    lab.orbway("lab link sat-1 sat-2 up").ok();
    assert_eq!(lab.trace("host-a host-b").len(), 7);
}
