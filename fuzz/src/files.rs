//! The files that people write.

use orbway_lab::{Lab, Overrides, Scenario};
use orbway_node::{
    Config,
    link_plan::{self, Setting},
    toml_file::TomlFile,
};
use orbway_orbit::{elements, stations};
use orbway_routes::{Peers, RouteSet, Target as RouteTarget, decode_text, file::Reader};
use orbway_wire::NodeId;

use crate::Target;

/// The input as a file, unless it might name another file of this machine.
fn file(input: &[u8]) -> Option<TomlFile> {
    let text = decode_text(input).ok()?;
    let may_name_one =
        ["elements", "stations", "key_file", "\\"].iter().any(|word| text.contains(word));
    (!may_name_one).then(|| TomlFile { name: "input".into(), text })
}

fn texts<const N: usize>(texts: [&str; N]) -> Vec<Vec<u8>> {
    texts.map(Vec::from).into()
}

/// The TOML examples of the manual.
fn examples() -> impl Iterator<Item = Vec<u8>> {
    let pages = [
        include_str!("../../docs/bgp.md"),
        include_str!("../../docs/bgp-s.md"),
        include_str!("../../docs/configuration.md"),
        include_str!("../../docs/constellations.md"),
        include_str!("../../docs/deployment.md"),
        include_str!("../../docs/lab.md"),
        include_str!("../../docs/ospf.md"),
        include_str!("../../docs/services.md"),
    ];
    pages
        .into_iter()
        .flat_map(|page| page.split("```toml\n").skip(1))
        .filter_map(|rest| Some(rest.split_once("```")?.0.into()))
}

/// Route files of every format, and the routes of a state file.
pub const ROUTES: Target = Target {
    name: "routes",
    try_input: |input| {
        let reader = Reader {
            default_target: Some(RouteTarget::Blackhole),
            peers: Peers([("gw".into(), NodeId(2))].into()),
            ..Reader::default()
        };
        RouteSet::decode(input).map(|routes| routes.iter().count()).is_ok()
            | reader.read(input, &|_| Ok(())).is_ok()
    },
    seeds: || {
        let record = [
            &[0, 0, 0, 1, 0, 12, 0, 1, 0, 0, 0, 29, 0, 0, 0, 1, 10, 0, 0, 0, 8, 1][..],
            &[0, 0, 0, 1, 10, 0, 0, 2, 0, 2, 0, 7, 0x40, 3, 4, 10, 0, 0, 2],
        ]
        .concat();
        let mut stored = Vec::new();
        RouteSet::collect([("10.0.0.0/8".parse().unwrap(), RouteTarget::Blackhole)])
            .unwrap()
            .encode(&mut stored);
        let mut seeds = texts([
            "prefix,to\n10.0.0.0/8,gw\n2001:db8::/32,7\n",
            "10.0.0.0/8 via 192.0.2.1 dev eth0 metric 5\nblackhole 10.1.0.0/16\n",
            r#"{"routes": [{"prefix": "10.0.0.0/8", "label": 5, "port": 1}]}"#,
        ]);
        seeds.extend([record, stored]);
        seeds
    },
};

/// Link plans, ours and ION's.
pub const PLAN_FILE: Target = Target {
    name: "plan_file",
    try_input: |input| {
        let setting = Setting { takes_any_name: true, ..Setting::default() };
        let Some(plan) = file(input).and_then(|file| link_plan::parse(&file, &setting).ok()) else {
            return false;
        };
        drop((plan.encode(), link_plan::write(&plan, &Peers::default(), true)));
        true
    },
    seeds: || {
        let ion = texts([
            "@ 2027/01/01-00:00:00\na range +0 +600 1 2 1\na contact +20 +30 1 2 1000000 0.5\n",
        ]);
        examples().filter(|seed| (PLAN_FILE.try_input)(seed)).chain(ion).collect()
    },
};

/// Scenarios.
pub const SCENARIO: Target = Target {
    name: "scenario",
    try_input: |input| {
        file(input).is_some_and(|file| {
            Scenario::parse(file, Overrides::default()).and_then(|each| Lab::check(&each)).is_ok()
        })
    },
    seeds: || {
        let small = orbway_lab::BUILT_IN
            .iter()
            .filter(|each| !["polar-288", "starlink-1584"].contains(&each.0));
        examples()
            .chain(small.map(|each| each.1.into()))
            .filter(|seed| (SCENARIO.try_input)(seed))
            .collect()
    },
};

/// Nodes' configurations.
pub const CONFIGURATION: Target = Target {
    name: "configuration",
    try_input: |input| file(input).is_some_and(|file| Config::parse(&file).is_ok()),
    seeds: || examples().filter(|seed| (CONFIGURATION.try_input)(seed)).collect(),
};

/// Orbital elements, and lists of ground stations.
pub const ELEMENTS: Target = Target {
    name: "elements",
    try_input: |input| {
        decode_text(input)
            .is_ok_and(|text| elements::parse(&text).is_ok() | stations::parse(&text).is_ok())
    },
    seeds: || {
        let keys = "OBJECT_NAME,OBJECT_ID,EPOCH,MEAN_MOTION,ECCENTRICITY,INCLINATION,RA_OF_ASC_NODE,ARG_OF_PERICENTER,MEAN_ANOMALY,\
                    EPHEMERIS_TYPE,CLASSIFICATION_TYPE,NORAD_CAT_ID,ELEMENT_SET_NO,REV_AT_EPOCH,BSTAR,MEAN_MOTION_DOT,MEAN_MOTION_DDOT";
        let values = "ONE,2020-001A,2026-01-01T00:00:00,15,0.0001,53,10,20,30,0,U,1,999,1,0,0,0";
        let each = |form: fn(&str, &str) -> String| {
            keys.split(',')
                .zip(values.split(','))
                .map(|(key, value)| form(key, value))
                .collect::<String>()
        };
        texts([
            &format!("{keys}\n{values}\n"),
            &format!("CCSDS_OMM_VERS = 2.0\n{}", each(|key, value| format!("{key} = {value}\n"))),
            &format!(
                "<ndm><omm><segment>{}</segment></omm></ndm>",
                each(|key, value| format!("<{key}>{value}</{key}>"))
            ),
            "ISS\n1 25544U 98067A   08264.51782528 -.00002182  00000-0 -11606-4 0  2927\n2 25544  51.6416 247.4627 0006703 130.5360 325.0288 15.72125391563537\n",
            "name,latitude,longitude\nQuito,-0.18,-78.47\n",
        ])
    },
};
