//! Gateways on the ground, and the satellites that they choose.

use serde::{Deserialize, Serialize};

use crate::{Constellation, Km, Position, Sat, Seconds, Site};

/// How a gateway picks its satellites.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Handover {
    /// Always the highest: short links.
    #[default]
    HighestElevation,
    /// Each is kept until it sets, and then the one that will stay longest is taken: few handovers.
    LongestVisibility,
}

/// Which satellites a gateway can use.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reach {
    /// Those at least so many degrees above the horizon.
    Elevation(f64),
    /// Those no further than this.
    Range(Km),
}

/// A gateway.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Station {
    /// Its name.
    pub name: String,
    /// Its place.
    pub site: Site,
    /// Which satellites it can use.
    pub reach: Reach,
    /// How it picks among them.
    pub handover: Handover,
    /// How many it uses at once.
    pub antennas: u8,
}

/// A link between a gateway and a satellite.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Uplink {
    /// The satellite.
    pub sat: Sat,
    /// The metres that routing takes it to have.
    pub metres: u32,
}

impl Station {
    /// Whether it can use a satellite at `position`.
    pub fn sees(&self, position: Position) -> bool {
        let sine = self.site.sine_of_elevation(position);
        match self.reach {
            _ if sine < 0.0 => false,
            Reach::Elevation(least) => sine >= least.to_radians().sin(),
            Reach::Range(most) => self.site.position.distance(position) <= most,
        }
    }

    /// The furthest that a satellite at `radius` can be from it and still be seen.
    pub fn furthest(&self, radius: Km) -> Km {
        let own = self.site.position.radius().0;
        let at_elevation = |degrees: f64| {
            let (sin, cos) = degrees.to_radians().sin_cos();
            (radius.0.powi(2) - (own * cos).powi(2)).sqrt() - own * sin
        };
        Km(match self.reach {
            Reach::Elevation(least) => at_elevation(least),
            Reach::Range(most) => most.0.min(at_elevation(0.0)),
        })
    }

    /// The seconds for which `sat` stays in sight, up to two hours.
    fn stay(&self, constellation: &Constellation, sat: Sat, now: Seconds) -> f64 {
        let later = (1..=1440).map(|step| f64::from(step) * 5.0);
        let seen = later
            .take_while(|later| self.sees(constellation.position(sat, Seconds(now.0 + later))));
        seen.last().unwrap_or(0.0)
    }

    /// The satellites to use now, in order, of those in `sight`. It has been using `current`.
    pub(crate) fn choose(
        &self,
        constellation: &Constellation,
        now: Seconds,
        sight: &[(Sat, Position)],
        current: &[Uplink],
    ) -> Vec<Sat> {
        let is_current = |sat: Sat| current.iter().any(|uplink| uplink.sat == sat);
        let is_full =
            sight.iter().filter(|(sat, _)| is_current(*sat)).count() >= self.antennas.into();
        let merit = |&(sat, position): &(Sat, Position)| match self.handover {
            // The margin keeps two that are level from taking turns.
            Handover::HighestElevation => {
                self.site.elevation(position) + if is_current(sat) { 0.01 } else { 0.0 }
            }
            Handover::LongestVisibility if is_current(sat) => f64::INFINITY,
            Handover::LongestVisibility if is_full => 0.0,
            Handover::LongestVisibility => self.stay(constellation, sat, now),
        };
        let mut ranked: Vec<(f64, Sat)> = sight.iter().map(|each| (merit(each), each.0)).collect();
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut chosen: Vec<Sat> =
            ranked.into_iter().take(self.antennas.into()).map(|(_, sat)| sat).collect();
        chosen.sort();
        chosen
    }
}
