//! Link plans: from files, from ION and from orbits.

use serde_json::json;

use super::lsp::{FECS, active};
use crate::{
    needs_data, needs_root,
    rig::{
        eventually,
        lab::{Lab, column},
        packet::{FAMILIES, host},
        stream::without_loss,
    },
};

#[test]
fn a_path_leaves_a_link_before_its_planned_end_and_loses_nothing() {
    needs_root!();
    let lab = Lab::up("te-3 --paused");
    let contact = |port| {
        format!(
            "{{ a = 'sat-1', a_port = {port}, b = 'sat-2', b_port = {port}, delay_ms = 2, until_s = {} }}",
            (port - 2) * 100
        )
    };
    lab.write("plan.toml", format!("duration_s = 900\ncontact = [{}, {}]", contact(3), contact(4)));
    lab.node("sat-1", "plan load plan.toml").ok();
    eventually("the far node has it", &json!([100.0, 200.0]), || {
        column(&lab.node("sat-3", "plan show --json").json()["contacts"], "until_s")
    });
    lab.node("sat-1", "lsp path --to sat-3 --duration 300")
        .fails(1, "duration of 300 s: the best lasts 200 s");
    lab.node("sat-1", "lsp path --to sat-3 --max-delay 1.5")
        .fails(1, "max delay of 1.5 ms: the fastest takes 2 ms");
    lab.node("sat-1", &format!("lsp add p --to sat-3 {FECS}")).ok();
    assert_eq!(active(&lab), json!([[[3, 1], [1, 3]]]));
    without_loss(&lab, || {
        lab.orbway("lab clock advance 99").ok();
        lab.orbway("lab clock scale 0.001").ok();
        lab.orbway("lab clock resume").ok();
        eventually("it moves", &json!([[[4, 1], [1, 4]]]), || active(&lab));
        lab.orbway("lab clock advance 2").ok();
        lab.await_port("sat-1", 3, "idle");
    });
    lab.node("sat-3", "plan clear").ok();
    lab.await_port("sat-1", 3, "up");
}

#[test]
fn high_orbits_keep_a_path_as_their_links_come_and_go() {
    needs_root!();
    let lab = Lab::up("geo-igso-meo --paused");
    let path =
        lab.node("gw-a", &format!("lsp add p --to gw-b {FECS} --bandwidth 100 --json")).json();
    assert_eq!(path["state"], "up");
    let lifetime = &lab.node("gw-a", "lsp path --to gw-b --json").json()["lifetime_s"];
    lab.orbway(&format!("lab clock advance {}", lifetime.as_f64().unwrap() + 60.0)).ok();
    eventually("it has another route", &true, || {
        let now = lab.node("gw-a", "lsp show p --json").json();
        now["state"] == "up" && now["routes"][0]["forward"] != path["routes"][0]["forward"]
    });
    lab.ping("host-a", host(FAMILIES[0], 2, 2), "");
}

#[test]
fn plans_are_made_from_orbits_and_checked() {
    let lab = Lab::new();
    lab.orbway("plan make iridium --duration 600 -o plan.toml").ok();
    let made = lab.orbway("plan make iridium --duration 600 --json").json();
    let contacts = made["contacts"].as_array().unwrap();
    assert!(contacts.iter().any(|each| each["until_s"].is_number()));
    assert_eq!(
        lab.orbway("check plan.toml --json").json(),
        json!({"kind": "plan", "nodes": 68, "contacts": contacts.len()})
    );
    for (plan, cause) in [
        ("contact = [{ a = 1, a_port = 1, b = 1, b_port = 2 }]", "cannot link to itself"),
        (
            "contact = [{ a = 1, a_port = 1, b = 2, b_port = 1, from_s = 5, until_s = 5 }]",
            "must end after",
        ),
        (
            "contact = [{ a = 1, a_port = 1, b = 2, b_port = 1 }, { a = 1, a_port = 1, b = 3, b_port = 1 }]",
            "has another contact",
        ),
        ("a contact +0 +10 1 2 fast", "line 1"),
    ] {
        lab.write("bad", plan);
        lab.orbway("check bad").fails(2, cause);
    }
}

#[test]
fn ions_contact_plans_are_read() {
    let small = needs_data!("ion/bench-cgr.ionrc");
    let large = needs_data!("ion/cgr-test.ionrc");
    let lab = Lab::new();
    let check =
        |file: &std::path::Path| lab.orbway(&format!("check {} --json", file.display())).json();
    assert_eq!(check(&small), json!({"kind": "plan", "nodes": 4, "contacts": 8}));
    assert!(check(&large)["contacts"].as_u64().unwrap() > 100);

    needs_root!();
    lab.orbway("lab up te-3 --paused").ok();
    lab.node("sat-1", &format!("plan load {}", small.display())).ok();
    let first = lab.node("sat-1", "plan show --json").json()["contacts"][0].take();
    let fields = ["a", "a_port", "b", "from_s", "until_s", "bandwidth_mbps", "one_way"];
    assert_eq!(
        json!(fields.map(|field| &first[field])),
        json!(["sat-1", 3, "sat-2", 20.0, 30.0, 8.0, true])
    );
}
