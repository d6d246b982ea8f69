//! Three sites, with every kind of flow between them.
//!
//! ```text
//! host-a ─ gw-a ─┐       ┌─ sat-2 ─┐
//!                ├ sat-1 ┤         ├ gw-b ─ host-b
//! host-c ─ gw-c ─┘       └─ sat-3 ─┘
//! ```
//!
//! Unicast goes by `sat-2` and multicast by `sat-3`, since a session changes a satellite's program.

use std::net::IpAddr;

use orbway_wire::ip::Family;
use serde_json::json;

use crate::{
    flow::{Flow, Order, Site, Size},
    rig::{eventually, lab::Lab, packet::FAMILIES},
    traffic::Traffic,
    version::old_lab,
};

pub const A: Site = Site { host: "host-a", gateway: "gw-a", subnet: 1 };
pub const B: Site = Site { host: "host-b", gateway: "gw-b", subnet: 2 };
pub const C: Site = Site { host: "host-c", gateway: "gw-c", subnet: 3 };
pub const SITES: [Site; 3] = [A, B, C];
pub const GATEWAYS: [&str; 3] = ["gw-a", "gw-b", "gw-c"];
pub const SATELLITES: [&str; 3] = ["sat-1", "sat-2", "sat-3"];
/// A gateway's port to its host.
pub const GROUND_PORT: u8 = 1;
/// Its first port to a satellite.
pub const UPLINK: u8 = 2;

const TOPOLOGY: &str = r#"
node = [
    { name = "host-a", role = "host" }, { name = "gw-a", role = "gateway" },
    { name = "host-b", role = "host" }, { name = "gw-b", role = "gateway" },
    { name = "host-c", role = "host" }, { name = "gw-c", role = "gateway" },
    { name = "sat-1", role = "satellite" },
    { name = "sat-2", role = "satellite" },
    { name = "sat-3", role = "satellite" },
]
link = [
    { a = "host-a", b = "gw-a" }, { a = "host-b", b = "gw-b" }, { a = "host-c", b = "gw-c" },
    { a = "gw-a", b = "sat-1" }, { a = "gw-c", b = "sat-1" },
    { a = "sat-1", b = "sat-2" }, { a = "sat-2", b = "gw-b" },
    { a = "sat-1", b = "sat-3" }, { a = "sat-3", b = "gw-b" },
]
"#;

/// The `packing` key of every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    Unset,
    False,
    True,
}

/// A multicast tree that is set by hand.
struct Session {
    source: Site,
    group: &'static str,
    members: &'static [Site],
    /// The ports that it leaves each node by.
    ports: &'static [(&'static str, &'static str)],
}

/// No host is in two groups of one IP version, whose sockets would share a UDP port.
const SESSIONS: [Session; 3] = [
    Session {
        source: A,
        group: "239.1.1.1",
        members: &[B, C],
        ports: &[("gw-a", "2"), ("sat-1", "2,4"), ("sat-3", "2")],
    },
    Session {
        source: B,
        group: "ff3e::8000:2",
        members: &[A, C],
        ports: &[("gw-b", "3"), ("sat-3", "1"), ("sat-1", "1,2")],
    },
    Session {
        source: C,
        group: "239.1.1.3",
        members: &[A],
        ports: &[("gw-c", "2"), ("sat-1", "1")],
    },
];

fn pairs() -> impl Iterator<Item = (Site, Site)> {
    SITES.into_iter().flat_map(|from| SITES.map(|to| (from, to))).filter(|(from, to)| from != to)
}

/// The network with static tables, all on the release. From each site to each other, one IP
/// version takes a label path and the other goes in datagrams.
pub fn with_static_tables(packing: Packing, flags: &str) -> Lab {
    let key = match packing {
        Packing::Unset => "",
        Packing::False => "network = { packing = false }",
        Packing::True => "network = { packing = true }",
    };
    let lab = old_lab(&format!("{key}{TOPOLOGY}"), &format!("--routing label {flags}"));
    for (from, to) in pairs() {
        let prefix = if from.subnet < to.subnet {
            format!("{}/32", to.address(Family::V4))
        } else {
            format!("{}/128", to.address(Family::V6))
        };
        lab.node(from.gateway, &format!("route add {prefix} --to {}", to.gateway)).ok();
    }
    for (id, session) in (1..).zip(&SESSIONS) {
        for &(node, ports) in session.ports {
            let mut command = format!("multicast add {id} --ports {ports}");
            if node == session.source.gateway {
                command += &format!(" --group {}", session.group);
            }
            lab.node(node, &command).ok();
        }
        for member in session.members {
            lab.node(member.gateway, &format!("multicast add {id} --local")).ok();
        }
    }
    lab
}

/// The network on the release with no static table, and traffic that it carries. OSPF finds the
/// routes, IPv4 between A and B takes a signalled path, and the groups have trees.
pub fn with_protocols() -> (Lab, Traffic) {
    // With a second way to gw-b, OSPF would reroute round a restarting daemon, and lose packets in
    // the loop that lasts until all nodes have done so. So the satellites form a row here.
    let row = TOPOLOGY
        .replace(r#"a = "sat-2", b = "gw-b""#, r#"a = "sat-2", b = "sat-3""#)
        .replace(r#"{ a = "sat-1", b = "sat-3" }, "#, "");
    // Neither joins nor a pause in the traffic are to replace a tree.
    let trees = "multicast_routing = { update_threshold = 100, idle_s = 600 }";
    let lab = old_lab(&format!("{trees}{row}"), "--routing ospf");
    await_hosts(&lab);
    for (from, to) in pairs() {
        for family in FAMILIES {
            eventually("OSPF has a route", &json!("datagram"), || {
                lab.lookup(from.gateway, to.address(family))["action"].take()
            });
        }
    }
    let fecs = "--fec 198.18.2.0/24 --reverse-fec 198.18.1.0/24";
    lab.node("gw-a", &format!("lsp add p --to gw-b {fecs}")).ok();

    let mut traffic = Traffic { flows: flows(&lab), order: Order::Any };
    // A stream's first packets build its tree, and do not count.
    for flow in &mut traffic.flows {
        flow.begin_outage(flow.source.gateway);
    }
    for session in &SESSIONS {
        eventually("the tree reaches its members", &session.members.len(), || {
            for flow in &mut traffic.flows {
                flow.send(Size::Small);
            }
            members_reached(&lab, session)
        });
    }
    for flow in &mut traffic.flows {
        flow.end_outage();
    }
    traffic.check();
    (lab, traffic)
}

fn members_reached(lab: &Lab, session: &Session) -> usize {
    let shown = lab.node(session.source.gateway, "multicast show --json").json();
    let trees = shown["trees"].as_array().unwrap();
    match trees.iter().filter(|tree| tree["group"] == session.group).collect::<Vec<_>>()[..] {
        [tree] => {
            let members = tree["members"].as_array().into_iter().flatten();
            members.filter(|member| member["reached"] == true).count()
        }
        // There is none yet, or a second is taking the first one's place.
        _ => 0,
    }
}

/// Waits until OSPF is adjacent on every link, and all nodes have the same database.
pub fn await_adjacencies(lab: &Lab) {
    orbway_lab::Lab::open(&lab.name).unwrap().await_ospf().unwrap();
}

/// Returns once each gateway has resolved its host, so that no packet waits in its kernel.
pub fn await_hosts(lab: &Lab) {
    for site in SITES {
        for family in FAMILIES {
            lab.ping(site.gateway, site.address(family), "");
        }
    }
}

/// A flow of each IP version from every site to every other, and one for each multicast group.
pub fn flows(lab: &Lab) -> Vec<Flow> {
    let mut flows = Vec::new();
    for (from, to) in pairs() {
        flows.extend(FAMILIES.map(|family| Flow::unicast(lab, from, to, family)));
    }
    for session in &SESSIONS {
        let group: IpAddr = session.group.parse().unwrap();
        flows.push(Flow::multicast(lab, session.source, group, session.members));
    }
    flows
}
