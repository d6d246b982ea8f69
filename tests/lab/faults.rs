//! Every protocol at once, under seeded faults and a flood.

use std::{fs, process::Command};

use orbway_kernel::{Netlink, PacketSocket};
use serde_json::{Value, json};

use crate::{
    needs_root,
    rig::{
        eventually,
        footprint::Footprint,
        group::{member, port, sender},
        lab::{Lab, Run, column},
        packet::{FAMILIES, frame, group, host},
        stream::without_loss,
    },
};

/// A ring of four satellites between two peer gateways. A third gateway has BIRD behind it.
pub const RING: &str = r#"
routing = "ospf"
network = { fecf = true }
multicast_routing = { idle_s = 600, query_interval_s = 10 }
bgp_s = { registers = ["sat-2"], interval_s = 2 }
node = [
    { name = "host-a", role = "host" }, { name = "host-b", role = "host" }, { name = "host-c", role = "host" },
    { name = "gw-a", role = "gateway", asn = 64501, peer_gateway = true },
    { name = "gw-b", role = "gateway", asn = 64502, peer_gateway = true },
    { name = "gw-c", role = "gateway", asn = 64503, peer_gateway = true },
    { name = "rt-c", role = "router", asn = 64503 },
    { name = "sat-1", role = "satellite" }, { name = "sat-2", role = "satellite" },
    { name = "sat-3", role = "satellite" }, { name = "sat-4", role = "satellite" },
]
link = [
    { a = "host-a", b = "gw-a" }, { a = "gw-b", b = "host-b" }, { a = "rt-c", b = "host-c" }, { a = "gw-c", b = "rt-c" },
    { a = "gw-a", b = "sat-1", reservable_mbps = 1000 }, { a = "gw-a", b = "sat-2", reservable_mbps = 1000 },
    { a = "gw-b", b = "sat-3", reservable_mbps = 1000 }, { a = "gw-b", b = "sat-4", reservable_mbps = 1000 },
    { a = "gw-c", b = "sat-2", reservable_mbps = 1000 },
    { a = "sat-1", b = "sat-2", reservable_mbps = 1000 }, { a = "sat-2", b = "sat-3", reservable_mbps = 1000 },
    { a = "sat-3", b = "sat-4", reservable_mbps = 1000 }, { a = "sat-4", b = "sat-1", reservable_mbps = 1000 },
]"#;
pub const NODES: [&str; 7] = ["gw-a", "gw-b", "gw-c", "sat-1", "sat-2", "sat-3", "sat-4"];
const LINKS: [&str; 9] = [
    "gw-a sat-1",
    "gw-a sat-2",
    "gw-b sat-3",
    "gw-b sat-4",
    "gw-c sat-2",
    "sat-1 sat-2",
    "sat-2 sat-3",
    "sat-3 sat-4",
    "sat-4 sat-1",
];

fn await_all_pairs(lab: &Lab) {
    let hosts = [("host-a", 1), ("host-b", 2), ("host-c", 3)];
    for ((from, _), (_, net)) in hosts.into_iter().flat_map(|from| hosts.map(|to| (from, to))) {
        for address in FAMILIES.map(|family| host(family, net, 2)) {
            eventually(&format!("{from} reaches {address}"), &Some(0), || {
                lab.exec(from, &format!("ping -c 1 -W 0.3 {address}")).status
            });
        }
    }
}

/// Puts a node's state file on a disk of its own. Returns a file that fills that, once written.
fn small_disk(lab: &Lab, node: &str) -> std::path::PathBuf {
    let disk = lab.path("disk");
    let state = lab.file(node, "state");
    fs::create_dir(&disk).unwrap();
    Run::of(Command::new("mount").args(["-t", "tmpfs", "-o", "size=64k", "tmpfs"]).arg(&disk)).ok();
    let configuration = fs::read_to_string(lab.file(node, "toml")).unwrap();
    fs::write(
        lab.file(node, "toml"),
        configuration.replace(state.to_str().unwrap(), disk.join("state").to_str().unwrap()),
    )
    .unwrap();
    restart(lab, node);
    disk.join("ballast")
}

fn restart(lab: &Lab, node: &str) {
    for action in ["kill", "start"] {
        lab.orbway(&format!("lab node {node} {action}")).ok();
    }
}

struct Unmount<'a>(&'a Lab);

impl Drop for Unmount<'_> {
    fn drop(&mut self) {
        Run::of(Command::new("umount").arg("--lazy").arg(self.0.path("disk")));
    }
}

#[test]
fn cuts_bit_errors_killed_daemons_and_a_full_disk_leak_nothing() {
    needs_root!();
    let number = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(number("ORBWAY_FAULT_SEED", 1));
    let rounds = number("ORBWAY_FAULT_ROUNDS", 40);
    let lab = Lab::from_scenario(RING, "");
    let _unmount = Unmount(&lab);
    let ballast = small_disk(&lab, "gw-a");
    await_all_pairs(&lab);
    let group = group(FAMILIES[0]);
    let listener = member(&lab, ("host-b", "eth0"), group, None);
    let sender = sender(&lab, "host-a", host(FAMILIES[0], 1, 2));
    let send = |number: u64| sender.send_to(&number.to_be_bytes(), (group, port(group))).unwrap();
    let _ping = lab.spawn("host-a", "ping -i 0.02 -c 30000 198.18.2.2");
    let before = NODES.map(|node| Footprint::of(&lab, node));

    for round in 0..rounds {
        let link = random.choice(LINKS).unwrap();
        let node = random.choice(NODES).unwrap();
        let name = random.u8(..4);
        let protection =
            random.choice(["", "--protect 1+1", "--protect 1:1", "--protect 1:n"]).unwrap();
        // The faults may make a request fail, but only with a cause.
        let request = |command: &str| {
            let run = lab.node("gw-a", command);
            assert!(
                run.status == Some(0)
                    || (run.status == Some(1) && run.stderr.starts_with("error: ")),
                "{run:?}"
            );
        };
        let change = |action: &str| drop(lab.orbway(&format!("lab link {link} {action}")).ok());
        send(0);
        match random.u8(..8) {
            0 => change("down"),
            1 => change("down --one-way"),
            2 => change("set --bit-error-rate 1e-5"),
            3 => ["reset", "up"].into_iter().for_each(change),
            4 => restart(&lab, node),
            5 => request(&format!("lsp del p{name}")),
            _ => request(&format!(
                "lsp add p{name} --to gw-b --fec 198.18.2.{name} --bandwidth 300 --reverse-bandwidth 100 {protection}"
            )),
        }
        if round == rounds / 2 {
            assert!(fs::write(&ballast, [0; 1 << 17]).is_err());
            let refusal = (0..200)
                .map(|net| (net, lab.node("gw-a", &format!("route add 10.{net}.0.0/16 --to gw-b"))))
                .find(|(_, run)| run.status != Some(0));
            let (net, run) = refusal.unwrap();
            run.fails(1, "No space left");
            restart(&lab, "gw-a");
            let routes = lab.node("gw-a", "route list --source static --json").json();
            assert_eq!(
                routes["routes"].as_array().unwrap().len(),
                net,
                "just what was confirmed is there"
            );
        }
    }

    fs::remove_file(&ballast).unwrap();
    for (link, action) in
        ["reset", "up"].into_iter().flat_map(|action| LINKS.map(|link| (link, action)))
    {
        lab.orbway(&format!("lab link {link} {action}")).ok();
    }
    let paths = || lab.node("gw-a", "lsp list --json").json()["paths"].take();
    eventually("no path is down", &false, || {
        column(&paths(), "state").as_array().unwrap().contains(&json!("down"))
    });
    await_all_pairs(&lab);
    listener.set_read_timeout(Some(std::time::Duration::from_millis(100))).unwrap();
    eventually("multicast arrives", &true, || {
        let mut number = [0; 8];
        send(1);
        std::iter::from_fn(|| listener.recv(&mut number).ok().map(|_| number[7]))
            .any(|number| number == 1)
    });

    for name in column(&paths(), "name").as_array().unwrap().iter().filter_map(Value::as_str) {
        lab.node("gw-a", &format!("lsp del {name}")).ok();
    }
    for (node, before) in NODES.into_iter().zip(before) {
        eventually(&format!("{node} holds no label or bandwidth"), &json!([[], [], 0.0]), || {
            let ports = lab.node(node, "show ports --json").json()["ports"].take();
            let held = ports
                .as_array()
                .unwrap()
                .iter()
                .flat_map(|port| [&port["reserved_mbps"], &port["assigned_mbps"]]);
            let mut labels = lab.counters(node)["labels"].take();
            labels.as_array_mut().unwrap().retain(|label| label["operation"] != "deliver");
            json!([
                lab.node(node, "lsp segments --json").json()["segments"],
                labels,
                held.filter_map(Value::as_f64).sum::<f64>()
            ])
        });
        // A node's first session loads one more program, and its first path starts the workers.
        // `leaks` has the exact test.
        let growth = Footprint::of(&lab, node).since(before);
        assert!(
            growth.descriptors <= 8 && growth.heap_kib <= 1024,
            "{node} has grown by {growth:?}"
        );
        assert!(!fs::read_to_string(lab.file(node, "log")).unwrap().contains("panicked"));
    }
    let pids = NODES.map(|node| lab.node(node, "show status --json").json()["pid"].take());
    lab.orbway("lab down").ok();
    assert!(
        !fs::read_to_string("/proc/self/mountinfo")
            .unwrap()
            .contains(&format!("labs/{}/", lab.name))
    );
    assert!(pids.iter().all(|pid| fs::read_link(format!("/proc/{pid}/ns/net")).is_err()));
}

#[test]
fn a_flood_of_control_frames_starves_neither_forwarding_nor_keepalives() {
    needs_root!();
    let lab = Lab::up("te-3 --framing short");
    // Link mode, with a segment of the DCN that has no key. Data takes the other link, by port 4.
    let mut forged = frame(orbway_dataplane::Framing::Short, 0x10, 0, &[0; 8]);
    forged[15] &= 0xC0;
    let socket = lab
        .inside("sat-1", || PacketSocket::sender(Netlink::open()?.interface("port3")?.index))
        .unwrap();
    let arrived =
        || lab.counters("sat-2")["ports"][2]["control_received"]["packets"].as_u64().unwrap();
    let lsas =
        || lab.node("sat-2", "ospf neighbors --json").json()["counters"]["lsas_originated"].take();
    let before = lsas();
    // A neighbour that started late may have been down before this.
    let log = || fs::read_to_string(lab.file("sat-2", "log")).unwrap();
    let logged_before = log().len();
    let mut random = fastrand::Rng::with_seed(1);
    without_loss(&lab, || {
        eventually("the flood has arrived", &true, || {
            for _ in 0..2000 {
                random.fill(&mut forged[40..72]);
                // A full ring refuses them.
                let _ = socket.send_copies(&forged, 100);
            }
            arrived() > 3_000_000
        });
    });
    assert!(lab.counters("sat-2")["dcn"]["bad_key"].as_u64() > Some(0));
    assert_eq!(lsas(), before, "no adjacency has changed");
    assert!(!log()[logged_before..].contains("is down"), "{}", log());
}
