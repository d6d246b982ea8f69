//! Managing satellites that have no IP address, over the frames themselves.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use serde_json::{Value, json};

use crate::{
    needs_root,
    rig::{
        lab::Lab,
        packet::{FAMILIES, host},
        stream::socket,
    },
};

#[test]
fn a_gateway_builds_a_label_path_on_empty_satellites_under_loss() {
    needs_root!();
    let lab = Lab::up("line --routing manual --fecf --oam-interval-ms 0");
    let links = ["gw-a sat-1", "sat-1 sat-2", "sat-2 sat-3", "sat-3 gw-b"];
    for link in links.iter() {
        lab.orbway(&format!("lab link {link} set --loss-percent 10")).ok();
    }
    let remote =
        |node: &str, command: &str| lab.node("gw-a", &format!("--remote {node} {command}"));
    for (node, [forth, back]) in
        [("sat-1", [21, 0xFFFF]), ("sat-2", [22, 30]), ("sat-3", [0xFFFF, 31])]
    {
        let number: u16 = node[4..].parse().unwrap();
        remote(node, &format!("label add {} --out {forth} --port 2", 19 + number)).ok();
        remote(node, &format!("label add {} --out {back} --port 1", 29 + number)).ok();
        assert_eq!(
            remote(node, "label list --json").json(),
            lab.node(node, "label list --json").json()
        );
    }
    lab.node("gw-a", "route add 198.18.2.0/24 --label 20 --port 2").ok();
    remote("gw-b", "route add 198.18.1.0/24 --label 32 --port 1").ok();
    remote("sat-2", "label add 40 --out 41 --port 9").fails(2, "no satellite port 9");
    for link in links.iter() {
        lab.orbway(&format!("lab link {link} reset")).ok();
    }
    lab.ping("host-a", host(FAMILIES[0], 2, 2), "");
    assert_eq!(
        remote("sat-2", "show counters --json").json()["labels"][0]["operation"],
        json!("swap")
    );
}

#[test]
fn segments_ride_in_data_frames_when_there_are_some() {
    needs_root!();
    let lab = Lab::up("line --fecf --oam-interval-ms 0");
    let [a, b] = [("host-a", 1), ("host-b", 2)]
        .map(|(name, net)| socket(&lab, name, (host(FAMILIES[0], net, 2), 0)));
    lab.ping("host-a", b.local_addr().unwrap().ip(), "");
    let riders = || {
        let counts: Value = lab.counters("sat-1")["dcn"].take();
        counts["segments_sent"]
            .as_u64()
            .unwrap()
            .saturating_sub(counts["frames_made"].as_u64().unwrap())
    };
    let is_over = AtomicBool::new(false);
    let has_riders = thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..200_000).take_while(|_| !is_over.load(Relaxed)) {
                for _ in 0..4 {
                    _ = a.send_to(&[0], b.local_addr().unwrap()).unwrap();
                }
                thread::sleep(Duration::from_micros(100));
            }
        });
        let asks = || lab.node("gw-a", "--remote sat-3 show status").status == Some(0);
        let has_riders = (0..100).any(|_| asks() && riders() >= 20);
        is_over.store(true, Relaxed);
        has_riders
    });
    assert!(has_riders);
    assert_eq!(lab.drops("gw-b").get("bad_fecf"), None);
}
