//! Single satellites and stations, for networks whose links are listed and not a grid's.

use serde::{Deserialize, Serialize};

use crate::{
    Checked, Position, Seconds, Site,
    constellation::Motion,
    geometry::{EARTH_RADIUS, EARTH_SPIN, GRAVITY},
};

/// A station sees what is this many degrees above its horizon.
const MIN_ELEVATION: f64 = 10.0;

/// A circular orbit. Its angles are those at the start.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Orbit {
    altitude_km: f64,
    #[serde(default)]
    inclination_deg: f64,
    /// The longitude of its ascending node.
    #[serde(default)]
    node_deg: f64,
    /// How far the satellite is past that.
    #[serde(default)]
    phase_deg: f64,
}

/// Something that has a position.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Body {
    /// A satellite.
    Orbiting(Orbit),
    /// A station.
    Standing(Site),
}

impl Orbit {
    /// Refuses one that means nothing.
    pub fn check(self) -> Checked<Self> {
        if !(100.0..=500_000.0).contains(&self.altitude_km) {
            Err("`altitude_km` must be 100 to 500000".into())
        } else if ![self.inclination_deg, self.node_deg, self.phase_deg]
            .iter()
            .all(|angle| angle.abs() <= 360.0)
        {
            Err("an orbit's angles must be -360 to 360 degrees".into())
        } else {
            Ok(self)
        }
    }
}

impl Body {
    /// Where it is at `time`.
    pub fn position(&self, time: Seconds) -> Position {
        match *self {
            Self::Standing(site) => site.position,
            Self::Orbiting(Orbit { altitude_km, inclination_deg, node_deg, phase_deg }) => {
                let radius = EARTH_RADIUS + altitude_km;
                let [inclination, node] =
                    [inclination_deg, node_deg].map(|angle| angle.to_radians().sin_cos());
                let rate = (GRAVITY / radius.powi(3)).sqrt();
                let phase = phase_deg.to_radians();
                let inertial =
                    Motion::Circular { radius, rate, inclination, node, phase }.inertial(time);
                Position::from_inertial(inertial, EARTH_SPIN * time.0)
            }
        }
    }

    /// The delay to `other` at `time`, and whether the two see each other then.
    pub fn sight(&self, other: &Self, time: Seconds) -> (Seconds, bool) {
        let [near, far] = [self, other].map(|body| body.position(time));
        let is_clear = match (self, other) {
            (Self::Standing(site), _) => site.elevation(far) >= MIN_ELEVATION,
            (_, Self::Standing(site)) => site.elevation(near) >= MIN_ELEVATION,
            _ => near.sees(far),
        };
        (near.distance(far).delay(), is_clear)
    }
}
