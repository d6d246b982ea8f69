//! `orbway sim`, and real orbits and cities. None of this needs root.

use std::fs;

use serde_json::{Value, json};

use crate::{needs_data, rig::lab::Lab};

#[test]
fn paths_come_as_json_csv_and_svg() {
    let lab = Lab::new();
    let grid = "sim paths --planes 4 --per-plane 8 --altitude-km 1375 --polar-lat 60";
    let paths = lab.orbway(&format!("{grid} --json")).json()["paths"].take();
    assert_eq!(paths.as_array().unwrap().len(), 32 * 31);
    assert_eq!(paths[1]["hops"], json!([[0, 0], [0, 1], [0, 2]]));
    let csv = lab.orbway(&format!("{grid} --from 0,1 --to 3,6 --format csv")).ok();
    assert!(csv.ends_with("\"0,1\",\"3,6\",1,18.287,\"0,1 3,6\"\n"), "{csv}");
    for command in [grid, "sim rtt iridium", "sim rtt iridium --duration 0"] {
        lab.orbway(&format!("{command} -o plot.svg")).ok();
        let plot = fs::read_to_string(lab.path("plot.svg")).unwrap();
        assert!(
            plot.starts_with("<svg")
                && plot.contains("(ms)")
                && plot.trim_end().ends_with("</svg>")
        );
    }
}

#[test]
fn a_gateway_without_a_satellite_is_named() {
    let lab = Lab::new();
    let narrow = orbway_lab::BUILT_IN[3].1.replace("deg = 8.2", "deg = 60");
    lab.write("narrow.toml", &narrow);
    assert!(lab.orbway("sim rtt narrow.toml").ok().contains("gw-a has no satellite in sight"));
    lab.write("north.toml", orbway_lab::BUILT_IN[2].1.replace("48.853", "80"));
    lab.orbway("check north.toml").fails(2, "gw-paris sees no satellite in a whole day");
}

fn scenario(lab: &Lab, elements: &std::path::Path, cities: &std::path::Path) -> Value {
    let ground = format!("stations = {cities:?}\nonly = ['Paris', 'São Paulo']");
    lab.write("real.toml", format!("[constellation]\nelements = {elements:?}\n[ground]\n{ground}"));
    lab.orbway("check real.toml --json").json()
}

#[test]
fn real_orbits_make_constellations_and_every_object_is_accounted_for() {
    let folder = needs_data!("tle");
    let cities = needs_data!("ground/cities_top_100.csv");
    let lab = Lab::new();
    let mut found = Vec::new();
    for (file, objects) in
        [("iridium-NEXT.tle", 80), ("iridium-NEXT.omm.json", 80), ("starlink.tle", 10_238)]
    {
        let report = scenario(&lab, &folder.join(file), &cities);
        let left_out: usize = report["left_out"]
            .as_object()
            .unwrap()
            .values()
            .map(|names| names.as_array().unwrap().len())
            .sum();
        assert_eq!(report["objects"].as_object().unwrap().len() + left_out, objects, "{file}");
        let rtt =
            lab.orbway("sim rtt real.toml paris sao-paulo --duration 60 --step 20 --json").json();
        // Light needs 57 ms even through the Earth.
        assert!((57.0..400.0).contains(&rtt["min_ms"].as_f64().unwrap()), "{file}: {rtt}");
        found.push(report);
    }
    assert_eq!([&found[0]["satellites"], &found[0]["planes"]], [66, 6]);
    assert_eq!(found[0]["objects"], found[1]["objects"], "the TLE and the OMM agree");
    assert!(found[2]["satellites"].as_u64().unwrap() > 500);
}
