//! `route load` and `route export` on a running gateway.

use std::{fs, net::Ipv4Addr, process::Stdio};

use serde_json::json;

use crate::{
    needs_root,
    rig::{
        eventually,
        lab::{Background, Lab},
        stream::without_loss,
    },
};

const ROUTES: &str = include_str!("../stored/version-1.routes");

fn exported(lab: &Lab) -> String {
    lab.node("gw-a", "route export").ok()
}

/// Host routes in 10.0.0.0/8, as `route export` writes them.
fn many(count: u32, target: &str) -> String {
    let routes =
        (0..count).map(|n| format!("{}/32,{target}\n", Ipv4Addr::from_bits(0x0A00_0000 + 2 * n)));
    std::iter::once("# orbway routes 1\n".into()).chain(routes).collect()
}

#[test]
fn every_export_loads_back_the_same() {
    needs_root!();
    let lab = Lab::up("line");
    lab.pipe(ROUTES, "gw-a", "route load -").ok();
    assert_eq!(exported(&lab), ROUTES);
    for file in ["out.txt", "out.csv", "out.json"] {
        lab.node("gw-a", &format!("route export {file}")).ok();
        lab.node("gw-a", "route load /dev/null --replace --allow-empty").ok();
        assert_eq!(exported(&lab).lines().count(), 1);
        lab.node("gw-a", &format!("route load {file}")).ok();
        assert_eq!(exported(&lab), ROUTES, "{file}");
    }
    let listed = lab.node("gw-a", "route list --source static --json").ok();
    lab.pipe(listed, "gw-a", "route load - --replace").ok();
    assert_eq!(exported(&lab), ROUTES);
}

#[test]
fn a_load_is_all_or_nothing() {
    needs_root!();
    let lab = Lab::up("line");
    lab.pipe("198.19.1.0/24\n198.19.2.0/24\n198.19.3.0/24\n", "gw-a", "route load - --to gw-b")
        .ok();
    let before = exported(&lab);
    for (last_line, cause) in [
        ("198.19.5.1/24", "file: line 2: 198.19.5.1/24 has host bits set"),
        ("198.19.4.0/24,blackhole", "line 2: 198.19.4.0/24 has two targets"),
        ("198.19.5.0/24,gw-z", "line 2: unknown node `gw-z`"),
        ("198.19.5.0/24,gw-a", "line 2: node 1 is this node"),
        ("198.19.5.0/24 via 198.18.9.1", "line 2: 198.18.9.1 is not on the subnet"),
        ("198.19.5.0/24", "line 2: 198.19.5.0/24 has no target"),
    ] {
        lab.write("file", format!("198.19.4.0/24,gw-b\n{last_line}\n"));
        lab.node("gw-a", "route load file --replace").fails(2, cause);
    }
    lab.node("gw-a", "route load /dev/null --replace").fails(2, "holds no routes");
    lab.node("gw-a", "route load missing").fails(2, "missing: No such file");

    lab.write("file", "198.19.2.0/24\n198.19.3.0/24,blackhole\n198.19.4.0/24\n");
    let draft = lab.file("gw-a", "state.new");
    fs::create_dir(&draft).unwrap();
    lab.node("gw-a", "route load file --to gw-b").fails(1, "nothing was changed");
    fs::remove_dir(&draft).unwrap();
    for flag in ["--dry-run", ""] {
        assert_eq!(exported(&lab), before);
        assert_eq!(lab.lookup("gw-a", "198.19.4.1")["to"], json!(null));
        let report =
            lab.node("gw-a", &format!("route load file --to gw-b --replace --json {flag}")).json();
        assert_eq!(["added", "changed", "unchanged", "removed"].map(|key| &report[key]), [1; 4]);
    }
    let results = lab.pipe("198.19.1.1\n198.19.4.1\n", "gw-a", "route get - --json").json();
    let answers = [0, 1].map(|index| ["prefix", "to"].map(|key| &results["results"][index][key]));
    assert_eq!(json!(answers), json!([[null, null], ["198.19.4.0/24", "gw-b"]]));
}

#[test]
fn what_iproute2_prints_is_loaded() {
    needs_root!();
    let lab = Lab::up("line");
    let routes = "route add 198.19.1.0/24 via 198.18.1.7 metric 20
        route add 198.19.1.0/24 via 198.18.1.8 metric 10
        route add 198.19.2.2 via 198.18.1.7 proto bgp
        route add blackhole 198.19.3.0/24
        route add 198.19.4.0/24 via 198.18.1.7 table 7
        route add 2001:db8:7::/48 via fe80::7 dev eth0\n";
    lab.write("batch", routes.replace(" dev eth0", " dev port1"));
    lab.exec("host-a", "ip link set eth0 down").ok();
    lab.exec("host-a", "ip link set eth0 name port1 up").ok();
    lab.exec("host-a", "ip -batch batch").ok();
    let expected = "# orbway routes 1
198.19.1.0/24,via 198.18.1.8 port 1
198.19.2.2/32,via 198.18.1.7 port 1
198.19.3.0/24,blackhole
2001:db8:7::/48,via fe80::7 port 1\n";
    for flags in ["", "-json", "-details", "-json -pretty"] {
        let printed = lab.exec("host-a", &format!("ip {flags} route show table all")).ok();
        lab.pipe(printed, "gw-a", "route load - --replace").ok();
        assert_eq!(exported(&lab), expected, "{flags}");
    }
}

#[test]
fn a_crash_during_a_load_leaves_the_old_table_or_the_new_one() {
    const COUNT: u32 = 100_000;
    needs_root!();
    let lab = Lab::up("line");
    lab.node("gw-a", "destination add default --primary 2").ok();
    let tables = [many(COUNT, "gw-b"), many(COUNT, "sat-1")];
    let ends =
        format!("route get 10.0.0.0 {} --json", Ipv4Addr::from_bits(0x0A00_0000 + 2 * (COUNT - 1)));
    lab.pipe(&tables[0], "gw-a", "route load -").ok();
    let state = lab.file("gw-a", "state");
    let mut current = 0;
    without_loss(&lab, || {
        // The daemon dies as the file is read, as the new state is written, and just after that.
        for moment in 0..3 {
            lab.write("next", &tables[1 - current]);
            let written = || fs::metadata(&state).unwrap().modified().unwrap();
            let before = written();
            let pid = lab.node("gw-a", "show status --json").json()["pid"].as_i64().unwrap();
            let load = lab
                .command("--node gw-a route load next --replace")
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn();
            let mut load = Background(load.unwrap());
            let is_time = || {
                moment == 0
                    || written() != before
                    || moment == 1 && state.with_extension("state.new").exists()
            };
            while !is_time() && load.0.try_wait().unwrap().is_none() {}
            nix::sys::signal::kill(
                nix::unistd::Pid::from_raw(pid as i32),
                nix::sys::signal::SIGKILL,
            )
            .unwrap();
            let is_acknowledged = load.0.wait().unwrap().success();
            lab.orbway("lab node gw-a start").ok();

            let now = exported(&lab);
            let found = tables.iter().position(|table| *table == now).unwrap();
            assert!(found != current || !is_acknowledged && moment < 2);
            current = found;
            let results = lab.node("gw-a", &ends).json();
            assert_eq!(
                [0, 1].map(|end| &results["results"][end]["to"]),
                [["gw-b", "sat-1"][current]; 2]
            );
        }
    });
}

#[test]
fn the_largest_table_is_held_and_one_more_route_is_refused() {
    needs_root!();
    let lab = Lab::up("line");
    let v6 = (0..1_000_000_u32)
        .map(|n| format!("2001:db8:{:x}:{:x}::/64,gw-b\n", 0x100 + (n >> 15), n << 1 & 0xFFFF));
    let mut table = many(4_000_000, "gw-b") + &v6.collect::<String>();
    lab.pipe(&table, "gw-a", "route load -").ok();
    assert_eq!(lab.lookup("gw-a", "10.122.17.254")["to"], "gw-b");
    assert_eq!(lab.lookup("gw-a", "2001:db8:11e:847e::1")["to"], "gw-b");
    lab.node("gw-a", "route add 198.19.0.0/24 --to gw-b").fails(1, "limit of 4000000");
    lab.pipe("2001:db8:9::/48,gw-b", "gw-a", "route load -").fails(1, "limit of 1000000");
    table += "198.19.0.0/24,gw-b\n";
    lab.pipe(table, "gw-a", "route load - --replace").fails(2, "more than 4000000 IPv4 prefixes");
    let count = || lab.node("gw-a", "show status --json").json()["routes"]["static"].take();
    eventually("the routes", &json!(5_000_000), count);
}
