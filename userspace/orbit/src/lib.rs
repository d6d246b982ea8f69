//! Constellations, their motion, and datagram routing across them.
//!
//! Nothing here does I/O or reads a clock. The lab and `orbway sim` both step a [`Sky`], so they
//! give the same answers.

#![forbid(unsafe_code)]

mod body;
mod constellation;
pub mod elements;
mod geometry;
mod grid;
mod ground;
mod mesh;
mod shell;
mod sky;
pub mod stations;
mod walker;

pub use body::{Body, Orbit};
pub use constellation::{Constellation, Satellite};
pub use geometry::{Km, Position, Seconds, Site};
pub use grid::{Decision, Location, PolarGrid};
pub use ground::{Handover, Reach, Station, Uplink};
pub use mesh::{DOWNLINK, Direction, Field, Mesh, Sat};
pub use shell::{LeftOut, Shell};
pub use sky::{Changes, Leg, NoPath, Sky};
pub use walker::{Pattern, Walker};

/// What is wrong with an input, in words for its author.
pub type Checked<T> = Result<T, String>;
