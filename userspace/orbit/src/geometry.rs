//! Lengths, times and places.

use std::{iter::Sum, ops::Add};

use serde::{Deserialize, Serialize};

use crate::Checked;

/// The Earth's equatorial radius.
pub const EARTH_RADIUS: f64 = 6378.137;
/// Its gravitational parameter, in km³/s².
pub const GRAVITY: f64 = 398_600.441_8;
/// Its turn, in radians a second.
pub const EARTH_SPIN: f64 = 7.292_115_9e-5;
const LIGHT: f64 = 299_792.458;
/// A link between satellites must pass this far above the ground, clear of the atmosphere.
pub const GRAZING_ALTITUDE: f64 = 80.0;

/// A length.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub struct Km(pub f64);

impl Km {
    /// The time that light takes for it.
    pub fn delay(self) -> Seconds {
        Seconds(self.0 / LIGHT)
    }

    /// In whole metres, whose sums do not depend on their order.
    pub fn metres(self) -> u32 {
        (self.0 * 1000.0).round() as u32
    }
}

impl Add for Km {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl Sum for Km {
    fn sum<I: Iterator<Item = Self>>(lengths: I) -> Self {
        lengths.fold(Self(0.0), Add::add)
    }
}

/// A duration, or the time since a constellation's start.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, Serialize, Deserialize)]
pub struct Seconds(pub f64);

impl Seconds {
    /// In milliseconds.
    pub fn ms(self) -> f64 {
        self.0 * 1000.0
    }
}

/// A point, in kilometres from the Earth's centre along axes that turn with it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Position(pub [f64; 3]);

impl Position {
    /// The point at `inertial` when the Earth has turned by `angle` radians.
    pub(crate) fn from_inertial([x, y, z]: [f64; 3], angle: f64) -> Self {
        let (sin, cos) = angle.sin_cos();
        Self([x * cos + y * sin, y * cos - x * sin, z])
    }

    fn dot(self, other: Self) -> f64 {
        self.0.iter().zip(other.0).map(|(a, b)| a * b).sum()
    }

    fn towards(self, other: Self) -> Self {
        Self([0, 1, 2].map(|axis| other.0[axis] - self.0[axis]))
    }

    /// Its distance from the Earth's centre.
    pub fn radius(self) -> Km {
        Km(self.dot(self).sqrt())
    }

    /// The straight distance to `other`.
    pub fn distance(self, other: Self) -> Km {
        self.towards(other).radius()
    }

    /// Its geocentric latitude in degrees.
    pub fn latitude(self) -> f64 {
        (self.0[2] / self.radius().0).asin().to_degrees()
    }

    /// Its longitude in degrees.
    pub fn longitude(self) -> f64 {
        self.0[1].atan2(self.0[0]).to_degrees()
    }

    /// Whether the line to `other` clears the atmosphere.
    pub fn sees(self, other: Self) -> bool {
        let line = self.towards(other);
        let nearest = (-self.dot(line) / line.dot(line)).clamp(0.0, 1.0);
        let lowest = Self([0, 1, 2].map(|axis| self.0[axis] + nearest * line.0[axis]));
        lowest.radius().0 >= EARTH_RADIUS + GRAZING_ALTITUDE
    }
}

/// A place on the WGS 84 ellipsoid.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Site {
    /// Where it is.
    pub position: Position,
    zenith: Position,
}

impl Site {
    /// The place at these degrees, so many metres up.
    pub fn new(latitude: f64, longitude: f64, elevation_m: f64) -> Checked<Self> {
        const ECCENTRICITY_SQUARED: f64 = 6.694_379_990_14e-3;
        if !(-90.0..=90.0).contains(&latitude) {
            return Err(format!("the latitude {latitude} is not between -90 and 90"));
        } else if !(-180.0..=360.0).contains(&longitude) {
            return Err(format!("the longitude {longitude} is not between -180 and 360"));
        } else if !(-1000.0..=50_000.0).contains(&elevation_m) {
            return Err(format!("the elevation {elevation_m} is not between -1000 and 50000 m"));
        }
        let (sin, cos) = latitude.to_radians().sin_cos();
        let turn = longitude.to_radians();
        let zenith = [cos * turn.cos(), cos * turn.sin(), sin];
        let normal = EARTH_RADIUS / (1.0 - ECCENTRICITY_SQUARED * sin * sin).sqrt();
        let radii = [normal, normal, normal * (1.0 - ECCENTRICITY_SQUARED)];
        let position = [0, 1, 2].map(|axis| zenith[axis] * (radii[axis] + elevation_m / 1000.0));
        Ok(Self { position: Position(position), zenith: Position(zenith) })
    }

    /// The sine of the angle by which `target` is above the horizon.
    pub(crate) fn sine_of_elevation(self, target: Position) -> f64 {
        let line = self.position.towards(target);
        line.dot(self.zenith) / line.radius().0
    }

    /// That angle in degrees.
    pub fn elevation(self, target: Position) -> f64 {
        self.sine_of_elevation(target).clamp(-1.0, 1.0).asin().to_degrees()
    }
}
