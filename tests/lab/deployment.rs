//! The package, and the machines of the manual, started as its unit would start them.

use std::{fs, os::unix::fs::PermissionsExt, path::Path, process::Command};

use serde_json::json;

use crate::{
    needs_root,
    rig::{
        eventually,
        group::{member, port, sender},
        lab::{Background, Lab, ORBWAY, Run, column},
        packet::{FAMILIES, group, host},
        repository,
        stream::{receive, without_loss},
    },
};

/// Bare Linux machines and their cables. The lab runs no Orbway on them.
const MACHINES: &str = r#"
routing = "manual"
node = [
    { name = "host-a", role = "host" }, { name = "host-b", role = "host" },
    { name = "gw-a", role = "router" }, { name = "sat", role = "router" }, { name = "gw-b", role = "router" },
]
link = [
    { a = "host-a", b = "gw-a" }, { a = "gw-b", b = "host-b" },
    { a = "gw-a", b = "sat", mtu = 1618 }, { a = "sat", b = "gw-b", mtu = 1568 },
]"#;
const NODES: [&str; 3] = ["gw-a", "sat", "gw-b"];

/// The first block in `language` that follows `heading` in the manual.
fn block(heading: &str, language: &str) -> String {
    let page = fs::read_to_string(repository().join("docs/deployment.md")).unwrap();
    page.split_once(heading)
        .unwrap()
        .1
        .split_once(&format!("```{language}\n"))
        .unwrap()
        .1
        .split("```")
        .next()
        .unwrap()
        .into()
}

/// The daemon, with no more rights than the unit gives, and with the unit's folders under `node`.
fn start(lab: &Lab, root: &Path, node: &str) -> Background {
    let unit = fs::read_to_string(root.join("lib/systemd/system/orbway.service")).unwrap();
    let setting = |key: &str| {
        unit.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).unwrap()
    };
    let capabilities =
        setting("AmbientCapabilities").to_lowercase().replace("cap_", "+").replace(' ', ",");
    let rights = format!(
        "--reuid nobody --regid nogroup --clear-groups --no-new-privs --inh-caps {capabilities} --ambient-caps {capabilities} --bounding-set -all,{capabilities}"
    );
    let command = setting("ExecStart").replace("/etc/orbway", node);
    let mut daemon = lab.spawn(node, &format!("setpriv {rights} {}{command}", root.display()));
    eventually("the daemon answers", &Some(0), || {
        assert_eq!(
            daemon.0.try_wait().unwrap(),
            None,
            "{}",
            fs::read_to_string(lab.path("log")).unwrap()
        );
        lab.orbway(&format!("--socket {node}/socket show status")).status
    });
    daemon
}

#[test]
fn the_package_runs_a_lab_and_the_manuals_machines_through_an_upgrade() {
    needs_root!();
    let lab = Lab::new();
    fs::set_permissions(lab.path("."), fs::Permissions::from_mode(0o755)).unwrap();
    let package =
        Run::of(Command::new(repository().join("scripts/package")).arg(lab.path(".")).arg(ORBWAY))
            .ok();
    let root = lab.path("root");
    Run::of(Command::new("dpkg-deb").arg("--extract").arg(package.trim()).arg(&root)).ok();
    for file in [
        "man/man1/orbway-lsp-add.1.gz",
        "bash-completion/completions/orbway",
        "snmp/mibs/ORBWAY-MIB.txt",
        "orbway/orbway.lua",
    ] {
        assert!(fs::metadata(root.join("usr/share").join(file)).unwrap().len() > 100, "{file}");
    }
    lab.write("dcn.key", "at least sixteen characters");
    let example =
        fs::read_to_string(root.join("usr/share/doc/orbway/examples/orbway.toml")).unwrap();
    lab.write("example.toml", example.replace("/etc/orbway/", ""));
    lab.orbway("check example.toml").ok();
    Run::of(
        Command::new(root.join("usr/bin/orbway"))
            .args(["--lab", &lab.name, "lab", "up", "line"])
            .current_dir(&root),
    )
    .ok();
    lab.ping("host-a", host(FAMILIES[0], 2, 2), "");
    lab.orbway("lab down").ok();

    lab.write("machines.toml", MACHINES);
    lab.orbway("lab up machines.toml").ok();
    let mut daemons = NODES.map(|node| {
        let heading = format!("On `{node}`:");
        lab.write("setup.sh", block(&heading, "sh"));
        lab.exec(node, "sh -e setup.sh").ok();
        fs::create_dir(lab.path(node))
            .and_then(|()| fs::set_permissions(lab.path(node), fs::Permissions::from_mode(0o777)))
            .unwrap();
        let places = format!(
            "control = {{ socket = '{0}/socket', state = '{0}/state', group = 'nogroup' }}",
            lab.path(node).display()
        );
        lab.write(&format!("{node}/orbway.toml"), block(&heading, "toml") + &places);
        Some(start(&lab, &root, node))
    });
    let orbway =
        |node: &str, command: &str| lab.orbway(&format!("--socket {node}/socket {command}"));
    let await_ospf = || {
        eventually("both adjacencies", &json!(["FULL", "FULL"]), || {
            column(&orbway("sat", "ospf neighbors --json").json()["neighbors"], "state")
        });
        for (node, net, family) in [("gw-a", 2), ("gw-b", 1)]
            .into_iter()
            .flat_map(|(node, net)| FAMILIES.map(|family| (node, net, family)))
        {
            eventually("a route", &true, || {
                orbway(node, "ospf routes")
                    .ok()
                    .contains(host(family, net, 0).to_string().trim_end_matches('0'))
            });
        }
    };
    await_ospf();
    for family in FAMILIES {
        lab.ping("host-a", host(family, 2, 2), "");
    }

    let group = group(FAMILIES[0]);
    let listener = member(&lab, ("host-b", "eth0"), group, None);
    let sender = sender(&lab, "host-a", host(FAMILIES[0], 1, 2));
    let send = |number: u64| sender.send_to(&number.to_be_bytes(), (group, port(group))).unwrap();
    eventually("the tree has its member", &true, || {
        send(0);
        orbway("gw-a", "multicast show").ok().contains(" ms")
    });
    let mut numbers = 1..;
    let mut assert_multicast = || {
        let number = numbers.next().unwrap();
        send(number);
        assert_eq!(
            std::iter::repeat_with(|| receive(&listener)).find(|&each| each > 0),
            Some(number)
        );
    };
    without_loss(&lab, || {
        for (node, daemon) in NODES.into_iter().zip(&mut daemons) {
            let program = || lab.exec(node, "ip -oneline link show").ok();
            let before = program();
            assert_multicast();
            // As systemd stops it.
            let mut old = daemon.take().unwrap();
            nix::sys::signal::kill(
                nix::unistd::Pid::from_raw(old.0.id().cast_signed()),
                nix::sys::signal::SIGTERM,
            )
            .unwrap();
            assert!(old.0.wait().unwrap().success());
            assert_multicast();
            *daemon = Some(start(&lab, &root, node));
            assert_multicast();
            assert_ne!(program(), before, "the programs are new");
            await_ospf();
        }
        lab.write("gw-a/orbway.toml", "node = 7");
        orbway("gw-a", "reload").fails(2, "line 1");
        assert_multicast();
    });
}
