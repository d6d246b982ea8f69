//! Making a constellation of real orbits. A published set mixes shells, and holds spares and
//! satellites on their way up or down.

use std::{
    collections::{BTreeMap, HashSet},
    f64::consts::{PI, TAU},
    fmt,
};

use serde::{Deserialize, Serialize};
use sgp4::{Constants, Elements, MinutesSinceEpoch, chrono::NaiveDateTime};

use crate::{
    Checked, Constellation, Direction, Km, Sat, Satellite,
    constellation::{MAX_SATELLITES, Motion},
    geometry::{EARTH_RADIUS, GRAVITY},
};

/// Degrees.
const INCLINATION_TOLERANCE: f64 = 0.3;
/// Orbits whose nodes are fewer degrees apart than this are in one plane.
const PLANE_TOLERANCE: f64 = 1.0;
const OLDEST_DAYS: f64 = 14.0;
const MIN_PER_PLANE: usize = 3;

/// Which objects of a set to take.
#[derive(Clone, Copy, Debug)]
pub struct Shell {
    /// The time of the constellation's start, if not the newest elements' epoch.
    pub epoch: Option<NaiveDateTime>,
    /// In degrees, if not that of the most objects.
    pub inclination: Option<f64>,
    /// The mean height, if not that of the most objects.
    pub altitude: Option<Km>,
    /// How far from that height one may be.
    pub tolerance: Km,
    /// No link joins planes above these degrees of latitude.
    pub polar_latitude: f64,
}

/// The names of the objects that were not taken, by reason.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LeftOut(pub BTreeMap<String, Vec<String>>);

impl LeftOut {
    /// Keeps the objects that pass `test`.
    fn sift(
        &mut self,
        objects: &mut Vec<Object>,
        reason: &str,
        mut test: impl FnMut(&Object) -> bool,
    ) {
        let failed = objects.extract_if(.., |object| !test(object));
        for object in failed {
            self.add(reason, object.name);
        }
    }

    fn add(&mut self, reason: &str, name: String) {
        self.0.entry(reason.into()).or_default().push(name);
    }
}

impl fmt::Display for LeftOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = self.0.iter().map(|(reason, names)| format!("{} {reason}", names.len()));
        f.write_str(&counts.collect::<Vec<_>>().join(", "))
    }
}

/// An object at the start. Angles are radians, but for the inclination.
#[derive(Clone)]
struct Object {
    name: String,
    number: u64,
    constants: Constants,
    age: f64,
    inclination: f64,
    altitude: f64,
    node: f64,
    /// How far it is past its ascending node.
    phase: f64,
}

fn name_of(elements: &Elements) -> String {
    elements.object_name.clone().unwrap_or_else(|| elements.norad_id.to_string())
}

impl Object {
    fn at(elements: &Elements, start: NaiveDateTime) -> Option<Self> {
        let constants = Constants::from_elements(elements).ok()?;
        let MinutesSinceEpoch(age) = elements.datetime_to_minutes_since_epoch(&start).ok()?;
        let state = constants.propagate(MinutesSinceEpoch(age)).ok()?;
        let [x, y, z] = state.position;
        let [u, v, w] = state.velocity;
        let node = (y * w - z * v).atan2(x * w - z * u);
        let (sin, cos) = node.sin_cos();
        let tilt = elements.inclination.to_radians().sin_cos();
        let phase = ((y * cos - x * sin) * tilt.1 + z * tilt.0).atan2(x * cos + y * sin);
        let rate = elements.mean_motion * TAU / 86_400.0;
        phase.is_finite().then(|| Self {
            name: name_of(elements),
            number: elements.norad_id,
            constants,
            age,
            inclination: elements.inclination,
            altitude: (GRAVITY / (rate * rate)).cbrt() - EARTH_RADIUS,
            node: node.rem_euclid(TAU),
            phase: phase.rem_euclid(TAU),
        })
    }
}

/// The angle from `from` forward to `to`.
fn ahead(from: f64, to: f64) -> f64 {
    (to - from).rem_euclid(TAU)
}

fn apart(a: f64, b: f64) -> f64 {
    ahead(a, b).min(ahead(b, a))
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or_default()
}

/// The median of the most values that lie within `tolerance` of one point.
fn commonest(mut values: Vec<f64>, tolerance: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    let end =
        |first: usize| values.partition_point(|&value| value <= values[first] + 2.0 * tolerance);
    let first = (0..values.len()).max_by_key(|&first| end(first) - first);
    first.map_or(0.0, |first| values[(first + end(first)) / 2])
}

/// The planes, in the order of their nodes from the widest gap on.
fn planes(mut objects: Vec<Object>) -> Vec<Vec<Object>> {
    objects.sort_by(|a, b| a.node.total_cmp(&b.node));
    let count = objects.len();
    let gap_before =
        |&index: &usize| ahead(objects[(index + count - 1) % count].node, objects[index].node);
    let first = (0..count).max_by(|a, b| gap_before(a).total_cmp(&gap_before(b)));
    objects.rotate_left(first.unwrap_or(0));
    let together = |a: &Object, b: &Object| ahead(a.node, b.node) < PLANE_TOLERANCE.to_radians();
    objects.chunk_by(together).map(<[Object]>::to_vec).collect()
}

/// Orders a plane, and takes out the spares: of two that fly close together, the one that is
/// further from the middle of the gap that the two are in.
fn thin_out(plane: &mut Vec<Object>, left_out: &mut LeftOut) {
    plane.sort_by(|a, b| a.phase.total_cmp(&b.phase));
    let gap = |plane: &[Object], index: usize| {
        ahead(plane[index % plane.len()].phase, plane[(index + 1) % plane.len()].phase)
    };
    let usual = median((0..plane.len()).map(|index| gap(plane, index)).collect());
    while let Some(first) =
        (0..plane.len()).find(|&index| plane.len() > 2 && gap(plane, index) < usual / 3.0)
    {
        let misfit = |gap: f64| (gap - usual * (gap / usual).round()).abs();
        let keeps_first =
            misfit(gap(plane, first + plane.len() - 1)) <= misfit(gap(plane, first + 1));
        let spare = plane.remove((first + usize::from(keeps_first)) % plane.len());
        left_out.add("spare", spare.name);
    }
}

/// The index in `plane` of the object that is most nearly level with `phase`. Where two are as
/// near, `lean` decides, so that planes which are half a slot apart are still linked in pairs.
fn nearest(plane: &[Object], phase: f64, lean: f64) -> usize {
    let distance = |&index: &usize| apart(plane[index].phase, phase + lean);
    (0..plane.len()).min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(0)
}

impl Shell {
    /// The default of [`Self::tolerance`].
    pub const DEFAULT_TOLERANCE: Km = Km(5.0);

    fn select(
        &self,
        set: &[Elements],
        start: NaiveDateTime,
        left_out: &mut LeftOut,
    ) -> Vec<Object> {
        let mut objects = Vec::new();
        for elements in set {
            match Object::at(elements, start) {
                Some(object) => objects.push(object),
                None => left_out.add("that SGP4 cannot follow", name_of(elements)),
            }
        }
        objects.sort_by(|a, b| a.age.abs().total_cmp(&b.age.abs()));
        let mut numbers = HashSet::new();
        left_out.sift(&mut objects, "listed twice", |each| {
            each.number == 0 || numbers.insert(each.number)
        });
        left_out.sift(&mut objects, "with elements over 14 days from the epoch", |each| {
            each.age.abs() <= OLDEST_DAYS * 1440.0
        });
        let is_at =
            |each: &Object, altitude: f64| (each.altitude - altitude).abs() <= self.tolerance.0;
        let inclination = self.inclination.unwrap_or_else(|| {
            let fitting =
                objects.iter().filter(|each| self.altitude.is_none_or(|km| is_at(each, km.0)));
            commonest(fitting.map(|each| each.inclination).collect(), INCLINATION_TOLERANCE)
        });
        left_out.sift(&mut objects, "at another inclination", |each| {
            (each.inclination - inclination).abs() <= INCLINATION_TOLERANCE
        });
        let altitudes = || objects.iter().map(|each| each.altitude).collect();
        let altitude =
            self.altitude.map_or_else(|| commonest(altitudes(), self.tolerance.0), |km| km.0);
        left_out.sift(&mut objects, "at another altitude", |each| is_at(each, altitude));
        objects
    }

    fn link(&self, planes: &[Vec<Object>], start: NaiveDateTime) -> Constellation {
        let mut satellites = Vec::new();
        let mut firsts = Vec::new();
        for (number, plane) in planes.iter().enumerate() {
            firsts.push(satellites.len());
            for (slot, Object { name, constants, age, .. }) in plane.iter().cloned().enumerate() {
                let mut satellite =
                    Satellite::new(number, slot, Motion::Sgp4 { constants: constants.into(), age });
                satellite.object = Some(name);
                satellites.push(satellite);
            }
        }
        for (number, plane) in planes.iter().enumerate() {
            let next = (number + 1) % planes.len();
            let other = &planes[next];
            // Across the seam of a star the planes are half a turn apart, and move the opposite way.
            let is_beside = next != number && ahead(plane[0].node, other[0].node) < PI / 2.0 + 0.02;
            let lean = TAU
                / plane.len().max(other.len()) as f64
                / if number % 2 == 0 { 8.0 } else { -8.0 };
            for (slot, object) in plane.iter().enumerate() {
                let here = Sat(firsts[number] + slot);
                let behind = (slot + 1) % plane.len();
                if behind != slot {
                    Satellite::join(
                        &mut satellites,
                        here,
                        Direction::Down,
                        Sat(firsts[number] + behind),
                    );
                }
                let level = nearest(other, object.phase, lean);
                if is_beside && nearest(plane, other[level].phase, -lean) == slot {
                    Satellite::join(
                        &mut satellites,
                        here,
                        Direction::Right,
                        Sat(firsts[next] + level),
                    );
                }
            }
        }
        let sidereal = sgp4::iau_epoch_to_sidereal_time(sgp4::julian_years_since_j2000(&start));
        Constellation::new(satellites, self.polar_latitude, None, sidereal)
    }

    /// The constellation, and what it leaves out of `set`.
    pub fn build(&self, set: &[Elements]) -> Checked<(Constellation, LeftOut)> {
        let newest = set.iter().map(|elements| elements.datetime).max();
        let start = self.epoch.or(newest).ok_or("there are no orbital elements")?;
        let mut left_out = LeftOut::default();
        let objects = self.select(set, start, &mut left_out);
        if objects.len() > MAX_SATELLITES {
            return Err(format!(
                "{} satellites are more than the limit of {MAX_SATELLITES}",
                objects.len()
            ));
        }
        let mut planes = planes(objects);
        let sizes = planes.iter().flat_map(|plane| vec![plane.len() as f64; plane.len()]);
        let fewest = MIN_PER_PLANE.max(median(sizes.collect()) as usize / 4);
        for plane in &mut planes {
            let is_whole = plane.len() >= fewest;
            left_out.sift(plane, "between the planes", |_| is_whole);
            thin_out(plane, &mut left_out);
        }
        // Taking some out changes who is whose neighbour, so it may have to be done again.
        loop {
            planes.retain(|plane| !plane.is_empty());
            let constellation = self.link(&planes, start);
            let part: HashSet<Sat> = constellation.largest_part().into_iter().collect();
            if part.len() < MIN_PER_PLANE {
                return Err(format!("no linked planes are left, after leaving out {left_out}"));
            } else if part.len() == constellation.satellites.len() {
                return Ok((constellation, left_out));
            }
            let mut all = (0..).map(Sat);
            for plane in &mut planes {
                left_out.sift(plane, "out of the others' reach", |_| {
                    all.next().is_some_and(|sat| part.contains(&sat))
                });
            }
        }
    }
}
