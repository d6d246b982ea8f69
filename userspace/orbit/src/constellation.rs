//! Satellites, their orbits, and which of them can be linked.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

use crate::{
    Direction, Km, Location, Mesh, PolarGrid, Position, Sat, Seconds,
    geometry::{EARTH_RADIUS, EARTH_SPIN, GRAVITY},
};

/// The most satellites in a constellation.
pub const MAX_SATELLITES: usize = 20_000;

/// An orbit.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Motion {
    /// Angles are radians, or a sine and a cosine.
    Circular { radius: f64, rate: f64, inclination: (f64, f64), node: (f64, f64), phase: f64 },
    /// `age` is the minutes from the elements' epoch to the constellation's start.
    Sgp4 { constants: Box<sgp4::Constants>, age: f64 },
}

impl Motion {
    /// In axes that do not turn. An orbit that has decayed is at the Earth's centre, in no one's sight.
    pub fn inertial(&self, time: Seconds) -> [f64; 3] {
        match *self {
            Self::Circular { radius, rate, inclination, node: (sin, cos), phase } => {
                let (along, towards_node) = (phase + rate * time.0).sin_cos();
                let across = along * inclination.1;
                let up = along * inclination.0;
                [towards_node * cos - across * sin, towards_node * sin + across * cos, up]
                    .map(|part| part * radius)
            }
            Self::Sgp4 { ref constants, age } => constants
                .propagate(sgp4::MinutesSinceEpoch(age + time.0 / 60.0))
                .map_or([0.0; 3], |prediction| prediction.position),
        }
    }
}

/// One satellite.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Satellite {
    /// Its plane, and its slot at the start.
    pub start: Location,
    /// What its elements call it.
    pub object: Option<String>,
    motion: Motion,
    /// By direction, the satellites that it links to whenever it can.
    neighbours: [Option<Sat>; 4],
}

impl Satellite {
    pub(crate) fn new(plane: usize, slot: usize, motion: Motion) -> Self {
        let start = Location { plane: plane as u16, slot: slot as u16 };
        Self { start, object: None, motion, neighbours: [None; 4] }
    }

    pub(crate) fn join(all: &mut [Self], from: Sat, direction: Direction, to: Sat) {
        all[from.0].neighbours[direction as usize] = Some(to);
        all[to.0].neighbours[direction.opposite() as usize] = Some(from);
    }

    /// Its name in a lab.
    pub fn name(&self) -> String {
        format!("sat-{}-{}", self.start.plane, self.start.slot)
    }
}

/// Satellites in planes, each with a link ahead, behind and to each side.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Constellation {
    /// The satellites, plane by plane.
    pub satellites: Vec<Satellite>,
    /// If they form a polar grid, that. The Datagram Routing Algorithm then routes among them.
    pub grid: Option<PolarGrid>,
    polar_latitude: f64,
    /// The Earth's turn at the start, in radians.
    sidereal: f64,
}

impl Constellation {
    pub(crate) fn new(
        satellites: Vec<Satellite>,
        polar_latitude: f64,
        grid: Option<PolarGrid>,
        sidereal: f64,
    ) -> Self {
        Self { satellites, grid, polar_latitude, sidereal }
    }

    /// Where `sat` is at `time`.
    pub fn position(&self, sat: Sat, time: Seconds) -> Position {
        let inertial = self.satellites[sat.0].motion.inertial(time);
        Position::from_inertial(inertial, self.sidereal + EARTH_SPIN * time.0)
    }

    /// Where all are.
    pub fn positions(&self, time: Seconds) -> Vec<Position> {
        (0..self.satellites.len()).map(|index| self.position(Sat(index), time)).collect()
    }

    /// Their mean height at the start.
    pub fn altitude(&self) -> Km {
        let radii: Km = self.positions(Seconds(0.0)).into_iter().map(Position::radius).sum();
        Km(radii.0 / self.satellites.len() as f64 - EARTH_RADIUS)
    }

    /// How long one orbit at that altitude takes.
    pub fn period(&self) -> Seconds {
        Seconds(TAU * ((EARTH_RADIUS + self.altitude().0).powi(3) / GRAVITY).sqrt())
    }

    /// How often a grid's satellites have moved on to the next logical location by `time`.
    pub fn moves(&self, time: Seconds) -> u64 {
        match (&self.grid, self.satellites.first().map(|satellite| &satellite.motion)) {
            (Some(grid), Some(Motion::Circular { rate, .. })) => {
                (rate * time.0 * f64::from(grid.per_plane()) / TAU).round() as u64
            }
            _ => 0,
        }
    }

    /// The links that hold from `start` to `end`, with their mean lengths. A grid has those of its
    /// logical locations at `start`.
    pub fn mesh(&self, start: Seconds, end: Seconds) -> Mesh {
        if let Some(grid) = &self.grid {
            return Mesh::of_grid(grid, self.moves(start));
        }
        let moments = [self.positions(start), self.positions(end)];
        let link = |from: Sat, direction: Direction| {
            let to = self.satellites[from.0].neighbours[direction as usize]?;
            let ends = moments.each_ref().map(|all| [all[from.0.min(to.0)], all[from.0.max(to.0)]]);
            let is_sideways = matches!(direction, Direction::Left | Direction::Right);
            let is_polar = |end: &Position| end.latitude().abs() > self.polar_latitude;
            let holds = ends.iter().all(|[a, b]| a.sees(*b))
                && !(is_sideways && ends.as_flattened().iter().any(is_polar));
            let both: Km = ends.iter().map(|[a, b]| a.distance(*b)).sum();
            holds.then(|| (to, Km(both.0 / 2.0).metres()))
        };
        let links =
            (0..self.satellites.len()).map(|index| Direction::ALL.map(|way| link(Sat(index), way)));
        Mesh { links: links.collect(), twisted: Vec::new() }
    }

    /// Whether two satellites are ever linked.
    pub fn may_link(&self, a: Sat, b: Sat) -> bool {
        let across = |grid: &PolarGrid| {
            let [from, to] = [a, b].map(|sat| self.satellites[sat.0].start.plane);
            let mut edge = grid.locations().filter(|each| each.plane == from);
            edge.any(|each| {
                let mut ways =
                    Direction::ALL.into_iter().filter(|&way| grid.crosses_seam(each, way));
                ways.any(|way| grid.step(each, way).is_some_and(|(far, _)| far.plane == to))
            })
        };
        self.satellites[a.0].neighbours.contains(&Some(b)) || self.grid.as_ref().is_some_and(across)
    }

    /// The most satellites that can all reach each other at the start.
    pub(crate) fn largest_part(&self) -> Vec<Sat> {
        let mesh = self.mesh(Seconds(0.0), Seconds(0.0));
        let mut is_seen = vec![false; self.satellites.len()];
        let part_of = |first: Sat| {
            let mut part = Vec::new();
            let mut waiting = vec![first];
            while let Some(sat) = waiting.pop() {
                if !std::mem::replace(&mut is_seen[sat.0], true) {
                    part.push(sat);
                    waiting.extend(mesh.links(sat).map(|(_, next, _)| next));
                }
            }
            part
        };
        mesh.satellites().map(part_of).max_by_key(Vec::len).unwrap_or_default()
    }
}
