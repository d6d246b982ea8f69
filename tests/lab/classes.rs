//! A path with a reservation beside more best effort than its link can carry.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use serde_json::json;

use crate::{
    needs_root,
    rig::{
        eventually,
        lab::{Lab, column},
        packet::{FAMILIES, host},
        stream::{receive, socket},
    },
};

const LINE: &str = include_str!("../../netns/scenarios/line.toml");

#[test]
fn a_reserved_path_and_the_checks_lose_nothing_to_best_effort() {
    needs_root!();
    for (node, link) in [("gw-a", "b = \"sat-1\" }"), ("sat-2", "b = \"sat-3\" }")] {
        let narrow = link.replace(" }", ", bandwidth_mbps = 10 }");
        let lab = Lab::from_scenario(&LINE.replace(link, &narrow), "--routing ospf");
        let fecs = "--fec 2001:db8:2::/64 --reverse-fec 2001:db8:1::/64";
        lab.node("gw-a", &format!("lsp add p --to gw-b {fecs} --bandwidth 4")).ok();
        let [[flood, sink], [from, to]] = FAMILIES.map(|family| {
            lab.ping("host-a", host(family, 2, 2), "");
            [("host-a", 1), ("host-b", 2)]
                .map(|(name, net)| socket(&lab, name, (host(family, net, 2), 0)))
        });
        let is_over = AtomicBool::new(false);
        let refused = || lab.drops(node).get("class_best_effort").copied().unwrap_or(0);
        thread::scope(|scope| {
            // About four times the link's rate, for a minute at most.
            scope.spawn(|| {
                for _ in (0..20_000).take_while(|_| !is_over.load(Relaxed)) {
                    for _ in 0..10 {
                        _ = flood.send_to(&[0; 1472], sink.local_addr().unwrap());
                    }
                    thread::sleep(Duration::from_millis(3));
                }
            });
            eventually("the link is overloaded", &true, || refused() > 100);
            // These keep within the reservation, however late the test runs.
            for number in 0..400_u64 {
                let payload = [&number.to_be_bytes()[..], &[0; 1000]].concat();
                from.send_to(&payload, to.local_addr().unwrap()).unwrap();
                assert_eq!(receive(&to), number);
                thread::sleep(Duration::from_millis(4));
            }
            is_over.store(true, Relaxed);
        });
        assert!(refused() > 1000);
        assert_eq!(lab.drops(node).into_keys().collect::<Vec<_>>(), ["class_best_effort"]);
        let far = if node == "gw-a" { "sat-1" } else { "sat-3" };
        assert_eq!(lab.link(node, far)["frames"]["queue_full"], 0);
        let neighbors = lab.node(node, "ospf neighbors --json").json()["neighbors"].take();
        assert!(
            column(&neighbors, "state")
                .as_array()
                .unwrap()
                .iter()
                .all(|state| *state == json!("FULL"))
        );
    }
}
