//! The Datagram Routing Algorithm of Ekici, Akyildiz and Bender, on a polar grid.
//!
//! This is its first two phases, which a satellite works out from its own location and the
//! destination's. The third, for congestion and failures, runs in XDP: [`orbway_wire::datagram`].

use std::f64::consts::{PI, TAU};

use orbway_wire::entry::Directions;
use serde::{Deserialize, Serialize};

use crate::{
    Checked, Direction, Km,
    geometry::{EARTH_RADIUS, GRAZING_ALTITUDE},
    mesh,
};

/// A logical location: a plane, and a slot in it counted from the north pole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(from = "[u16; 2]", into = "[u16; 2]")]
pub struct Location {
    /// The plane.
    pub plane: u16,
    /// The slot.
    pub slot: u16,
}

impl From<[u16; 2]> for Location {
    fn from([plane, slot]: [u16; 2]) -> Self {
        Self { plane, slot }
    }
}

impl From<Location> for [u16; 2] {
    fn from(location: Location) -> Self {
        [location.plane, location.slot]
    }
}

impl std::str::FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Checked<Self> {
        let numbers = text.split_once(',').and_then(|(plane, slot)| {
            Some(Self { plane: plane.trim().parse().ok()?, slot: slot.trim().parse().ok()? })
        });
        numbers.ok_or("write a plane and a slot, as in 3,17".into())
    }
}

impl std::fmt::Display for Location {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{},{}", self.plane, self.slot)
    }
}

/// What a grid is made from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Shape {
    planes: u16,
    per_plane: u16,
    altitude: Km,
    polar_latitude: f64,
    seam_links: bool,
}

/// Polar planes, evenly spread over half a turn, whose satellites are level with their neighbours.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Shape", into = "Shape")]
pub struct PolarGrid {
    shape: Shape,
    /// The metres of a link within a plane.
    vertical: u32,
    /// By slot, those of a link between planes. There is none in a polar region.
    horizontal: Vec<Option<u32>>,
}

impl From<PolarGrid> for Shape {
    fn from(grid: PolarGrid) -> Self {
        grid.shape
    }
}

impl TryFrom<Shape> for PolarGrid {
    type Error = String;

    fn try_from(shape: Shape) -> Checked<Self> {
        let Shape { planes, per_plane, altitude, polar_latitude, .. } = shape;
        crate::walker::check_size(planes, per_plane, altitude, polar_latitude)?;
        let radius = EARTH_RADIUS + altitude.0;
        // Half the angle between neighbours.
        let across = PI / 2.0 / f64::from(planes);
        let chord = |half_angle: f64| Km(2.0 * radius * half_angle.sin());
        let ring = |slot: u16| {
            let from_pole =
                (f64::from(slot.min(per_plane - 1 - slot)) + 0.5) * TAU / f64::from(per_plane);
            let latitude = (90.0 - from_pole.to_degrees()).abs();
            (planes > 1 && latitude <= polar_latitude.min(89.0) + 1e-9)
                .then(|| Km(chord(across).0 * from_pole.sin()))
        };
        let rings: Vec<Option<Km>> = (0..per_plane).map(ring).collect();
        let longest = rings.iter().flatten().map(|length| length.0).reduce(f64::max);
        match longest {
            None if planes > 1 => {
                return Err(format!(
                    "no satellite is within {polar_latitude}° of the equator, so no link joins two planes: raise the polar latitude"
                ));
            }
            Some(length)
                if radius.powi(2) - (length / 2.0).powi(2)
                    < (EARTH_RADIUS + GRAZING_ALTITUDE).powi(2) =>
            {
                return Err(format!(
                    "the Earth blocks the links between {planes} planes at {} km: add planes, or raise them",
                    altitude.0
                ));
            }
            _ => {}
        }
        let horizontal = rings.into_iter().map(|length| length.map(Km::metres)).collect();
        Ok(Self { shape, vertical: chord(PI / f64::from(per_plane)).metres(), horizontal })
    }
}

/// One way to a destination, by the number of hops between planes.
#[derive(Clone, Copy)]
struct Estimate {
    /// Hops to the right, or if negative to the left.
    planes: i32,
    /// The destination's slot, as numbered on this side of the seam.
    slot: u16,
}

/// A satellite's choice for one destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decision {
    /// The way of least delay.
    pub primary: Direction,
    /// The way to take when that one is congested.
    pub secondary: Option<Direction>,
    /// The length of the path, in metres.
    pub metres: u64,
    /// Its links.
    pub hops: u16,
}

impl PolarGrid {
    /// The grid of `planes` × `per_plane`. No link joins planes above `polar_latitude` degrees.
    pub fn new(
        planes: u16,
        per_plane: u16,
        altitude: Km,
        polar_latitude: f64,
        seam_links: bool,
    ) -> Checked<Self> {
        Shape { planes, per_plane, altitude, polar_latitude, seam_links }.try_into()
    }

    /// How many planes it has.
    pub fn planes(&self) -> u16 {
        self.shape.planes
    }

    /// How many slots each has.
    pub fn per_plane(&self) -> u16 {
        self.shape.per_plane
    }

    /// Every location, in the order of [`Self::index`].
    pub fn locations(&self) -> impl Iterator<Item = Location> + Clone + use<> {
        let Shape { planes, per_plane, .. } = self.shape;
        (0..planes).flat_map(move |plane| (0..per_plane).map(move |slot| Location { plane, slot }))
    }

    /// A location's place in that order.
    pub fn index(&self, location: Location) -> usize {
        usize::from(location.plane) * usize::from(self.per_plane()) + usize::from(location.slot)
    }

    /// Refuses a location that is not on the grid.
    pub fn check(&self, location: Location) -> Checked<Location> {
        let planes = self.planes() - 1;
        let slots = self.per_plane() - 1;
        if location.plane <= planes && location.slot <= slots {
            Ok(location)
        } else {
            Err(format!("{location} is off the grid, which ends at {planes},{slots}"))
        }
    }

    /// Where the satellite that began at `location` is after so many moves.
    pub fn moved(&self, location: Location, moves: u64) -> Location {
        let slot = (u64::from(location.slot) + moves) % u64::from(self.per_plane());
        Location { slot: slot as u16, ..location }
    }

    /// Whether a link from `from` in `direction` would cross the seam.
    pub fn crosses_seam(&self, from: Location, direction: Direction) -> bool {
        match direction {
            Direction::Right => from.plane == self.planes() - 1,
            Direction::Left => from.plane == 0,
            Direction::Up | Direction::Down => false,
        }
    }

    /// The neighbour in `direction` and the metres to it, if there is a link.
    pub fn step(&self, from: Location, direction: Direction) -> Option<(Location, u32)> {
        let planes = self.planes();
        let slots = self.per_plane();
        let plane = match direction {
            Direction::Up => return Some((self.moved(from, u64::from(slots) - 1), self.vertical)),
            Direction::Down => return Some((self.moved(from, 1), self.vertical)),
            Direction::Right => (from.plane + 1) % planes,
            Direction::Left => (from.plane + planes - 1) % planes,
        };
        let slot = if self.crosses_seam(from, direction) {
            self.shape.seam_links.then_some(slots - 1 - from.slot)?
        } else {
            from.slot
        };
        Some((Location { plane, slot }, self.horizontal[usize::from(from.slot)]?))
    }

    /// The hops from one slot to another within a plane, and their direction.
    fn along(&self, from: u16, to: u16) -> (u16, Option<Direction>) {
        let slots = self.per_plane();
        match if to >= from { to - from } else { slots - (from - to) } {
            0 => (0, None),
            down if down < slots - down => (down, Some(Direction::Down)),
            down => (slots - down, Some(Direction::Up)),
        }
    }

    /// Direction estimation: the ways that the hop counts allow. One stays on this side of the seam
    /// and the others cross it. Of the paper's two paths, one over a pole and one not, each is one
    /// of these.
    fn estimate(&self, here: Location, there: Location) -> impl Iterator<Item = Estimate> {
        let planes = i32::from(there.plane) - i32::from(here.plane);
        let all = i32::from(self.planes());
        let mirrored = self.per_plane() - 1 - there.slot;
        let across = [-all, all].map(|turn| Estimate { planes: planes + turn, slot: mirrored });
        let across =
            across.into_iter().filter(move |way| self.shape.seam_links && way.planes.abs() <= all);
        [Estimate { planes, slot: there.slot }].into_iter().chain(across)
    }

    /// Direction enhancement: links between planes shorten towards the poles, so all of them are
    /// taken in one ring. This weighs each ring, as the paper's inequalities (6) and (8) do for a
    /// destination in the satellite's own.
    fn enhance(&self, here: Location, way: Estimate) -> Option<Decision> {
        let vertical = u64::from(self.vertical);
        let (direct, onward) = self.along(here.slot, way.slot);
        if way.planes == 0 {
            let metres = u64::from(direct) * vertical;
            return Some(Decision { primary: onward?, secondary: None, metres, hops: direct });
        }
        let sideways = if way.planes > 0 { Direction::Right } else { Direction::Left };
        let across = way.planes.unsigned_abs() as u16;
        let by_ring = |(ring, horizontal): (u16, &Option<u32>)| {
            let (before, to_ring) = self.along(here.slot, ring);
            let hops = before + self.along(ring, way.slot).0;
            let metres = u64::from(hops) * vertical + u64::from(across) * u64::from((*horizontal)?);
            let (primary, secondary) = match to_ring {
                Some(direction) => (direction, Some(sideways)),
                None => (sideways, onward),
            };
            Some((
                (metres, hops, before),
                Decision { primary, secondary, metres, hops: hops + across },
            ))
        };
        let rings = (0..).zip(&self.horizontal).filter_map(by_ring);
        rings.min_by_key(|&(rank, _)| rank).map(|(_, decision)| decision)
    }

    /// The length and hops of the best path, and its first step. `None` at the destination.
    pub fn best(&self, here: Location, there: Location) -> Option<Decision> {
        if here == there {
            return None;
        }
        let ways = self.estimate(here, there).filter_map(|way| self.enhance(here, way));
        ways.min_by_key(|decision| (decision.metres, decision.hops))
    }

    /// What the satellite at `here` does with frames for `there`.
    ///
    /// A secondary direction is kept only if it leads nearer. No mix of choices can then loop.
    pub fn decide(&self, here: Location, there: Location) -> Option<Decision> {
        let best = self.best(here, there)?;
        let leads_nearer = |&direction: &Direction| {
            self.step(here, direction).is_some_and(|(next, _)| {
                self.best(next, there).is_none_or(|further| further.metres < best.metres)
            })
        };
        Some(Decision { secondary: best.secondary.filter(leads_nearer), ..best })
    }

    /// That as a table entry, for a destination that is `beyond` links past `there`.
    pub fn directions(&self, here: Location, there: Location, beyond: u16) -> Option<Directions> {
        let Decision { primary, secondary, hops, .. } = self.decide(here, there)?;
        let has_link = |direction| self.step(here, direction).is_some();
        Some(mesh::directions(primary, secondary, hops + beyond, has_link))
    }

    /// The locations on the way, both ends included.
    pub fn path(&self, from: Location, to: Location) -> impl Iterator<Item = Location> {
        std::iter::successors(Some(from), move |&here| {
            Some(self.step(here, self.best(here, to)?.primary)?.0)
        })
    }
}
