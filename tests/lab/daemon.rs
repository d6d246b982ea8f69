//! A daemon's start, death and departure.

use std::{
    fs::{self, Permissions},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    process::Command,
};

use nix::unistd::Group;
use orbway_wire::ip::Family;
use serde_json::Value;

use crate::{
    needs_root,
    rig::{
        eventually,
        lab::{Background, Lab, ORBWAY, Run},
        packet::host,
        stream::without_loss,
    },
};

const CONFIG: &str = r#"
    node = { name = "mine", id = 1 }
    control = { socket = "socket", state = "state" }
    peers = { far = 5 }
    port = [
        { number = 1, interface = "port1", kind = "ground" },
        { number = 2, interface = "port2", kind = "satellite" },
    ]
    destination = [{ node = "default", primary = 2 }]
    route = [{ prefix = "198.18.2.0/24", to = "far" }]"#;

/// `line`, with gw-a left to the test as a bare machine.
fn bare_gateway() -> Lab {
    bare_gateway_with(1500)
}

/// The same, with this MTU on its ground link.
fn bare_gateway_with(mtu: u16) -> Lab {
    let lab = Lab::from_scenario(
        &orbway_lab::BUILT_IN[0].1.replace("b = \"gw-a\"", &format!("b = \"gw-a\", mtu = {mtu}")),
        "--oam-interval-ms 0",
    );
    lab.node("gw-a", "detach").ok();
    lab.exec("gw-a", "sysctl net.ipv4.ip_forward=0").ok();
    lab
}

fn run(lab: &Lab, config: &str, flags: &str) -> Background {
    lab.write("node.toml", config);
    let mut daemon = lab.spawn("gw-a", &format!("{ORBWAY} run --config node.toml {flags}"));
    eventually("the daemon answers", &Some(0), || {
        assert_eq!(daemon.0.try_wait().unwrap(), None, "{}", log(lab));
        lab.orbway("show status").status
    });
    daemon
}

fn log(lab: &Lab) -> String {
    fs::read_to_string(lab.path("log")).unwrap()
}

/// All that a daemon may change on gw-a.
fn machine(lab: &Lab) -> Vec<String> {
    let commands = [
        "ip link",
        "ip rule",
        "ip -6 rule",
        "ip route show table all",
        "sysctl -a --pattern port..*forwarding",
    ];
    commands.map(|command| lab.exec("gw-a", command).ok()).into()
}

fn tables(lab: &Lab, name: &str) -> Vec<Value> {
    let lists = ["route list", "label list", "destination list", "multicast list"];
    lists.map(|list| lab.node(name, &format!("{list} --json")).json()).into()
}

#[test]
fn sigkill_and_a_restart_lose_no_packet_and_no_entry() {
    needs_root!();
    for flags in ["", "--xdp generic", "--framing short --routing label"] {
        let lab = Lab::up(&format!("line {flags}"));
        // The traffic depends on a route that only the state file has.
        lab.node("gw-a", "route del 198.18.2.0/24").ok();
        lab.node("gw-a", "route add 198.18.2.0/25 --to gw-b").ok();
        lab.node("gw-a", "multicast add 3 --ports 2 --group 239.1.1.1").ok();
        lab.node("sat-2", "label add 77 --out 78 --port 1").ok();
        lab.node("sat-2", "destination add 40 --primary 1 --secondary 2").ok();
        without_loss(&lab, || {
            for name in ["gw-a", "sat-2", "gw-b", "gw-a"] {
                let before = tables(&lab, name);
                let sent = lab.sent(name, 2);
                let killed = lab.orbway(&format!("lab node {name} kill --json")).json();
                assert_eq!(killed["nodes"][0]["pid"], Value::Null);
                lab.node(name, "route list").fails(1, "daemon is not running");
                lab.ping("host-a", host(Family::V4, 2, 2), "");
                lab.orbway(&format!("lab node {name} start")).ok();
                assert_eq!(tables(&lab, name), before);
                assert!(lab.sent(name, 2) >= sent + 3, "the counters carry on");
            }
        });
    }
}

#[test]
fn a_state_file_of_version_1_opens_whole() {
    needs_root!();
    let lab = Lab::up("line");
    lab.orbway("lab node gw-a kill").ok();
    fs::write(lab.file("gw-a", "state"), include_bytes!("../stored/version-1.state")).unwrap();
    lab.orbway("lab node gw-a start").ok();
    assert_eq!(lab.node("gw-a", "route export").ok(), include_str!("../stored/version-1.routes"));
    let tables = tables(&lab, "gw-a");
    assert_eq!(lab.lookup("gw-a", "198.18.2.2")["reason"], "no_route", "the deletion is kept");
    assert_eq!(tables[1]["labels"][0]["out"], 78);
    assert_eq!(tables[2]["destinations"][0]["node"], "default");
    assert_eq!(tables[3]["sessions"][0]["group"], "239.1.1.1");
}

#[test]
fn a_failed_start_names_its_cause_and_changes_nothing() {
    needs_root!();
    let lab = bare_gateway();
    lab.write("damaged", "orbway state 1\n0123456789abcdef");
    lab.exec("gw-a", "ip link add jumbo mtu 9000 type veth peer name other mtu 9000").ok();
    let before = machine(&lab);
    for (old, new, status, cause) in [
        ("port2", "prot2", 2, "prot2: no such interface"),
        ("port2", "lo", 2, "lo: not an Ethernet interface"),
        ("\"ground\"", "\"satellite\"", 2, "does not route IP"),
        ("to = \"far\"", "to = \"fra\"", 2, "node.toml: line 10: unknown node `fra`"),
        ("2.0/24", "2.1/24", 2, "line 10: 198.18.2.1/24 has host bits set"),
        ("id = 1", "id = 1, colour = 2", 2, "line 2: unknown field `colour`"),
        ("peers =", "network = { frame_length = 2000 }\npeers =", 2, "ip link set port2 mtu 2000"),
        ("\"port2\"", "\"jumbo\", xdp = \"native\"", 1, "MTU"),
        ("\"state\"", "\"damaged\"", 1, "damaged at byte"),
        ("\"socket\"", "\"damaged\"", 2, "is not a socket"),
    ] {
        lab.write("node.toml", CONFIG.replace(old, new));
        lab.exec("gw-a", &format!("timeout 60 {ORBWAY} run --config node.toml"))
            .fails(status, cause);
        assert_eq!(machine(&lab), before, "{cause}");
    }
}

#[test]
fn forwarding_outlives_the_daemon_until_detach_undoes_it_all() {
    needs_root!();
    let lab = bare_gateway();
    let before = machine(&lab);
    let daemon = run(&lab, &format!("limits = {{ kernel_routes = 0 }}{CONFIG}"), "");
    lab.exec("gw-a", &format!("{ORBWAY} run --config node.toml"))
        .fails(1, "running in this network namespace");
    drop(daemon);
    lab.ping("host-a", host(Family::V4, 2, 2), "");
    assert_ne!(machine(&lab), before);

    lab.exec("gw-a", &format!("{ORBWAY} detach --config node.toml")).ok();
    assert_eq!(machine(&lab), before);
    assert!(lab.exec("gw-a", &format!("{ORBWAY} detach")).ok().contains("nothing was attached"));
}

#[test]
fn a_driver_that_refuses_native_xdp_gets_generic_and_a_warning() {
    needs_root!();
    let lab = bare_gateway_with(9000);
    let _daemon = run(&lab, CONFIG, "");
    assert!(log(&lab).contains("falling back to generic XDP"), "{}", log(&lab));
    let ports = lab.orbway("show ports --json").json();
    assert_eq!([&ports["ports"][0]["xdp"], &ports["ports"][1]["xdp"]], ["generic", "native"]);
    lab.ping("host-a", host(Family::V4, 2, 2), "");
    lab.ping("host-a", host(Family::V4, 2, 2), "-M dont -s 8000");
}

#[test]
fn doctor_finds_each_trap_and_its_remedy_cures_it() {
    needs_root!();
    let lab = bare_gateway();
    // A cable of its own, with no emulator between its ends.
    let host = lab.file("host-a", "net");
    for (node, command) in [
        ("host-a", "ip link del eth0"),
        ("gw-a", "ip link del port1"),
        (
            "gw-a",
            &format!("ip link add port1 up type veth peer name eth0 netns {}", host.display()),
        ),
        ("host-a", "ip link set eth0 up"),
        ("host-a", "ethtool -K eth0 tx off gro on"),
    ] {
        lab.exec(node, command).ok();
    }
    lab.write("node.toml", CONFIG);
    let problems = || -> Vec<Value> {
        let report = lab.exec("gw-a", &format!("{ORBWAY} doctor --config node.toml --json"));
        let report: Value = serde_json::from_str(&report.stdout).unwrap();
        report["findings"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|each| each["status"] != "ok")
            .cloned()
            .collect()
    };
    assert_eq!(problems(), [Value::Null; 0]);
    for (node, trap, check, status) in [
        ("host-a", "ethtool -K eth0 tx on", "offloads", "warn"),
        ("host-a", "ethtool -K eth0 gro off", "offloads", "warn"),
        ("gw-a", "ip link set port2 mtu 1500", "mtu", "fail"),
        ("gw-a", "ip link set port1 mtu 9000", "mtu", "warn"),
        ("gw-a", "ip link set port2 down", "interface", "warn"),
        ("gw-a", "sysctl net.ipv4.conf.all.rp_filter=1", "forwarding", "warn"),
    ] {
        lab.exec(node, trap).ok();
        let found = problems().remove(0);
        assert_eq!([&found["check"], &found["status"]], [check, status], "{trap}");
        let remedy = found["remedy"].as_str().unwrap().split('`').nth(1).unwrap();
        for command in remedy.split(';') {
            lab.exec(node, command).ok();
        }
        eventually(remedy, &Vec::new(), problems);
    }

    lab.exec("host-a", "ethtool -K eth0 tx on").ok();
    let _daemon = run(&lab, CONFIG, "");
    assert!(log(&lab).contains("ethtool -K eth0 tx off"), "the daemon warns too");
}

#[test]
fn the_socket_admits_root_and_one_group() {
    const NOBODY: u32 = 65534;
    needs_root!();
    let lab = bare_gateway();
    let _daemon = run(&lab, &CONFIG.replace("state = ", "group = \"daemon\", state = "), "");
    // The build folder may be closed to other users.
    lab.exec("gw-a", &format!("cp {ORBWAY} orbway")).ok();
    fs::set_permissions(lab.path(""), Permissions::from_mode(0o755)).unwrap();
    let as_user = |group, arguments: &[&str]| {
        let mut command = Command::new(lab.path("orbway"));
        Run::of(
            command.uid(NOBODY).gid(group).arg("--socket").arg(lab.path("socket")).args(arguments),
        )
    };
    let admitted = Group::from_name("daemon").unwrap().unwrap().gid.as_raw();
    as_user(admitted, &["route", "add", "198.18.9.0/24", "--blackhole"]).ok();
    as_user(NOBODY, &["route", "list"]).fails(1, "admits only root and the daemon's control group");
    as_user(NOBODY, &["lab", "up", "line", "--lab", &lab.name]).fails(1, "run it as root");
    as_user(NOBODY, &["doctor"]).fails(1, "checks failed");
}

#[test]
fn tracing_logs_each_packets_fate() {
    needs_root!();
    let lab = bare_gateway();
    let _daemon = run(&lab, CONFIG, "--trace");
    lab.orbway("route add 198.18.9.0/24 --blackhole").ok();
    lab.ping("host-a", host(Family::V4, 2, 2), "");
    lab.exec("host-a", "ping -c 1 -W 0.01 198.18.9.1");
    for line in ["port 2 sent 1582 octets", "port 1 dropped blackhole"] {
        eventually(line, &true, || log(&lab).contains(line));
    }
}
