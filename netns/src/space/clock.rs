//! The lab's time, which can be paused, sped up and moved on.

use std::time::Instant;

use orbway_orbit::{Checked, Seconds};
use serde::{Deserialize, Serialize};

/// How a clock runs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Pace {
    /// Its seconds to a real one.
    pub scale: f64,
    /// Whether it stands still.
    pub paused: bool,
}

impl Default for Pace {
    fn default() -> Self {
        Self { scale: 1.0, paused: false }
    }
}

impl Pace {
    /// Refuses a scale that makes no sense.
    pub fn check(self) -> Checked<Self> {
        if (0.001..=1000.0).contains(&self.scale) {
            Ok(self)
        } else {
            Err(format!("a time scale of {} is not between 0.001 and 1000", self.scale))
        }
    }
}

pub struct Clock {
    pub pace: Pace,
    /// What it showed at `since`.
    shown: Seconds,
    /// `None` until the lab is up.
    since: Option<Instant>,
}

impl Clock {
    pub fn new(pace: Pace) -> Self {
        Self { pace, shown: Seconds(0.0), since: None }
    }

    pub fn has_started(&self) -> bool {
        self.since.is_some()
    }

    pub fn now(&self) -> Seconds {
        let elapsed = match self.since {
            Some(since) if !self.pace.paused => since.elapsed().as_secs_f64(),
            _ => 0.0,
        };
        Seconds(self.shown.0 + elapsed * self.pace.scale)
    }

    /// Its seconds to a real one, now.
    pub fn rate(&self) -> f64 {
        if self.has_started() && !self.pace.paused { self.pace.scale } else { 0.0 }
    }

    pub fn set(&mut self, time: Seconds, pace: Pace) {
        *self = Self { pace, shown: time, since: Some(Instant::now()) };
    }
}
