//! The counts of data that XDP keeps, and that an upgrade must carry on.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::{rig::lab::Lab, version::Version};

/// The sessions from here on are those of trees, and end whenever a tree is rebuilt.
const FIRST_TREE_SESSION: u64 = 32_768;

type Counts = BTreeMap<String, u64>;

/// Those of a node that are not zero, each with a name such as `port 2 sent packets`.
pub fn counts(lab: &Lab, version: Version, node: &str) -> Counts {
    let counters = version.ask(lab, node, "show counters");
    let mut counts = of_ports(&counters);
    // In the release, no program of a satellite holds the map that says whose these counts are, so
    // it ends with the daemon.
    if version.ask(lab, node, "show status")["gateway"] == true {
        counts.extend(of_table_entries(&counters));
    }
    counts.retain(|_, count| *count > 0);
    counts
}

fn of_ports(counters: &Value) -> Counts {
    let mut counts = Counts::new();
    for port in counters["ports"].as_array().unwrap() {
        for group in ["received", "sent", "passed", "dropped"] {
            for (name, count) in port[group].as_object().unwrap() {
                let name = format!("port {} {group} {name}", port["port"]);
                counts.insert(name, count.as_u64().unwrap());
            }
        }
    }
    counts
}

fn of_table_entries(counters: &Value) -> Counts {
    let mut counts = Counts::new();
    let tables = [
        ("labels", &["label", "operation", "port"][..]),
        ("destinations", &["node"]),
        ("sessions", &["session"]),
    ];
    for (table, keys) in tables {
        for entry in counters[table].as_array().unwrap() {
            if entry["session"].as_u64() >= Some(FIRST_TREE_SESSION) {
                continue;
            }
            let key: Value = keys.iter().map(|&key| entry[key].clone()).collect();
            for unit in ["packets", "bytes"] {
                counts.insert(format!("{table} {key} {unit}"), entry[unit].as_u64().unwrap());
            }
        }
    }
    counts
}
