//! Walker constellations: circular orbits, evenly spread.

use std::f64::consts::{FRAC_PI_2, TAU};

use serde::{Deserialize, Serialize};

use crate::{
    Checked, Constellation, Direction, Km, PolarGrid, Sat, Satellite,
    constellation::{MAX_SATELLITES, Motion},
    geometry::{EARTH_RADIUS, GRAVITY, GRAZING_ALTITUDE},
};

/// How far round the equator the planes are spread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Pattern {
    /// Half a turn. The first and last planes move in opposite directions: that is the seam.
    Star,
    /// A whole turn.
    Delta,
}

/// A Walker constellation's parameters.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Walker {
    /// Star or delta.
    pub pattern: Pattern,
    /// How many planes.
    pub planes: u16,
    /// How many satellites in each.
    pub per_plane: u16,
    /// Their height.
    pub altitude: Km,
    /// In degrees.
    pub inclination: f64,
    /// Walker's F: each plane is F / `planes` of a slot ahead of the one before.
    pub phasing: u16,
    /// Whether every second plane is half a slot ahead.
    pub stagger: bool,
    /// The degrees between a star's planes, if not 180 / `planes`.
    pub spacing: Option<f64>,
    /// No link joins planes above these degrees of latitude.
    pub polar_latitude: f64,
    /// Whether links cross the seam. Only a polar grid can have them, and does unless told.
    pub seam_links: Option<bool>,
}

/// Refuses numbers that no constellation has.
pub(crate) fn check_size(
    planes: u16,
    per_plane: u16,
    altitude: Km,
    polar_latitude: f64,
) -> Checked<()> {
    let count = usize::from(planes) * usize::from(per_plane);
    let lowest = (EARTH_RADIUS + altitude.0) * (TAU / 2.0 / f64::from(per_plane)).cos();
    if planes == 0 || per_plane == 0 {
        Err("a constellation needs at least one plane, with satellites in it".into())
    } else if count > MAX_SATELLITES {
        Err(format!("{count} satellites are more than the limit of {MAX_SATELLITES}"))
    } else if !(160.0..=100_000.0).contains(&altitude.0) {
        Err(format!("an altitude of {} km is not between 160 and 100000", altitude.0))
    } else if !(0.0..=90.0).contains(&polar_latitude) {
        Err(format!("a polar latitude of {polar_latitude}° is not between 0 and 90"))
    } else if lowest < EARTH_RADIUS + GRAZING_ALTITUDE {
        Err(format!(
            "the Earth blocks the links between {per_plane} satellites of a plane at {} km: add satellites, or raise them",
            altitude.0
        ))
    } else {
        Ok(())
    }
}

impl Walker {
    fn grid(&self) -> Checked<Option<PolarGrid>> {
        let is_level = self.phasing == 0 && !self.stagger && self.spacing.is_none();
        if self.pattern == Pattern::Star && self.inclination == 90.0 && is_level {
            let seam_links = self.seam_links.unwrap_or(true);
            PolarGrid::new(
                self.planes,
                self.per_plane,
                self.altitude,
                self.polar_latitude,
                seam_links,
            )
            .map(Some)
        } else if self.seam_links == Some(true) {
            Err("only a polar grid has links across its seam: a star at 90° with no phasing, stagger or spacing".into())
        } else {
            Ok(None)
        }
    }

    /// The constellation.
    pub fn build(&self) -> Checked<Constellation> {
        check_size(self.planes, self.per_plane, self.altitude, self.polar_latitude)?;
        let planes = usize::from(self.planes);
        let slots = usize::from(self.per_plane);
        let spread = if self.pattern == Pattern::Star { 180.0 } else { 360.0 };
        let spacing = self.spacing.unwrap_or(spread / planes as f64);
        if !(0.0..=180.0).contains(&self.inclination) {
            return Err(format!(
                "an inclination of {}° is not between 0 and 180",
                self.inclination
            ));
        } else if self.inclination % 180.0 == 0.0 && planes > 1 {
            return Err(
                "all planes at this inclination are the equator's: there can be only one".into()
            );
        } else if self.phasing >= self.planes {
            return Err(format!("the phasing must be less than the {planes} planes"));
        } else if self.spacing.is_some() && self.pattern == Pattern::Delta {
            return Err("only a star takes a plane spacing".into());
        } else if !(spacing > 0.0 && spacing * (planes - 1) as f64 <= spread - 1e-6) {
            return Err(format!("{planes} planes {spacing}° apart do not fit in {spread}°"));
        }
        let grid = self.grid()?;
        let radius = EARTH_RADIUS + self.altitude.0;
        let step = TAU / slots as f64;
        // A grid's slots are counted from the north pole.
        let first = if grid.is_some() { FRAC_PI_2 + step / 2.0 } else { 0.0 };
        let satellite = |index: usize| {
            let plane = index / slots;
            let slot = index % slots;
            let ahead = f64::from(self.phasing) * plane as f64 / planes as f64
                + if self.stagger && plane % 2 == 1 { 0.5 } else { 0.0 };
            let motion = Motion::Circular {
                radius,
                rate: (GRAVITY / radius.powi(3)).sqrt(),
                inclination: self.inclination.to_radians().sin_cos(),
                node: (spacing * plane as f64).to_radians().sin_cos(),
                phase: first + step * (slot as f64 + ahead),
            };
            Satellite::new(plane, slot, motion)
        };
        let mut satellites: Vec<Satellite> = (0..planes * slots).map(satellite).collect();
        for index in 0..satellites.len() {
            let plane = index / slots;
            let slot = index % slots;
            let at = |plane: usize, slot: usize| Sat(plane * slots + slot % slots);
            Satellite::join(&mut satellites, Sat(index), Direction::Down, at(plane, slot + 1));
            let right = match self.pattern {
                _ if plane + 1 < planes => at(plane + 1, slot),
                Pattern::Delta if planes > 1 => at(0, slot + usize::from(self.phasing)),
                _ => continue,
            };
            Satellite::join(&mut satellites, Sat(index), Direction::Right, right);
        }
        let constellation = Constellation::new(satellites, self.polar_latitude, grid, 0.0);
        if constellation.largest_part().len() == planes * slots {
            Ok(constellation)
        } else {
            Err("some planes have no link to the others: the Earth is in the way, or the polar latitude is too low".into())
        }
    }
}
