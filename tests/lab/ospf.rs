//! OSPF and LDP, against other people's routers and captures.

use std::{os::unix::fs::chown, path::Path};

use orbway_lab::find_program;
use orbway_ldp::wire::Pdu;
use orbway_ospf::packet::{Body, PROTOCOL, Packet};
use orbway_packet::IpPacket;
use serde_json::json;

use crate::{
    needs_data, needs_root,
    rig::{
        eventually,
        lab::{Background, Lab, column, frames, tshark},
        packet::{FAMILIES, host},
    },
};

/// BIRD and FRR, each with a host, learn of each other across a satellite.
const BETWEEN: &str = r#"
routing = "ospf"
node = [
    { name = "host-a", role = "host" },
    { name = "host-b", role = "host" },
    { name = "bird", role = "router" },
    { name = "frr", role = "router" },
    { name = "gw-a", role = "gateway", ospf = { announce = ["203.0.113.0/24"] } },
    { name = "sat", role = "satellite" },
    { name = "gw-b", role = "gateway" },
]
link = [
    { a = "host-a", b = "bird" },
    { a = "host-b", b = "frr" },
    { a = "gw-a", b = "bird", ospf = { hello_s = 1, dead_s = 20, key = "one" } },
    { a = "gw-b", b = "frr", ospf = { hello_s = 1, dead_s = 20, key = "another", algorithm = "md5" } },
    { a = "gw-a", b = "sat", reservable_mbps = 1000 },
    { a = "sat", b = "gw-b" },
]
"#;

const BIRD: &str = r#"
router id 10.0.0.1;
protocol device {}
protocol kernel { ipv4 { export where source = RTS_OSPF; }; }
protocol static { ipv4; route 10.1.0.0/16 blackhole; }
protocol ospf v2 {
    ipv4 { import all; export where source = RTS_STATIC; };
    area 0 {
        stubnet 10.2.0.0/24;
        interface "port1" { stub; };
        interface "port2" {
            type ptp; hello 1; dead 20; retransmit 2; authentication cryptographic;
            password "one" { id 1; algorithm hmac sha256; };
        };
    };
}
"#;

const FRR: &str = "
interface port2
 ip ospf network point-to-point
 ip ospf hello-interval 1
 ip ospf dead-interval 20
 ip ospf authentication message-digest
 ip ospf message-digest-key 1 md5 another
router ospf
 ospf router-id 10.0.0.2
 capability opaque
 network 198.18.0.0/16 area 0
";

fn start_frr(lab: &Lab) -> [Background; 2] {
    let folder = lab.file("frr", "run");
    let user = nix::unistd::User::from_name("frr").unwrap().unwrap();
    std::fs::create_dir_all(&folder).unwrap();
    chown(&folder, Some(user.uid.as_raw()), Some(user.gid.as_raw())).unwrap();
    [("zebra", "", "zserv"), ("ospfd", FRR, "ospfd.vty")].map(|(name, configuration, socket)| {
        std::fs::write(folder.join(name), configuration).unwrap();
        let program = find_program(name, "frr").unwrap();
        let at = folder.display();
        let flags =
            format!("-P 0 -f {at}/{name} --vty_socket {at} -z {at}/zserv -i {at}/{name}.pid");
        let process = lab.spawn("frr", &format!("{} {flags}", program.display()));
        eventually("FRR starts", &true, || folder.join(socket).exists());
        process
    })
}

#[test]
fn bird_and_frr_reach_full_and_exchange_routes_across_a_satellite() {
    needs_root!();
    let lab = Lab::from_scenario(BETWEEN, "");
    lab.write("bird.conf", BIRD);
    let _bird = lab.spawn(
        "bird",
        &format!(
            "{} -f -c bird.conf -s bird.ctl",
            find_program("bird", "bird2").unwrap().display()
        ),
    );
    let _frr = start_frr(&lab);
    for gateway in ["gw-a", "gw-b"] {
        eventually("both neighbours", &json!(["FULL", "FULL"]), || {
            column(&lab.node(gateway, "ospf neighbors --json").json()["neighbors"], "state")
        });
    }
    let birdc =
        |command: &str| lab.exec("bird", &format!("birdc -s bird.ctl show {command}")).stdout;
    eventually("BIRD has the routes", &[true; 2], || {
        ["198.18.2.0/24", "203.0.113.0/24"].map(|prefix| birdc("route").contains(prefix))
    });
    assert!(birdc("ospf neighbors").contains("Full/PtP"));
    eventually("FRR has BIRD's, and ours", &[true; 3], || {
        let routes = lab.exec("frr", "ip route show proto ospf").ok();
        ["10.1.0.0/16", "10.2.0.0/24", "203.0.113.0/24"].map(|prefix| routes.contains(prefix))
    });
    for address in ["10.1.2.3", "10.2.0.1"] {
        eventually("XDP has them", &json!([["ospf", "ground"], ["ospf", "datagram"]]), || {
            json!(
                ["gw-a", "gw-b"]
                    .map(|gateway| lab.lookup(gateway, address))
                    .map(|found| [found["source"].clone(), found["action"].clone()])
            )
        });
    }
    let ping = format!("ping -c 1 -W 1 {}", host(FAMILIES[0], 2, 2));
    eventually("the hosts reach each other", &Some(0), || lab.exec("host-a", &ping).status);
    let vtysh = format!("vtysh --vty_socket {}", lab.file("frr", "run").display());
    let mut opaque = lab.command(&format!("lab exec frr -- {vtysh} -c"));
    opaque.arg("show ip ospf database opaque-area");
    let printed = crate::rig::lab::Run::of(&mut opaque).ok();
    assert!(printed.contains("Maximum Reservable Bandwidth: 1.25e+08"), "{printed}");
}

/// What `read` makes of each IP packet in a capture.
fn each_packet(capture: &Path, read: impl Fn(&IpPacket) -> Option<String>) -> Vec<String> {
    frames(capture).iter().filter_map(|frame| read(&IpPacket::from_frame(frame)?)).collect()
}

fn joined(values: impl IntoIterator<Item = String>) -> String {
    values.into_iter().collect::<Vec<_>>().join(",")
}

#[test]
fn captured_ospf_reads_as_tshark_reads_it() {
    for capture in
        [needs_data!("pcap/OSPF_LSA_types.pcap"), needs_data!("pcap/OSPF_with_MD5_auth.pcap")]
    {
        let ours = each_packet(&capture, |packet| {
            if packet.protocol.0 != PROTOCOL {
                return None;
            }
            let packet = Packet::read(&packet.payload).unwrap();
            let (kind, headers) = match packet.body {
                Body::Hello(_) => (1, Vec::new()),
                Body::Description(description) => (2, description.headers),
                Body::Request(_) => (3, Vec::new()),
                Body::Update(lsas) => {
                    assert!(lsas.iter().all(|lsa| lsa.is_intact() && lsa.contents().is_ok()));
                    (4, lsas.iter().map(|lsa| lsa.header).collect())
                }
                Body::Acknowledgement(headers) => (5, headers),
            };
            let checksums =
                joined(headers.iter().map(|header| format!("{:#06x}", header.checksum)));
            Some(format!("{kind}\t{}\t{checksums}", packet.router))
        });
        assert!(ours.len() >= 30);
        assert_eq!(ours, tshark(&capture, "ospf", "ospf.msg ospf.srcrouter ospf.lsa.chksum"));
    }
}

#[test]
fn captured_ldp_reads_as_tshark_reads_it() {
    let capture = needs_data!("pcap/LDP_adjacency.pcap");
    let ours = each_packet(&capture, |packet| {
        let mut payload = packet.transport_data()?;
        let pdus: Vec<Pdu> =
            std::iter::from_fn(|| (!payload.is_empty()).then(|| Pdu::read(&mut payload).unwrap()))
                .collect();
        let kinds = pdus
            .iter()
            .flat_map(|pdu| &pdu.messages)
            .map(|message| format!("{:#06x}", message.kind.0));
        (!pdus.is_empty()).then(|| joined(kinds))
    });
    assert!(ours.iter().any(|kinds| kinds.contains("0x0400")));
    assert_eq!(ours, tshark(&capture, "ldp && !mpls", "ldp.msg.type"));
}
