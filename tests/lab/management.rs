//! SNMP, metrics, logs and `top`, with Debian's tools.

use std::{fs, path::PathBuf, process::Command};

use serde_json::{Value, json};

use crate::{
    needs_root,
    rig::{
        eventually, http,
        lab::{Lab, Run},
        packet::{FAMILIES, host},
        repository,
    },
};

const MANAGED: &str = r#"{ name = "sat-1", role = "satellite", metrics = {}, snmp = { community = "public", user = [
    { name = "admin", auth_key = "signing key", priv_key = "secret key", write = true },
    { name = "guest", auth_key = "signing key", priv_key = "secret key" },
], trap = [{ to = "127.0.0.1:162", user = "guest" }, { to = "127.0.0.1:1162", community = "traps" }] } }"#;

fn managed() -> Lab {
    let scenario = orbway_lab::BUILT_IN.iter().find(|each| each.0 == "te-3").unwrap().1;
    Lab::from_scenario(
        &scenario.replace(r#"{ name = "sat-1", role = "satellite" }"#, MANAGED),
        "--multicast",
    )
}

/// Where our MIB is, and the IETF's that it imports. Debian has those only in Erlang's package.
fn mib_path() -> String {
    let libraries = fs::read_dir("/usr/lib/erlang/lib").unwrap().map(|entry| entry.unwrap().path());
    let ietf: PathBuf = libraries
        .map(|path| path.join("mibs"))
        .find(|path| path.join("SNMPv2-SMI.mib").exists())
        .unwrap();
    format!("{}:{}", repository().join("packaging").display(), ietf.display())
}

/// One of net-snmp's programs in sat-1, as `user`.
fn snmp(lab: &Lab, program: &str, user: &str, arguments: &str) -> Run {
    let mut command = lab.command(&format!(
        "lab exec sat-1 -- {program} -M {} -m ORBWAY-MIB -t 20 -r 0 -OQs",
        mib_path()
    ));
    match user {
        "public" => command.args(["-v2c", "-c", user]),
        _ => command.args([
            "-v3",
            "-u",
            user,
            "-l",
            "authPriv",
            "-a",
            "SHA-256",
            "-x",
            "AES",
            "-A",
            "signing key",
            "-X",
            "secret key",
        ]),
    };
    Run::of(command.env("SNMP_PERSISTENT_DIR", lab.path("snmp")).args(arguments.split_whitespace()))
}

#[test]
fn smilint_accepts_the_mib() {
    let mut smilint = Command::new("smilint");
    let run = Run::of(
        smilint
            .args(["-l", "6"])
            .arg(repository().join("packaging/ORBWAY-MIB.txt"))
            .env("SMIPATH", mib_path()),
    );
    assert_eq!((run.status, &*run.stderr), (Some(0), ""));
}

#[test]
fn snmp_walks_sets_reaches_satellites_and_sends_traps() {
    needs_root!();
    let lab = managed();
    lab.write("trapd.conf", "createUser -e 0x80000000046f72627761792d31 guest SHA-256 \"signing key\" AES \"secret key\"\nauthUser log guest\nauthCommunity log traps\n");
    let flags = format!("-f -n -C -c trapd.conf -Lf traps -OQs -M {} -m ORBWAY-MIB", mib_path());
    let _trapd = lab.spawn(
        "sat-1",
        &format!(
            "env SNMP_PERSISTENT_DIR={} /usr/sbin/snmptrapd {flags} 127.0.0.1:162 127.0.0.1:1162",
            lab.path("snmp").display()
        ),
    );
    let await_traps = |words: &str, count| {
        eventually(words, &true, || {
            fs::read_to_string(lab.path("traps")).unwrap_or_default().matches(words).count()
                >= count
        });
    };
    await_traps("NET-SNMP", 1);

    let set = |arguments: &str| snmp(&lab, "snmpset", "admin", arguments);
    set("-n sat-2 127.0.0.1 orbwayLabelStatus.210 = createAndGo orbwayLabelOut.210 = 65535 orbwayLabelPort.210 = 1").ok();
    assert_eq!(
        lab.node("sat-2", "label list --json").json()["labels"],
        json!([{"in": 210, "out": 65535, "port": 1, "source": "static"}])
    );
    set(r#"127.0.0.1 orbwayRouteNode."10.0.0.0/8" = sat-3 orbwayRouteStatus."10.0.0.0/8" = createAndGo"#).ok();
    assert_eq!(lab.lookup("sat-1", "10.1.1.1")["to"], "sat-3");
    set(r#"127.0.0.1 orbwayPathTo."p" = sat-3 orbwayPathBandwidth."p" = 100000 orbwayPathFecs."p" = 198.18.2.0/24 orbwayPathStatus."p" = createAndGo"#).ok();
    lab.ping("host-a", host(FAMILIES[0], 2, 2), "");
    await_traps(r#"orbwayPathState."p" = up"#, 2);

    let walked = snmp(&lab, "snmpbulkwalk", "public", "127.0.0.1 orbwayMIB").ok();
    for line in [
        "orbwayNodeName.0 = sat-1",
        "orbwayPortAvailable.3 = 4900000",
        "orbwayPortNeighbor.4 = sat-2",
        r#"orbwayNeighborState."ospf 3" = FULL"#,
        "orbwayDestinationPrimary.3 = 4",
        r#"orbwayPathRoute."p" = sat-1:3 sat-2:1"#,
        r#"orbwayRouteSource."198.18.2.0/24" = lsp"#,
    ] {
        assert!(walked.lines().any(|each| each == line), "{line} in {walked}");
    }
    assert!(!walked.contains("Wrong Type"), "{walked}");
    assert!(
        snmp(&lab, "snmpwalk", "guest", "-n sat-2 127.0.0.1 orbwayLabelSource")
            .ok()
            .contains("orbwayLabelSource.210 = static")
    );

    set("127.0.0.1 orbwayLabelOut.5 = 6 orbwayLabelPort.5 = 9 orbwayLabelStatus.5 = createAndGo")
        .fails(2, "commitFailed");
    assert!(
        snmp(&lab, "snmpget", "guest", "127.0.0.1 orbwayLastError.0")
            .ok()
            .contains("no satellite port 9")
    );
    for user in ["guest", "public"] {
        snmp(&lab, "snmpset", user, r#"127.0.0.1 orbwayPathStatus."p" = destroy"#)
            .fails(2, "access denied");
    }
    snmp(&lab, "snmpget", "stranger", "127.0.0.1 orbwayNodeName.0").fails(1, "Unknown user name");
    assert_ne!(
        lab.exec("sat-1", "snmpget -v3 -u admin -l noAuthNoPriv -r 0 127.0.0.1 1.3.6.1.2.1.1.5.0")
            .status,
        Some(0)
    );
    assert_ne!(
        lab.exec("sat-1", "snmpget -v2c -c traps -r 0 127.0.0.1 1.3.6.1.2.1.1.5.0").status,
        Some(0)
    );

    lab.orbway("lab link sat-1 sat-2 down --port 3").ok();
    await_traps("orbwayPortState.3 = down", 2);
    await_traps(r#"orbwayPathRoute."p" = sat-1:4"#, 2);
    set(r#"127.0.0.1 orbwayPathStatus."p" = destroy"#).ok();
    await_traps(r#"orbwayPathState."p" = deleted"#, 2);
}

#[test]
fn promtool_accepts_the_metrics_and_nothing_listens_beyond_loopback() {
    needs_root!();
    let lab = managed();
    lab.node("sat-1", "lsp add p --to 198.18.2.2 --bandwidth 1000").ok();
    lab.ping("host-a", host(FAMILIES[0], 2, 2), "");
    let get = |path: &str, name| {
        http::ask(&lab, ("sat-1", 9733), &format!("GET {path}"), name, "").unwrap()
    };
    for (path, sample) in [
        ("/metrics", "orbway_path_packets_total{path=\"p\"} 3\n"),
        ("/metrics?node=sat-2", "orbway_port_available_bytes_per_second{port=\"1\"} 500000000\n"),
    ] {
        let (status, text) = get(path, "localhost");
        assert!(status == 200 && text.contains(sample), "{text}");
        lab.write("metrics", text);
        Run::of(
            Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(fs::File::open(lab.path("metrics")).unwrap()),
        )
        .ok();
    }
    assert_eq!(
        [
            get("/metrics?node=moon", "localhost").0,
            get("/", "localhost").0,
            get("/metrics", "example.com").0
        ],
        [400, 404, 403]
    );

    let listeners = |node| {
        lab.exec(node, "ss -Hltun")
            .ok()
            .lines()
            .map(|line| line.split_whitespace().nth(4).unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        (listeners("sat-1"), listeners("sat-3")),
        (vec!["127.0.0.1:161".into(), "127.0.0.1:9733".into()], vec![])
    );
}

#[test]
fn top_shows_rates_and_logs_can_be_json() {
    needs_root!();
    let lab = Lab::new();
    Run::of(lab.command("lab up line").env("ORBWAY_LOG_FORMAT", "json")).ok();
    let _ping = lab.spawn("host-a", "ping -i 0.01 -c 6000 198.18.2.2");
    eventually("traffic shows", &true, || {
        lab.node("gw-a", "--remote sat-2 top --interval-ms 100 --json").json()["rates"][0]["packets_per_s"].as_f64() > Some(0.0)
    });
    lab.orbway("lab link sat-1 sat-2 down").ok();
    eventually("the cut shows", &true, || {
        lab.node("sat-1", "top --interval-ms 100 -c 1").ok().contains("2 ports, 1 down")
    });
    let log = fs::read_to_string(lab.file("sat-1", "log")).unwrap();
    let events: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        events
            .iter()
            .any(|event| event["port"] == 2 && event["up"] == false && event["level"] == "INFO"),
        "{log}"
    );
}
