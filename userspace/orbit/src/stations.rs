//! Lists of ground stations, as CSV.

use crate::{Checked, Site};

/// The separator that the first lines of `text` have most of.
pub(crate) fn delimiter(text: &str) -> u8 {
    let lines = || text.lines().filter(|line| !line.starts_with('#')).take(20);
    let lines_with =
        |&byte: &u8| lines().filter(|line| line.matches(char::from(byte)).count() >= 2).count();
    // The last wins a tie: a file with semicolons may have decimal commas too.
    [b',', b'|', b';', b'\t'].into_iter().max_by_key(lines_with).unwrap_or(b',')
}

/// Which cells hold what.
#[derive(Clone, Copy)]
struct Columns {
    name: usize,
    latitude: usize,
    longitude: usize,
    elevation: Option<usize>,
}

impl Columns {
    fn from_header(cells: &[&str]) -> Option<Self> {
        let find = |names: &[&str]| {
            names.iter().find_map(|name| {
                let first_word = |cell: &&str| {
                    let mut words =
                        cell.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
                    words.next().is_some_and(|word| word.eq_ignore_ascii_case(name))
                };
                cells.iter().position(first_word)
            })
        };
        Some(Self {
            name: find(&["name", "city", "station", "site", "gateway", "id"])?,
            latitude: find(&["lat", "latitude"])?,
            longitude: find(&["lon", "lng", "long", "longitude"])?,
            elevation: find(&["elevation", "elev", "altitude", "alt", "height"]),
        })
    }

    /// `name,latitude,longitude[,elevation]`, perhaps after a running number.
    fn from_row(cells: &[&str]) -> Option<Self> {
        let name = usize::from(number(cells.first()?).is_ok() && number(cells.get(1)?).is_err());
        let columns =
            Self { name, latitude: name + 1, longitude: name + 2, elevation: Some(name + 3) };
        let is_number = |column| cells.get(column).is_some_and(|cell: &&str| number(cell).is_ok());
        (is_number(columns.latitude) || is_number(columns.longitude)).then_some(columns)
    }

    fn read(self, cells: &[&str]) -> Checked<(String, Site)> {
        let cell = |column: usize| cells.get(column).copied().filter(|cell| !cell.is_empty());
        let needed = |column, what| cell(column).ok_or(format!("the {what} is missing"));
        let site = Site::new(
            number(needed(self.latitude, "latitude")?)?,
            number(needed(self.longitude, "longitude")?)?,
            self.elevation.and_then(cell).map_or(Ok(0.0), number)?,
        )?;
        Ok((needed(self.name, "name")?.into(), site))
    }
}

fn number(cell: &str) -> Checked<f64> {
    let plain = cell.trim_end_matches('°').replace('−', "-").replace(',', ".");
    let is_grouped =
        cell.split_once(',').is_some_and(|(whole, rest)| rest.len() == 3 && whole.len() == 1);
    match plain.parse::<f64>() {
        Ok(_) if is_grouped => Err(format!(
            "`{cell}` could be a fraction or thousands: write it with a point, or with no mark"
        )),
        Ok(number) if number.is_finite() => Ok(number),
        _ => Err(format!("`{cell:.40}` is not a number: give decimal degrees, and metres")),
    }
}

/// The name and the place of each station in `text`. An error names its line.
pub fn parse(text: &str) -> Checked<Vec<(String, Site)>> {
    const MAX_TITLES: u64 = 5;
    let mut reader = csv::ReaderBuilder::new();
    reader.delimiter(delimiter(text)).has_headers(false).flexible(true).comment(Some(b'#'));
    let mut columns = None;
    let mut stations = Vec::new();
    let mut width = usize::MAX;
    for row in reader.from_reader(text.as_bytes()).records() {
        let row = row.map_err(|error| error.to_string())?;
        let cells: Vec<&str> = row.iter().map(|cell| cell.trim().trim_matches('"')).collect();
        let line = row.position().map_or(0, csv::Position::line);
        let filled = cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
        if let Some(header) = Columns::from_header(&cells) {
            columns = Some(header);
            width = cells.len();
            continue;
        }
        columns = columns.or_else(|| Columns::from_row(&cells));
        let station = match columns {
            _ if filled == 0 => continue,
            _ if filled > width => Err("it has more cells than the header".into()),
            Some(columns) => columns.read(&cells),
            None if line <= MAX_TITLES => continue,
            None => Err("this is not a station, such as `Paris,48.85,2.35`".into()),
        };
        stations.push(station.map_err(|cause| format!("line {line}: {cause}"))?);
    }
    if stations.is_empty() {
        Err("there is no station, such as `Paris,48.85,2.35`".into())
    } else {
        Ok(stations)
    }
}
