//! Frames of any length, and the FECF.

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::{
    needs_root,
    rig::{
        eventually,
        lab::{Lab, Run},
        packet::{FAMILIES, host},
        stream::{socket, without_loss},
    },
};

const LINE: &str = include_str!("../../netns/scenarios/line.toml");

fn on_one_cpu(work: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        scope.spawn(|| {
            orbway_kernel::pin_to(orbway_kernel::usable_cpus().unwrap()[0]).unwrap();
            work();
        });
    });
}

fn ip_service(lab: &Lab, gateway: &str) -> Value {
    lab.node(gateway, "show services --json").json()["services"][0].take()
}

#[test]
fn packets_of_every_size_arrive_whole_and_in_order_at_any_frame_length() {
    needs_root!();
    // Under generic XDP, other traffic can move a link's frames to another CPU and so reorder them.
    for flags in [
        "--frame-length 128 --fecf",
        "--frame-length 223 --xdp generic --oam-interval-ms 0 --routing label",
        "--frame-length 1115 --framing short",
        "--frame-length 1115",
        "--frame-length 2048 --fecf --xdp generic --oam-interval-ms 0",
        "--fecf --routing label",
    ] {
        let lab = Lab::up(&format!("line {flags}"));
        for family in FAMILIES {
            lab.ping("host-a", host(family, 2, 2), "-M do -s 1452");
            lab.ping("gw-a", host(family, 2, 1), "");
            let [a, b] = [("host-a", 1), ("host-b", 2)]
                .map(|(name, net)| socket(&lab, name, (host(family, net, 2), 0)));
            let mut buffer = [0; 2048];
            for sizes in
                (0..=1452).map(|number| number * 389 % 1453).collect::<Vec<usize>>().chunks(8)
            {
                let payload =
                    |size: usize| (size..2 * size).map(|octet| octet as u8).collect::<Vec<_>>();
                // Generic XDP has a queue for each CPU, so only one CPU's packets have an order.
                on_one_cpu(|| {
                    for &size in sizes.iter() {
                        _ = a.send_to(&payload(size), b.local_addr().unwrap()).unwrap();
                    }
                });
                for &size in sizes {
                    let length = b.recv(&mut buffer).unwrap();
                    assert_eq!(buffer[..length], payload(size), "{flags}");
                }
            }
        }
        assert!(["gw-a", "sat-2", "gw-b"].iter().all(|name| lab.drops(name).is_empty()), "{flags}");
    }
}

#[test]
fn small_packets_share_a_frame_until_the_flush_timer_runs_out() {
    needs_root!();
    let lab = Lab::from_scenario(
        &format!("network = {{ packing = true, flush_us = 1000000 }}\n{LINE}"),
        "",
    );
    let [a, b] = [("host-a", 1), ("host-b", 2)]
        .map(|(name, net)| socket(&lab, name, (host(FAMILIES[0], net, 2), 0)));
    lab.exec("host-a", "ping -c 1 -W 60 198.18.2.2").ok();
    let before = lab.sent("gw-a", 2);
    let start = std::time::Instant::now();
    for number in 0..10 {
        _ = a.send_to(&[number], b.local_addr().unwrap()).unwrap();
    }
    for number in 0..10 {
        let mut octet = [0];
        b.recv(&mut octet).unwrap();
        assert_eq!(octet, [number]);
    }
    assert!(start.elapsed().as_secs() >= 1);
    assert_eq!(lab.sent("gw-a", 2) - before, 1);
}

#[test]
fn packets_span_frames_without_a_daemon_and_lost_frames_are_named() {
    needs_root!();
    let lab = Lab::up("line --frame-length 1115 --oam-interval-ms 0");
    without_loss(&lab, || {
        ["kill", "start"].map(|action| lab.orbway(&format!("lab node sat-2 {action}")).ok())
    });
    lab.orbway("lab node gw-a kill").ok();
    lab.ping("host-a", host(FAMILIES[0], 2, 2), "-s 1400");
    lab.orbway("lab node gw-a start").ok();
    assert!(lab.drops("gw-a").is_empty());
    lab.ping("host-a", host(FAMILIES[0], 2, 2), "-s 1400");
    assert_eq!(ip_service(&lab, "gw-b")["gaps"], 0);

    lab.orbway("lab link sat-1 sat-2 down").ok();
    assert_eq!(lab.exec("host-a", "ping -c 1 -W 0.1 -s 1400 198.18.2.2").status, Some(1));
    eventually("both frames are cut", &json!(2), || {
        lab.link("sat-1", "sat-2")["frames"]["cut"].take()
    });
    lab.orbway("lab link sat-1 sat-2 up").ok();
    lab.ping("host-a", host(FAMILIES[0], 2, 2), "-s 1400");
    assert_eq!(ip_service(&lab, "gw-b")["last_gaps"][0]["frames"], 2);
}

#[test]
fn every_hop_sends_a_right_fecf_and_an_early_bit_error_is_caught_at_the_end() {
    needs_root!();
    // A lone frame for a port with a rate takes the general path, and the others the express one.
    let text = LINE.replace("b = \"sat-3\" }", "b = \"sat-3\", bandwidth_mbps = 1000 }");
    for routing in ["label", "datagram"] {
        let lab = Lab::from_scenario(&text, &format!("--fecf --routing {routing}"));
        for link in ["gw-a sat-1", "sat-1 sat-2", "sat-2 sat-3"] {
            let file =
                lab.capture(link, 3, || drop(lab.ping("host-a", host(FAMILIES[0], 2, 2), "")));
            let summary = lab
                .orbway(&format!("frame decode {} --fecf --json", file.display()))
                .json()["summary"]
                .take();
            assert_eq!([&summary["frames"], &summary["bad_fecf"]], [3, 0], "{link}");
        }
        lab.orbway("lab capture sat-1 sat-2 -w checks --count 8").ok();
        assert_eq!(
            lab.orbway("frame decode checks --fecf --json").json()["summary"]["bad_fecf"],
            0
        );
    }

    let lab = Lab::up("line --fecf --oam-interval-ms 0");
    let [a, b] = [("host-a", 1), ("host-b", 2)]
        .map(|(name, net)| socket(&lab, name, (host(FAMILIES[0], net, 2), 0)));
    lab.ping("host-a", b.local_addr().unwrap().ip(), "");
    lab.orbway("lab link gw-a sat-1 set --one-way --bit-error-rate 0.0001").ok();
    let file = lab.capture("sat-3 gw-b", 40, || {
        for _ in 0..80 {
            _ = a.send_to(&[7], b.local_addr().unwrap()).unwrap();
        }
    });
    let seen = lab.orbway(&format!("frame decode {} --fecf --json", file.display())).json()["summary"]["bad_fecf"].as_u64().unwrap();
    assert!(seen > 0);
    eventually("the gateway drops them", &true, || {
        lab.drops("gw-b").get("bad_fecf") >= Some(&seen)
    });
}

#[test]
fn wireshark_reads_the_frames_and_the_packets_in_them() {
    needs_root!();
    let lab = Lab::up("line --fecf --routing label");
    let file = lab.capture("sat-3 gw-b", 2, || {
        for family in FAMILIES {
            drop(lab.exec("host-a", &format!("ping -c 1 -W 60 {}", host(family, 2, 2))).ok());
        }
    });
    lab.write("orbway.lua", lab.orbway("frame dissector").ok());
    let mut tshark = Command::new("tshark");
    tshark.arg("-X").arg(format!("lua_script:{}", lab.path("orbway.lua").display()));
    tshark
        .args("-r - -o orbway.fecf:true -T fields".split(' '))
        .stdin(fs::File::open(file).unwrap());
    let fields = "orbway.scid orbway.vcid orbway.mode orbway.selector orbway.origin orbway.hop_limit orbway.fecf_ok ip.dst ipv6.dst";
    tshark.args(fields.split(' ').flat_map(|field| ["-e", field]));
    let printed = Run::of(&mut tshark).ok().replace("True", "1");
    assert_eq!(
        printed,
        "4\t1\t1\t65535\t1\t125\t1\t198.18.2.2\t\n4\t1\t1\t65535\t1\t125\t1\t\t2001:db8:2::2\n"
    );
}
