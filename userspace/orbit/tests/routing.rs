//! Paths against Dijkstra and the paper, and every single failure.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use orbway_orbit::*;
use orbway_wire::{
    DropReason, Port, PortSet,
    datagram::{Compass, Detour},
    entry::Directions,
};

fn paper() -> PolarGrid {
    PolarGrid::new(12, 24, Km(1375.0), 75.0, true).unwrap()
}

fn walker(pattern: Pattern, planes: u16, per_plane: u16, inclination: f64) -> Walker {
    Walker {
        pattern,
        planes,
        per_plane,
        altitude: Km(1375.0),
        inclination,
        phasing: 0,
        stagger: false,
        spacing: None,
        polar_latitude: 90.0,
        seam_links: None,
    }
}

#[test]
fn every_path_of_every_grid_has_the_least_delay() {
    for (planes, per_plane, polar) in
        [(12, 24, 75.0), (6, 11, 60.0), (3, 6, 90.0), (7, 9, 45.0), (1, 8, 75.0), (20, 10, 80.0)]
    {
        for seam_links in [true, false] {
            let grid = PolarGrid::new(planes, per_plane, Km(1375.0), polar, seam_links).unwrap();
            let mesh = Mesh::of_grid(&grid, 0);
            for to in grid.locations() {
                let least = mesh.towards(&[(Sat(grid.index(to)), 0)], 0);
                for from in grid.locations().filter(|&from| from != to) {
                    let step = |here| grid.step(here, grid.best(here, to)?.primary);
                    let steps: Vec<_> = std::iter::successors(step(from), |&(here, _)| step(here))
                        .take(99)
                        .collect();
                    let metres: u64 = steps.iter().map(|&(_, metres)| u64::from(metres)).sum();
                    assert_eq!(steps.last().unwrap().0, to);
                    assert_eq!(metres, least.ways[grid.index(from)].unwrap().0, "{from} to {to}");
                    assert_eq!(usize::from(grid.best(from, to).unwrap().hops), steps.len());
                }
            }
        }
    }
}

#[test]
fn the_papers_grid_has_the_reference_delays() {
    let grid = paper();
    let mesh = Mesh::of_grid(&grid, 0);
    assert_eq!(mesh.satellites().flat_map(|sat| mesh.links(sat)).count(), 2 * 528);
    let pairs = grid.locations().flat_map(|from| grid.locations().map(move |to| (from, to)));
    let delays: Vec<f64> = pairs
        .filter_map(|(from, to)| grid.best(from, to))
        .map(|best| Km(best.metres as f64 / 1e3).delay().ms())
        .collect();
    let mean = delays.iter().sum::<f64>() / delays.len() as f64;
    let most = delays.iter().copied().fold(0.0, f64::max);
    assert_eq!(format!("{mean:.3} {most:.3}"), "46.939 92.349");
}

/// The thresholds of inequalities (6) and (8), for a destination in the same ring.
#[test]
fn decisions_within_a_ring_follow_the_papers_map() {
    let grid = paper();
    let thresholds = [(9.92, f64::MAX), (9.92, 8.85), (9.92, 9.74), (10.40, 11.09), (11.35, 13.14)];
    for (slot, (over_the_pole, in_the_ring)) in (1..).zip(thresholds) {
        for planes in 1..12 {
            let path: Vec<_> = grid.path([0, slot].into(), [planes, slot].into()).collect();
            let crosses_pole = path.iter().any(|location| location.slot == 0);
            let stays = path.iter().all(|location| location.slot == slot);
            assert_eq!(crosses_pole, f64::from(planes) > over_the_pole, "{slot}, {planes}");
            assert_eq!(stays, !crosses_pole && f64::from(planes) < in_the_ring, "{slot}, {planes}");
        }
    }
}

/// Follows a frame as XDP steers it. `is_down` takes a satellite and a direction.
fn follow(
    mesh: &Mesh,
    table: &dyn Fn(Sat) -> Directions,
    (from, to): (Sat, Sat),
    is_down: &dyn Fn(Sat, Direction) -> bool,
    is_congested: &dyn Fn(Sat, Port) -> bool,
) -> Result<usize, DropReason> {
    let mut here = from;
    let mut input = DOWNLINK;
    let mut detour = Detour::default();
    for hops in 0..128 {
        if here == to {
            return Ok(hops);
        }
        let up =
            mesh.links(here).filter(|&(way, ..)| !is_down(here, way)).map(|(way, ..)| way.port());
        let compass =
            Compass { up: up.collect(), grid: PortSet(0b1_1110), twisted: mesh.twisted(here) };
        let port =
            compass.steer(table(here), input, &mut detour, |port| is_congested(here, port))?;
        let direction = Direction::of(port).unwrap();
        here = mesh.neighbour(here, direction).unwrap();
        input = direction.opposite().port();
    }
    Err(DropReason::HopLimit)
}

/// By destination, every satellite's entry.
fn tables(constellation: &Constellation, mesh: &Mesh) -> Vec<Vec<Option<Directions>>> {
    let start = |sat: Sat| constellation.satellites[sat.0].start;
    let towards = |to: Sat| match &constellation.grid {
        Some(grid) => {
            mesh.satellites().map(|sat| grid.directions(start(sat), start(to), 0)).collect()
        }
        None => mesh.towards(&[(to, 0)], 0).ways.into_iter().map(|way| Some(way?.1)).collect(),
    };
    mesh.satellites().map(towards).collect()
}

fn constellations() -> [Constellation; 4] {
    let polar = Walker { polar_latitude: 75.0, ..walker(Pattern::Star, 12, 24, 90.0) };
    [
        polar,
        Walker { seam_links: Some(false), ..polar },
        Walker { phasing: 3, ..walker(Pattern::Delta, 12, 10, 53.0) },
        Walker { stagger: true, polar_latitude: 60.0, ..walker(Pattern::Star, 6, 11, 86.4) },
    ]
    .map(|walker| walker.build().unwrap())
}

#[test]
fn after_any_one_failure_all_other_pairs_communicate() {
    for constellation in constellations() {
        let mesh = constellation.mesh(Seconds(0.0), Seconds(0.0));
        for (to, table) in mesh.satellites().zip(tables(&constellation, &mesh)) {
            let table = |sat: Sat| table[sat.0].unwrap();
            // A frame meets a failure at a satellite whose primary link leads to it, and how it got
            // there does not matter. So these are all the cases.
            for from in mesh.satellites().filter(|&from| from != to) {
                let way = Direction::of(table(from).primary).unwrap();
                let next = mesh.neighbour(from, way).unwrap();
                let cut = |sat, direction| {
                    [(from, way), (next, way.opposite())].contains(&(sat, direction))
                };
                let failed = |sat, direction| mesh.neighbour(sat, direction) == Some(next);
                for is_congested in [false, true] {
                    let busy = |sat, port| is_congested && port == table(sat).primary;
                    let result = follow(&mesh, &table, (from, to), &cut, &busy);
                    assert!(result.is_ok(), "{from:?} to {to:?}, cut: {result:?}");
                    let result = follow(&mesh, &table, (from, to), &failed, &busy);
                    let expected = if next == to { Some(DropReason::NoWayRound) } else { None };
                    assert_eq!(result.err(), expected, "{from:?} to {to:?}, past {next:?}");
                }
            }
        }
    }
}

#[test]
fn no_pattern_of_congestion_makes_a_loop() {
    for constellation in constellations() {
        let mesh = constellation.mesh(Seconds(0.0), Seconds(0.0));
        let mut dodges = 0;
        for (to, table) in mesh.satellites().zip(tables(&constellation, &mesh)) {
            let field = mesh.towards(&[(to, 0)], 0);
            let metres = |sat: Sat| field.ways[sat.0].unwrap().0;
            for sat in mesh.satellites().filter(|&sat| sat != to) {
                let Directions { primary, secondary, .. } = table[sat.0].unwrap();
                dodges += usize::from(primary != secondary);
                for port in [primary, secondary] {
                    assert!(
                        metres(mesh.neighbour(sat, Direction::of(port).unwrap()).unwrap())
                            < metres(sat)
                    );
                }
            }
        }
        assert!(dodges > mesh.satellites().len().pow(2) / 3, "too few secondary directions");
    }
}

#[test]
fn a_grids_satellites_stay_near_the_locations_that_they_fill() {
    let [constellation, ..] = constellations();
    for time in (0..7000).step_by(97).map(|second| Seconds(second.into())) {
        let mesh = constellation.mesh(time, time);
        let positions = constellation.positions(time);
        for sat in mesh.satellites() {
            let slot = constellation
                .grid
                .as_ref()
                .unwrap()
                .moved(constellation.satellites[sat.0].start, constellation.moves(time))
                .slot;
            let latitude = 90.0 - (f64::from(slot.min(23 - slot)) + 0.5) * 15.0;
            assert!((positions[sat.0].latitude() - latitude).abs() <= 7.501);
            assert!(
                mesh.links(sat)
                    .all(|(_, to, _)| positions[sat.0].distance(positions[to.0]) < Km(2900.0))
            );
        }
    }
}

fn station(latitude: f64, handover: Handover) -> Station {
    let site = Site::new(latitude, 10.0, 0.0).unwrap();
    Station { name: "gw".into(), site, reach: Reach::Elevation(10.0), handover, antennas: 1 }
}

#[test]
fn each_handover_policy_is_best_at_what_it_is_for() {
    let [constellation, ..] = constellations();
    let [highest, longest] =
        [Handover::HighestElevation, Handover::LongestVisibility].map(|policy| {
            let mut sky =
                Sky::new(constellation.clone(), vec![station(45.0, policy)], None).unwrap();
            let mut handovers = 0;
            let mut elevations = 0.0;
            for _ in 0..3600 {
                handovers += sky.step().handovers;
                let elevation = sky.stations[0]
                    .site
                    .elevation(constellation.position(sky.uplinks(0)[0].sat, sky.now()));
                assert!(elevation >= 10.0);
                elevations += elevation;
            }
            (handovers, elevations)
        });
    assert!(
        longest.0 > 0 && 2 * longest.0 < highest.0 && highest.1 > longest.1,
        "{highest:?} {longest:?}"
    );
}

#[test]
fn impossible_geometry_is_named() {
    let delta = walker(Pattern::Delta, 12, 10, 53.0);
    for (walker, cause) in [
        (Walker { per_plane: 2, ..delta }, "the Earth blocks the links between 2 satellites"),
        (Walker { planes: 0, ..delta }, "at least one plane"),
        (Walker { altitude: Km(f64::NAN), ..delta }, "altitude"),
        (Walker { phasing: 12, ..delta }, "phasing"),
        (Walker { seam_links: Some(true), ..delta }, "only a polar grid"),
        (Walker { planes: 3, inclination: 20.0, ..delta }, "no link to the others"),
        (Walker { planes: 300, per_plane: 300, ..delta }, "limit of 20000"),
        (
            Walker { polar_latitude: 5.0, ..walker(Pattern::Star, 12, 24, 90.0) },
            "no link joins two planes",
        ),
        (walker(Pattern::Star, 2, 24, 90.0), "between 2 planes"),
    ] {
        let error = walker.build().unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    let error = Sky::new(delta.build().unwrap(), vec![station(89.0, Handover::default())], None)
        .unwrap_err();
    assert!(error.contains("gw sees no satellite in a whole day"), "{error}");
}
