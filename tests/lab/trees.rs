//! Plain sockets in groups whose trees the protocol builds.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, UdpSocket},
    ops::Range,
};

use serde_json::{Value, json};

use crate::{
    needs_data, needs_root,
    rig::{
        eventually,
        group::{member, port, sender},
        lab::{Lab, column, tshark},
        packet::{FAMILIES, host},
        stream::receive,
    },
};

/// One sender's numbered datagrams, and those who listen.
struct Session<'a> {
    lab: &'a Lab,
    group: IpAddr,
    sender: UdpSocket,
    sent: u64,
    members: BTreeMap<u8, UdpSocket>,
}

impl<'a> Session<'a> {
    fn new(lab: &'a Lab, group: &str, station: u8) -> Self {
        let group: IpAddr = group.parse().unwrap();
        let sender =
            sender(lab, "host-src", host(FAMILIES[usize::from(group.is_ipv6())], 1, station));
        Self { lab, group, sender, sent: 0, members: BTreeMap::new() }
    }

    fn join(&mut self, number: u8, only: Option<IpAddr>) {
        self.members.insert(
            number,
            member(self.lab, (&format!("host-r{number}"), "eth0"), self.group, only),
        );
    }

    fn send(&mut self, count: u64) -> Range<u64> {
        let numbers = self.sent..self.sent + count;
        for number in numbers.clone() {
            self.sender.send_to(&number.to_be_bytes(), (self.group, port(self.group))).unwrap();
        }
        self.sent += count;
        numbers
    }

    /// Every member must get each of `count` more datagrams, once.
    #[track_caller]
    fn assert_delivers(&mut self, count: u64) {
        let numbers = self.send(count);
        for socket in self.members.values() {
            let arrived = std::iter::repeat_with(|| receive(socket))
                .filter(|&number| number >= numbers.start);
            assert_eq!(
                arrived.take(count as usize).collect::<BTreeSet<_>>(),
                numbers.clone().collect()
            );
        }
    }

    fn trees(&self, node: &str) -> Vec<Value> {
        let shown = self.lab.node(node, "multicast show --json").json();
        shown["trees"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|tree| tree["group"] == json!(self.group))
            .cloned()
            .collect()
    }

    /// Keeps the stream going until the source has one tree, which `holds` and reaches just the members.
    fn settle(&mut self, holds: impl Fn(&Value) -> bool) -> Value {
        let expected: Value = self.members.keys().map(|number| format!("gw-r{number}")).collect();
        let mut tree = Value::Null;
        eventually("the tree reaches its members", &Some(expected), || {
            self.send(1);
            let trees = self.trees("gw-src");
            tree = trees.first().filter(|tree| trees.len() == 1 && holds(tree))?.clone();
            let members = tree["members"].as_array()?;
            members
                .iter()
                .all(|member| member["reached"] == true)
                .then(|| column(&tree["members"], "node"))
        });
        tree
    }
}

/// Each link of a tree, as the names of its parent and its child.
fn links(tree: &Value) -> BTreeSet<[String; 2]> {
    let paths: Vec<Vec<String>> = serde_json::from_value(column(&tree["members"], "path")).unwrap();
    paths
        .iter()
        .flat_map(|path| path.windows(2))
        .map(|pair| [pair[0].clone(), pair[1].clone()])
        .collect()
}

#[test]
fn seven_hosts_join_leave_and_outlast_a_cut_a_move_and_their_source() {
    needs_root!();
    let lab = Lab::new();
    // Long intervals, since a busy machine must not make a link look dead or the source idle.
    let scenario = orbway_lab::BUILT_IN.iter().find(|each| each.0 == "multicast").unwrap().1;
    lab.write("scenario.toml", scenario.replace("idle_s = 10", "idle_s = 10, hold_ms = 4000"));
    lab.orbway("lab up scenario.toml --paused --oam-interval-ms 700").ok();
    let mut sessions = ["239.1.1.1", "ff3e::8000:1"].map(|group| Session::new(&lab, group, 2));
    for session in &mut sessions {
        for number in 1..=4 {
            session.join(number, None);
        }
    }
    for number in 1..=4 {
        eventually("the gateway knows", &2, || {
            lab.node(&format!("gw-r{number}"), "multicast show --json").json()["listeners"]
                .as_array()
                .unwrap()
                .len()
        });
    }
    // Not even a stream's first packets are lost.
    std::thread::scope(|scope| {
        for session in sessions.iter_mut() {
            scope.spawn(|| session.assert_delivers(20));
        }
    });

    for session in &mut sessions {
        let before = session.settle(|_| true)["updates"].take();
        let staying = std::mem::take(&mut session.members);
        let first = session.sent;
        session
            .members
            .extend(staying.iter().map(|(&number, socket)| (number, socket.try_clone().unwrap())));
        for number in 5..=7 {
            session.join(number, None);
        }
        session.settle(|tree| tree["updates"] != before);
        for socket in staying.values() {
            let arrived =
                std::iter::repeat_with(|| receive(socket)).filter(|&number| number >= first);
            assert_eq!(
                arrived.take((session.sent - first) as usize).collect::<BTreeSet<_>>(),
                (first..session.sent).collect(),
                "an update loses nothing"
            );
        }
        session.assert_delivers(50);
    }
    assert!(
        lab.node("gw-src", "multicast show").ok().contains("(198.18.1.2, 239.1.1.1): 7 members")
    );

    let [v4, v6] = &mut sessions;
    let tree = v4.settle(|tree| tree["notifications"].as_u64() < Some(2));
    let count = |node: &str| {
        let sessions = lab.counters(node)["sessions"].take();
        sessions.as_array().unwrap().iter().find(|each| each["session"] == tree["session"]).unwrap()
            ["packets"]
            .as_u64()
            .unwrap()
    };
    v4.assert_delivers(1);
    let before: Vec<u64> = links(&tree).iter().map(|[_, child]| count(child)).collect();
    v4.assert_delivers(30);
    v6.send(1);
    for ([_, child], before) in links(&tree).iter().zip(before) {
        assert_eq!(count(child) - before, 30, "one copy reaches {child}");
    }

    let link = links(&tree)
        .into_iter()
        .find(|link| link.iter().all(|node| node.starts_with("sat")))
        .unwrap();
    lab.orbway(&format!("lab link {} {} down", link[0], link[1])).ok();
    for session in &mut sessions {
        session.settle(|tree| tree["members"].is_array() && !links(tree).contains(&link));
        session.members.remove(&7);
        session.settle(|_| true);
        eventually("the gateway has left", &0, || session.trees("gw-r7").len());
        session.assert_delivers(50);
    }
    lab.orbway(&format!("lab link {} {} up", link[0], link[1])).ok();

    let before = sessions.each_mut().map(|session| session.settle(|_| true)["updates"].take());
    lab.orbway("lab clock advance 600").ok();
    for (session, before) in sessions.iter_mut().zip(before) {
        session.settle(|tree| tree["updates"] != before);
    }
    for session in &mut sessions {
        eventually("all hear it again", &true, || {
            let number = session.send(1).start;
            session.members.values().all(|socket| hears(socket, number))
        });
    }

    let nodes = column(&lab.orbway("lab status --json").json()["nodes"], "name");
    for node in nodes
        .as_array()
        .unwrap()
        .iter()
        .filter_map(Value::as_str)
        .filter(|name| !name.starts_with("host"))
    {
        eventually("a silent source leaves nothing", &json!([[], []]), || {
            let shown = lab.node(node, "multicast show --json").json();
            json!([shown["trees"], shown["streams"]])
        });
    }
}

/// Whether the datagram `number` comes before the socket falls silent.
fn hears(socket: &UdpSocket, number: u64) -> bool {
    socket.set_read_timeout(Some(std::time::Duration::from_millis(500))).unwrap();
    let mut buffer = [0; 8];
    std::iter::from_fn(|| socket.recv(&mut buffer).ok().map(|_| u64::from_be_bytes(buffer)))
        .any(|each| each == number)
}

const STAR: &str = r#"
multicast_routing = { query_interval_s = 2, hold_ms = 200 }
node = [
    { name = "host-src", role = "host" }, { name = "gw-src", role = "gateway" }, { name = "sat", role = "satellite" },
    { name = "host-r1", role = "host" }, { name = "gw-r1", role = "gateway" },
    { name = "host-r2", role = "host" }, { name = "gw-r2", role = "gateway" },
]
link = [
    { a = "host-src", b = "gw-src" }, { a = "host-r1", b = "gw-r1" }, { a = "host-r2", b = "gw-r2" },
    { a = "sat", b = "gw-src" }, { a = "sat", b = "gw-r1" }, { a = "sat", b = "gw-r2" },
]"#;

#[test]
fn hosts_of_igmp_v2_and_v3_are_queried_and_get_the_senders_that_they_want() {
    needs_root!();
    let lab = Lab::from_scenario(STAR, "");
    lab.inside("host-r2", || {
        std::fs::write("/proc/sys/net/ipv4/conf/eth0/force_igmp_version", "2")
    })
    .unwrap();
    lab.exec("host-src", "ip address add 198.18.1.3/24 dev eth0").ok();
    let [mut wanted, mut other] = [2, 3].map(|station| Session::new(&lab, "239.2.2.2", station));
    wanted.join(1, Some(host(FAMILIES[0], 1, 2)));
    wanted.join(2, None);
    let mut v6 = Session::new(&lab, "ff0e::2", 2);
    v6.join(1, None);
    wanted.settle(|_| true);
    wanted.assert_delivers(10);
    eventually("the other sender has one member", &json!([["gw-r1", "gw-r2"], ["gw-r2"]]), || {
        wanted.send(1);
        other.send(1);
        let trees = wanted.trees("gw-src");
        trees
            .iter()
            .filter(|tree| tree["members"].is_array())
            .map(|tree| column(&tree["members"], "node"))
            .collect::<Value>()
    });

    // A restarted gateway knows no listener until its queries are answered.
    let _capture = lab.start_capture("gw-r1 host-r1 -w queries --one-way");
    lab.orbway("lab node gw-r1 kill").ok();
    lab.orbway("lab node gw-r1 start").ok();
    eventually("both answer", &json!([["198.18.1.2"], []]), || {
        column(&lab.node("gw-r1", "multicast show --json").json()["listeners"], "sources")
    });
    let mut queries = Vec::new();
    eventually("a query is in the capture", &false, || {
        queries = tshark(
            &lab.path("queries"),
            "igmp.type == 0x11 || icmpv6.type == 130",
            "igmp.checksum.status icmpv6.checksum.status _ws.malformed",
        );
        queries.is_empty()
    });
    assert!(queries.iter().all(|line| line.trim() == "1"), "{queries:?}");

    wanted.members.remove(&2);
    eventually("the old host has left", &0, || wanted.trees("gw-r2").len());
}

#[test]
fn captured_igmp_reads_as_tshark_reads_it() {
    use orbway_multicast::gmp::{Body, Packet};
    let capture = needs_data!("pcap/IGMP_V2.pcap");
    let ours = crate::rig::lab::frames(&capture).into_iter().map(|frame| {
        let Packet { from, body } = Packet::read(&frame).unwrap();
        match body {
            Body::Joined(group) => format!("{from}\t0x16\t{group}"),
            Body::Left(group) => format!("{from}\t0x17\t{group}"),
            _ => String::new(),
        }
    });
    let ours: Vec<String> = ours.filter(|line| !line.is_empty()).collect();
    assert!(ours.len() > 10);
    assert_eq!(ours, tshark(&capture, "igmp.type != 0x11", "ip.src igmp.type igmp.maddr"));
}

#[test]
fn the_simulator_draws_trees_and_repeats_its_figures() {
    let lab = Lab::new();
    let tree = lab.orbway("sim tree --source 0,5 --member 0,7 --member 1,5 --json").json();
    let edges: BTreeSet<String> =
        tree["edges"].as_array().unwrap().iter().map(Value::to_string).collect();
    assert_eq!(edges, ["[[0,5],[0,6]]", "[[0,6],[0,7]]", "[[0,5],[1,5]]"].map(String::from).into());
    lab.orbway("sim tree --source 0,5 --member 12,0").fails(2, "off the grid");

    let figures = |seed| {
        lab.orbway(&format!("sim multicast --runs 100 --seed {seed} --json")).json()["points"]
            .take()
    };
    let points = figures(1);
    assert!(points == figures(1) && points != figures(2));
    let at_70 = |figure: &str| {
        let is_it = |point: &&Value| {
            point["figure"] == figure && point["series"] == "uniform" && point["x"] == 70
        };
        points.as_array().unwrap().iter().find(is_it).unwrap()["y"].as_f64().unwrap()
    };
    assert!(
        (0.27..0.31).contains(&at_70("7"))
            && at_70("planned-length") >= 8.0
            && at_70("planned-delay") <= 5.5
    );
    assert!(lab.orbway("sim multicast --runs 1 --format svg").ok().contains("Figure 11"));
}
