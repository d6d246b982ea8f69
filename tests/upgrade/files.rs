//! The files that the release writes or ships, opened by this tree.

use std::{fmt::Write, fs, path::Path};

use nix::sys::signal::Signal::SIGKILL;
use orbway_wire::ip::Family;
use serde_json::{Value, json};

use crate::{
    documents::assert_kept,
    flow::{Flow, Order, Size},
    network::{A, B},
    rig::{
        eventually,
        lab::{Lab, column},
    },
    version::{
        Version::{self, New, Old},
        detach, old_lab, old_scenario, old_source, stop,
    },
};

const ROUTES: usize = 5000;

/// Gives `gw-a` routes of both IP versions, with every kind of target.
fn load_routes(lab: &Lab) {
    let targets = ["gw-b", "label 0x00D2 port 2", "via 198.18.1.2", "blackhole", "4000"];
    let mut text = String::from("2001:db8:8::/48,via fe80::2 port 1\n");
    for number in 1..ROUTES {
        let target = targets[number % targets.len()];
        if number % 3 == 0 && !target.starts_with("via") {
            writeln!(text, "2001:db8:7:{number:x}::/64,{target}").unwrap();
        } else {
            writeln!(text, "198.19.{}.{}/30,{target}", number / 64, number % 64 * 4).unwrap();
        }
    }
    lab.write("routes", text);
    assert_eq!(Old.ask(lab, "gw-a", "route load routes")["added"], ROUTES);
}

/// Both versions must find the same in a configuration, a scenario or a plan. Returns that.
#[track_caller]
fn assert_checks_alike(lab: &Lab, file: &Path) -> Value {
    fs::copy(file, lab.path("checked.toml")).unwrap();
    let [old, new] = [Old, New].map(|version| version.run(lab, "check checked.toml --json").json());
    assert_kept(&file.display().to_string(), &old, &new);
    new
}

#[test]
fn a_state_file_keeps_every_kind_of_change() {
    let lab = old_lab(&old_scenario("line"), "");
    load_routes(&lab);
    for change in [
        "route add 198.18.9.0/24 --to gw-b",
        "route del 198.19.0.4/30",
        // This one is the configuration's.
        "route del 198.18.2.0/24",
        "label add 77 --out 78 --port 2",
        "label add 79 --out 80 --port 2",
        "label del 79",
        "destination add default --primary 2",
        "multicast add 3 --ports 2 --local --group 239.1.1.1 --source 198.18.1.2",
    ] {
        lab.node("gw-a", change).ok();
    }
    let tables = |version: Version| {
        let lists = [
            "route list --source static,config",
            "label list",
            "destination list",
            "multicast list",
        ];
        json!(lists.map(|list| version.ask(&lab, "gw-a", list)))
    };
    let before = tables(Old);
    assert!(before[0]["routes"].as_array().unwrap().len() > ROUTES);
    detach(&lab, "gw-a");
    New.start(&lab, "gw-a");
    assert_kept("the tables", &before, &tables(New));
    assert_eq!(New.ask(&lab, "gw-a", "route get 198.18.9.1")["results"][0]["to"], "gw-b");
}

#[test]
fn a_state_file_keeps_the_definitions_of_paths() {
    let lab = old_lab(&old_scenario("te-3"), "");
    let fecs = "--fec 198.18.2.0/24 --fec 2001:db8:2::/64 --reverse-fec 198.18.1.0/24";
    let limits = "--bandwidth 100 --reverse-bandwidth 200 --max-delay 50 --priority 2";
    lab.node("sat-1", &format!("lsp add kept --to sat-3 {fecs} {limits} --protect 1:1")).ok();
    lab.node("sat-1", "lsp add deleted --to sat-3").ok();
    lab.node("sat-1", "lsp del deleted").ok();
    let definitions = |version: Version| {
        let paths = version.ask(&lab, "sat-1", "lsp list")["paths"].take();
        let fields =
            "name to state protection bandwidth_mbps reverse_bandwidth_mbps fecs reverse_fecs";
        fields.split(' ').map(|field| column(&paths, field)).collect::<Value>()
    };
    let before = definitions(Old);
    assert_eq!(before[0], json!(["kept"]));
    detach(&lab, "sat-1");
    New.start(&lab, "sat-1");
    eventually("the path is signalled again", &before, || definitions(New));
}

#[test]
fn exported_routes_load_in_every_format() {
    let lab = old_lab(&old_scenario("line"), "");
    load_routes(&lab);
    let before = Old.ask(&lab, "gw-a", "route list --source static");
    let files = ["routes.txt", "routes.csv", "routes.json"];
    for file in files {
        lab.node("gw-a", &format!("route export {file}")).ok();
    }
    detach(&lab, "gw-a");
    New.start(&lab, "gw-a");
    lab.write("empty", "");
    for file in files {
        New.ask(&lab, "gw-a", "route load empty --replace --allow-empty");
        assert_eq!(New.ask(&lab, "gw-a", &format!("route load {file}"))["added"], ROUTES);
        assert_kept(file, &before, &New.ask(&lab, "gw-a", "route list --source static"));
    }
}

#[test]
fn the_shipped_scenarios_and_the_example_configuration_are_read() {
    let lab = Lab::new();
    let scenarios: Vec<_> = fs::read_dir(old_source().join("netns/scenarios")).unwrap().collect();
    assert!(!scenarios.is_empty());
    for scenario in scenarios {
        assert_eq!(assert_checks_alike(&lab, &scenario.unwrap().path())["kind"], "scenario");
    }
    let example = fs::read_to_string(old_source().join("packaging/orbway.toml")).unwrap();
    lab.write("dcn.key", "at least sixteen characters");
    lab.write("example.toml", example.replace("/etc/orbway/", ""));
    assert_eq!(assert_checks_alike(&lab, &lab.path("example.toml"))["kind"], "node");
}

#[test]
fn link_plans_are_read_from_files_and_from_a_neighbour() {
    let lab = old_lab(&old_scenario("te-3"), "--paused");
    lab.orbway("plan make iridium --duration 600 -o made.toml").ok();
    assert!(assert_checks_alike(&lab, &lab.path("made.toml"))["contacts"].as_u64() > Some(100));

    let plan = "duration_s = 900\ncontact = [
        { a = 'sat-1', a_port = 3, b = 'sat-2', b_port = 3, delay_ms = 2, until_s = 100 },
        { a = 'sat-1', a_port = 4, b = 'sat-2', b_port = 4, bandwidth_mbps = 50 },
        { a = 'sat-1', a_port = 3, b = 'sat-2', b_port = 3, from_s = 200, one_way = true },
    ]";
    lab.write("plan.toml", plan);
    lab.node("sat-1", "plan load plan.toml").ok();
    lab.node("sat-1", "plan show -o saved.toml").ok();
    let contacts = |version: Version| version.ask(&lab, "sat-1", "plan show")["contacts"].take();
    let before = contacts(Old);
    assert_eq!(before.as_array().unwrap().len(), 3);
    let await_contacts = |count: usize| {
        eventually("the contacts", &count, || contacts(New).as_array().unwrap().len());
    };
    eventually("the neighbour has the plan", &before, || {
        Old.ask(&lab, "sat-2", "plan show")["contacts"].take()
    });

    stop(&lab, "sat-1", SIGKILL);
    New.start(&lab, "sat-1");
    await_contacts(3);
    assert_kept("the fetched plan", &before, &contacts(New));

    New.ask(&lab, "sat-1", "plan clear");
    await_contacts(0);
    New.ask(&lab, "sat-1", "plan load saved.toml");
    assert_kept("the saved plan", &before, &contacts(New));
}

#[test]
fn recordings_decode_alike() {
    const FRAMES: usize = 12;
    for (network, flags) in [("", ""), ("network = { packing = true, fecf = true }\n", "--fecf")] {
        let lab = old_lab(&format!("{network}{}", old_scenario("line")), "");
        let mut flow = Flow::unicast(&lab, A, B, Family::V4);
        lab.capture("sat-1 sat-2", FRAMES, || {
            for _ in 0..FRAMES {
                for size in [Size::Small, Size::Medium, Size::Full] {
                    flow.send(size);
                }
                flow.receive(Order::Any);
            }
        });
        let decode = format!("frame decode capture {flags} --json");
        let [old, new] = [Old, New].map(|version| version.run(&lab, &decode).json());
        assert_eq!([&old["summary"]["frames"], &old["summary"]["bad_fecf"]], [FRAMES, 0]);
        assert_kept("the recording", &old, &new);
    }
}

#[test]
fn a_lab_of_the_release_can_be_read_changed_and_removed() {
    let lab = old_lab(&old_scenario("line"), "--paused");
    lab.orbway("lab link sat-1 sat-2 set --delay-ms 3 --bandwidth-mbps 100").ok();
    lab.orbway("lab clock advance 42").ok();
    let run =
        |version: Version, command: &str| version.run(&lab, &format!("{command} --json")).json();
    for command in ["lab status", "lab links"] {
        assert_kept(command, &run(Old, command), &run(New, command));
    }
    assert_eq!(run(New, "lab clock")["time_s"], 42.0);
    for node in ["gw-a", "sat-2"] {
        assert_eq!(assert_checks_alike(&lab, &lab.file(node, "toml"))["name"], node);
    }

    run(New, "lab link sat-2 sat-3 down");
    lab.await_port("sat-2", 2, "down");
    run(New, "lab link sat-2 sat-3 up");
    New.run(&lab, "lab exec host-a -- ping -n -c 1 -w 60 198.18.2.2").ok();

    let namespace = lab.file("gw-a", "net");
    New.run(&lab, "lab down").ok();
    assert!(!namespace.parent().unwrap().exists());
}
