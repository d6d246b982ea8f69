//! The parts of a scenario file that describe a constellation and its gateways.

use std::path::Path;

use orbway_node::toml_file::TomlFile;
use orbway_orbit::{
    Checked, Constellation, Handover, Km, LeftOut, Pattern, Reach, Shell, Site, Station, Walker,
    elements, stations,
};
use serde::Deserialize;

use crate::Conditions;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ConstellationSection {
    pattern: Option<Pattern>,
    planes: Option<u16>,
    per_plane: Option<u16>,
    phasing: Option<u16>,
    stagger: Option<bool>,
    plane_spacing_deg: Option<f64>,
    seam_links: Option<bool>,
    elements: Option<String>,
    epoch: Option<toml::Value>,
    altitude_tolerance_km: Option<f64>,
    altitude_km: Option<f64>,
    inclination_deg: Option<f64>,
    polar_lat_deg: Option<f64>,
    pub downlinks: Option<u8>,
    bandwidth_mbps: Option<f64>,
    loss_percent: Option<f64>,
    bit_error_rate: Option<f64>,
}

/// The text of the file that `name` means in the scenario `source`.
fn beside(source: &TomlFile, name: &str) -> Checked<TomlFile> {
    let folder = Path::new(&source.name).parent().unwrap_or(Path::new(""));
    TomlFile::read(&folder.join(name)).map_err(|error| error.to_string())
}

impl ConstellationSection {
    /// Those of every link that moves.
    pub fn conditions(&self) -> Checked<Conditions> {
        let Self { bandwidth_mbps, loss_percent, bit_error_rate, .. } = *self;
        Conditions { delay_ms: None, bandwidth_mbps, loss_percent, bit_error_rate }.check()
    }

    pub fn build(&self, source: &TomlFile) -> Checked<(Constellation, LeftOut)> {
        let first_given =
            |keys: &[(&'static str, bool)]| keys.iter().find(|key| key.1).map(|key| key.0);
        let walker_key = first_given(&[
            ("pattern", self.pattern.is_some()),
            ("planes", self.planes.is_some()),
            ("per_plane", self.per_plane.is_some()),
            ("phasing", self.phasing.is_some()),
            ("stagger", self.stagger.is_some()),
            ("plane_spacing_deg", self.plane_spacing_deg.is_some()),
            ("seam_links", self.seam_links.is_some()),
        ]);
        let elements_key = first_given(&[
            ("epoch", self.epoch.is_some()),
            ("altitude_tolerance_km", self.altitude_tolerance_km.is_some()),
        ]);
        match (&self.elements, walker_key, elements_key) {
            _ if self.downlinks.is_some_and(|count| !(1..=27).contains(&count)) => {
                Err("`downlinks` must be 1 to 27".into())
            }
            (Some(_), Some(key), _) => Err(format!("`{key}` does not go with `elements`")),
            (None, _, Some(key)) => Err(format!("`{key}` goes only with `elements`")),
            (Some(file), ..) => self.shell(&beside(source, file)?),
            (None, ..) => Ok((self.walker()?.build()?, LeftOut::default())),
        }
    }

    fn walker(&self) -> Checked<Walker> {
        let missing = |key| format!("a constellation needs `{key}`, or a file of `elements`");
        let pattern = self.pattern.ok_or(missing("pattern"))?;
        let is_star = pattern == Pattern::Star;
        Ok(Walker {
            pattern,
            planes: self.planes.ok_or(missing("planes"))?,
            per_plane: self.per_plane.ok_or(missing("per_plane"))?,
            altitude: Km(self.altitude_km.ok_or(missing("altitude_km"))?),
            inclination: self
                .inclination_deg
                .or(is_star.then_some(90.0))
                .ok_or(missing("inclination_deg"))?,
            phasing: self.phasing.unwrap_or(0),
            stagger: self.stagger == Some(true),
            spacing: self.plane_spacing_deg,
            polar_latitude: self.polar_lat_deg.unwrap_or(if is_star { 75.0 } else { 90.0 }),
            seam_links: self.seam_links,
        })
    }

    fn shell(&self, file: &TomlFile) -> Checked<(Constellation, LeftOut)> {
        let epoch = self
            .epoch
            .as_ref()
            .map(|value| elements::parse_time(value.to_string().trim_matches('"')));
        let shell = Shell {
            epoch: epoch.transpose()?,
            inclination: self.inclination_deg,
            altitude: self.altitude_km.map(Km),
            tolerance: self.altitude_tolerance_km.map_or(Shell::DEFAULT_TOLERANCE, Km),
            polar_latitude: self.polar_lat_deg.unwrap_or(75.0),
        };
        let built = elements::parse(&file.text).and_then(|set| shell.build(&set));
        built.map_err(|cause| format!("{}: {cause}", file.name))
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GroundSection {
    pub handover: Option<Handover>,
    pub antennas: Option<u8>,
    min_elevation_deg: Option<f64>,
    coverage_km: Option<f64>,
    stations: Option<String>,
    only: Option<Vec<String>>,
}

/// A place's name as part of a node's.
fn slug(name: &str) -> String {
    let plain = deunicode::deunicode(name).to_ascii_lowercase();
    let words: Vec<&str> =
        plain.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    format!("{:.27}", words.join("-")).trim_end_matches('-').into()
}

impl GroundSection {
    /// The stations of the CSV file, by the names that their nodes will end in.
    pub fn listed(&self, source: &TomlFile) -> Checked<Vec<(String, Site)>> {
        let Some(name) = &self.stations else {
            return if self.only.is_some() {
                Err("`only` goes with `stations`".into())
            } else {
                Ok(Vec::new())
            };
        };
        let file = beside(source, name)?;
        let all = stations::parse(&file.text).map_err(|cause| format!("{}: {cause}", file.name))?;
        let all = all.into_iter().map(|(name, site)| (slug(&name), site));
        let find = |name: &String| {
            all.clone()
                .find(|(each, _)| *each == slug(name))
                .ok_or(format!("{} has no station `{name}`", file.name))
        };
        self.only
            .as_ref()
            .map_or_else(|| Ok(all.clone().collect()), |only| only.iter().map(find).collect())
    }

    /// A gateway that looks for satellites at `altitude` as this section says.
    pub fn station(&self, name: &str, site: Site, altitude: Km) -> Checked<Station> {
        let reach = match (self.min_elevation_deg, self.coverage_km) {
            (Some(_), Some(_)) => {
                return Err("give `min_elevation_deg` or `coverage_km`, not both".into());
            }
            (_, Some(radius)) if radius > 0.0 => Reach::Range(Km(radius.hypot(altitude.0))),
            (_, Some(_)) => return Err("`coverage_km` must be above zero".into()),
            (Some(degrees), _) if !(0.0..90.0).contains(&degrees) => {
                return Err("`min_elevation_deg` must be from 0 to below 90".into());
            }
            (degrees, _) => Reach::Elevation(degrees.unwrap_or(10.0)),
        };
        let handover = self.handover.unwrap_or_default();
        let antennas = self.antennas.unwrap_or(1);
        match antennas {
            1..=15 => Ok(Station { name: name.into(), site, reach, handover, antennas }),
            _ => Err("`antennas` must be 1 to 15".into()),
        }
    }
}
