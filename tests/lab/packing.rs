//! Packing with the default settings, from host to host.

use std::{
    collections::BTreeSet,
    fs::File,
    net::{SocketAddr, UdpSocket},
    process::Command,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use nix::sys::socket::{setsockopt, sockopt::RcvBufForce};
use socket2::SockRef;

use crate::{
    needs_root,
    rig::{
        eventually,
        group::{member, sender},
        lab::{Lab, Run},
        packet::{FAMILIES, group, host},
        stream::socket,
    },
};

const LINE: &str = include_str!("../../netns/scenarios/line.toml");
/// How many datagrams a burst has. No queue on the way is shorter.
const BURST: u64 = 60;

/// Numbered datagrams of many small sizes, from one socket to some others.
struct Flow {
    from: UdpSocket,
    to: SocketAddr,
    receivers: Vec<UdpSocket>,
    longest: u64,
    next: u64,
}

impl Flow {
    fn unicast(lab: &Lab, family: usize) -> Self {
        let [from, to] = [("host-a", 1), ("host-b", 2)]
            .map(|(name, net)| socket(lab, name, (host(FAMILIES[family], net, 2), 0)));
        setsockopt(&to, RcvBufForce, &(16 << 20)).unwrap();
        lab.ping("host-a", to.local_addr().unwrap().ip(), "");
        Self { from, to: to.local_addr().unwrap(), receivers: vec![to], longest: 300, next: 0 }
    }

    fn payload(&self, number: u64) -> Vec<u8> {
        let length = 8 + (number * 389 % (self.longest - 7)) as usize;
        number.to_be_bytes().into_iter().cycle().take(length).collect()
    }

    fn send(&mut self) -> Vec<Vec<u8>> {
        let payloads: Vec<_> = (self.next..self.next + BURST).map(|n| self.payload(n)).collect();
        self.next += BURST;
        for payload in &payloads {
            self.from.send_to(payload, self.to).unwrap();
        }
        payloads
    }

    fn receive(receiver: &UdpSocket) -> Vec<u8> {
        let mut buffer = [0; 2048];
        let length =
            receiver.recv(&mut buffer).unwrap_or_else(|error| panic!("one was lost: {error}"));
        buffer[..length].into()
    }

    /// Every receiver must get a burst, in order.
    fn burst(&mut self) {
        let payloads = self.send();
        for receiver in &self.receivers {
            for payload in payloads.iter() {
                assert_eq!(&Self::receive(receiver), payload);
            }
        }
    }

    /// How many frames `gw-a` sends for some bursts, as a share of their datagrams.
    fn frames_a_datagram(&mut self, lab: &Lab) -> f64 {
        let before = lab.sent("gw-a", 2);
        for _ in 0..10 {
            self.burst();
        }
        (lab.sent("gw-a", 2) - before) as f64 / (10 * BURST) as f64
    }

    fn await_packing(&mut self, lab: &Lab) {
        eventually("datagrams share frames", &true, || self.frames_a_datagram(lab) < 0.6);
    }

    /// Does `work` while bursts flow.
    fn during(&mut self, work: impl FnOnce()) {
        let is_over = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                for _ in (0..200_000).take_while(|_| !is_over.load(Relaxed)) {
                    self.burst();
                }
            });
            work();
            is_over.store(true, Relaxed);
        });
    }
}

#[test]
fn datagrams_and_label_paths_are_packed_and_outlive_both_daemons() {
    needs_root!();
    for (family, flags) in [(0, ""), (1, "--routing label --fecf --oam-interval-ms 0")] {
        let lab = Lab::up(&format!("line {flags}"));
        let mut flow = Flow::unicast(&lab, family);
        flow.await_packing(&lab);
        flow.during(|| {
            eventually("the counters say so", &true, || {
                lab.node("gw-a", "show counters").ok().contains("(packed)")
            });
            for step in ["gw-a kill", "gw-b kill", "gw-b start", "gw-a start"] {
                lab.orbway(&format!("lab node {step}")).ok();
            }
        });
        lab.orbway("lab node gw-b kill").ok();
        flow.await_packing(&lab);
        lab.orbway("lab node gw-b start").ok();
        assert!(["gw-a", "sat-2", "gw-b"].iter().all(|name| lab.drops(name).is_empty()), "{flags}");
    }
}

#[test]
fn wireshark_reads_an_offer_and_the_packets_that_share_its_frame() {
    needs_root!();
    let lab = Lab::up("line");
    lab.write("orbway.lua", lab.orbway("frame dissector").ok());
    let mut flow = Flow::unicast(&lab, 0);
    eventually("a packed frame has an offer", &true, || {
        flow.await_packing(&lab);
        let capture = lab.capture("gw-a sat-1", 2000, || {
            let enough = lab.sent("gw-a", 2) + 2000;
            while lab.sent("gw-a", 2) < enough {
                flow.burst();
                // At this pace the capture spans several offers.
                std::thread::sleep(std::time::Duration::from_millis(5));
            }
        });
        let mut tshark = Command::new("tshark");
        tshark.arg("-X").arg(format!("lua_script:{}", lab.path("orbway.lua").display()));
        tshark.args("-r - -T fields -e orbway.packing -e ip.dst".split(' '));
        let printed = Run::of(tshark.stdin(File::open(capture).unwrap())).ok();
        printed.contains("offer\t198.18.2.2,198.18.2.2")
    });
}

#[test]
fn with_packing_off_each_packet_has_a_frame() {
    needs_root!();
    let lab = Lab::from_scenario(&format!("network = {{ packing = false }}\n{LINE}"), "");
    let mut flow = Flow::unicast(&lab, 0);
    for _ in 0..3 {
        assert_eq!(flow.frames_a_datagram(&lab), 1.0);
    }
}

#[test]
fn a_packet_that_finds_the_link_idle_waits_for_no_timer() {
    needs_root!();
    let lab = Lab::from_scenario(&format!("network = {{ flush_us = 10000000 }}\n{LINE}"), "");
    let mut flow = Flow::unicast(&lab, 0);
    // These are only sent: the last of each burst wait in their frame, and the next burst frees them.
    let is_packed = || lab.counters("gw-a")["destinations"][0]["packed"] == true;
    eventually("the path is packed", &true, || {
        flow.send();
        is_packed()
    });
    // Another class has a lane of its own, which is idle. Its 7 echoes would take 70 s if they waited.
    lab.exec("host-a", "ping -Q 184 -c 7 -A -W 60 -w 60 198.18.2.2").ok();
}

#[test]
fn frames_that_a_shorter_path_reorders_lose_no_packet() {
    needs_root!();
    // A handover to a nearer satellite: the frames that went by the old one are overtaken.
    let lab = Lab::from_scenario(
        r#"
        node = [
            { name = "host-a", role = "host" }, { name = "gw-a", role = "gateway" },
            { name = "sat-1", role = "satellite" }, { name = "near", role = "satellite" },
            { name = "far", role = "satellite" },
            { name = "gw-b", role = "gateway" }, { name = "host-b", role = "host" },
        ]
        link = [
            { a = "host-a", b = "gw-a" }, { a = "gw-a", b = "sat-1" }, { a = "sat-1", b = "near" },
            { a = "sat-1", b = "far", delay_ms = 40 }, { a = "near", b = "gw-b" },
            { a = "far", b = "gw-b" }, { a = "gw-b", b = "host-b" },
        ]"#,
        "",
    );
    let mut flow = Flow { longest: 1400, ..Flow::unicast(&lab, 0) };
    let mut sent = BTreeSet::new();
    let mut seen = Vec::new();
    let number = |payload: &[u8]| u64::from_be_bytes(*payload.first_chunk().unwrap());
    let mut reorderings = 0;
    eventually("packed frames have been overtaken ten times", &true, || {
        let is_packed = lab.counters("gw-a")["destinations"][0]["packed"] == true;
        lab.node("sat-1", "destination add gw-b --primary 3").ok();
        thread::scope(|scope| {
            let change = scope.spawn(|| lab.node("sat-1", "destination add gw-b --primary 2").ok());
            // Fewer frames than a link with a delay holds.
            for _ in 0..3 {
                sent.extend(flow.send());
            }
            change.join().unwrap();
            sent.extend(flow.send());
        });
        let start = seen.len();
        while seen.len() < sent.len() {
            seen.push(Flow::receive(&flow.receivers[0]));
        }
        reorderings += u32::from(is_packed && !seen[start..].is_sorted_by_key(|each| number(each)));
        reorderings >= 10
    });
    assert!(seen.into_iter().collect::<BTreeSet<_>>() == sent);
    assert!(lab.drops("gw-b").is_empty());
}

#[test]
fn multicast_is_packed_and_spans_frames_for_every_member() {
    needs_root!();
    // `gw-b` has a member and passes the frames on, and `gw-a` has one beside the source.
    let scenario = r#"
        node = [
            { name = "source", role = "host" }, { name = "gw-a", role = "gateway" },
            { name = "sat", role = "satellite", multicast = [{ session = 1, ports = [2, 3] }] },
            { name = "gw-b", role = "gateway" }, { name = "gw-c", role = "gateway" },
            { name = "gw-d", role = "gateway" }, { name = "host-b", role = "host" },
        ]
        link = [
            { a = "source", b = "gw-a" }, { a = "gw-a", b = "sat" }, { a = "sat", b = "gw-b" },
            { a = "sat", b = "gw-c" }, { a = "gw-b", b = "host-b" }, { a = "gw-b", b = "gw-d" },
        ]"#;
    for flags in ["", "--fecf --frame-length 1115"] {
        let lab = Lab::from_scenario(scenario, flags);
        let group = group(FAMILIES[0]);
        let source = host(FAMILIES[0], 1, 2);
        let add = |node, rest: &str| lab.node(node, &format!("multicast add 1 {rest}")).ok();
        add("gw-a", &format!("--ports 2 --local --group {group} --source {source}"));
        add("gw-b", "--ports 2,3");
        add("gw-c", "--local");
        add("gw-d", "--local");
        let members =
            [("gw-a", "orbway0"), ("host-b", "eth0"), ("gw-c", "orbway0"), ("gw-d", "orbway0")];
        let receivers: Vec<_> =
            members.into_iter().map(|place| member(&lab, place, group, None)).collect();
        let from = sender(&lab, "source", source);
        let port = receivers[0].local_addr().unwrap().port();
        SockRef::from(&from).set_multicast_loop_v4(false).unwrap();
        let mut flow = Flow { from, to: (group, port).into(), receivers, longest: 300, next: 0 };
        flow.await_packing(&lab);
        flow.longest = 1472;
        for _ in 0..20 {
            flow.burst();
        }

        // A branch that ends at a node with no such session grants nothing.
        lab.node("gw-d", "multicast del 1").ok();
        flow.receivers.pop();
        flow.longest = 300;
        eventually("the tree is unpacked", &1.0, || flow.frames_a_datagram(&lab));
    }
}
