//! Files of orbital elements: TLE, and OMM as JSON, XML, KVN or CSV. The text says which.

use serde_json::{Map, Value};
use sgp4::chrono::{DateTime, FixedOffset};
pub use sgp4::{Elements, chrono::NaiveDateTime};

use crate::{Checked, stations::delimiter};

type Record = Map<String, Value>;

/// What an OMM may leave out, and SGP4 does not use.
const OPTIONAL: [(&str, &str); 7] = [
    ("NORAD_CAT_ID", "0"),
    ("CLASSIFICATION_TYPE", "U"),
    ("ELEMENT_SET_NO", "0"),
    ("REV_AT_EPOCH", "0"),
    ("EPHEMERIS_TYPE", "0"),
    ("MEAN_MOTION_DOT", "0"),
    ("MEAN_MOTION_DDOT", "0"),
];
const NUMBERS: [&str; 7] = [
    "MEAN_MOTION",
    "ECCENTRICITY",
    "INCLINATION",
    "RA_OF_ASC_NODE",
    "ARG_OF_PERICENTER",
    "MEAN_ANOMALY",
    "BSTAR",
];

/// Every object in `text`. An error names its line, or its number in a JSON list.
pub fn parse(text: &str) -> Checked<Vec<Elements>> {
    let first = text.trim_start().lines().next().unwrap_or_default().to_ascii_uppercase();
    let records = match first.chars().next() {
        Some('[' | '{') => json(text)?,
        Some('<') => xml(text)?,
        _ if first.starts_with("CCSDS_OMM_VERS") && first.contains('=') => kvn(text),
        _ if first.contains("MEAN_MOTION") => csv(text)?,
        _ => return tle(text).and_then(at_least_one),
    };
    let convert = |(place, record)| omm(record).map_err(|cause| format!("{place}: {cause}"));
    records.into_iter().map(convert).collect::<Checked<_>>().and_then(at_least_one)
}

fn at_least_one(objects: Vec<Elements>) -> Checked<Vec<Elements>> {
    if objects.is_empty() {
        Err("there are no orbital elements, as TLE or OMM".into())
    } else {
        Ok(objects)
    }
}

/// A time in UTC or with an offset, as in `2026-04-27T10:00:00Z`.
pub fn parse_time(text: &str) -> Checked<NaiveDateTime> {
    let plain = text.trim().trim_end_matches('Z').trim_end_matches("+00:00").replace(' ', "T");
    let time =
        plain.parse().or_else(|_| NaiveDateTime::parse_from_str(&plain, "%Y-%jT%H:%M:%S%.f"));
    let time = time.or_else(|_| plain.parse().map(|time: DateTime<FixedOffset>| time.naive_utc()));
    time.map_err(|_| format!("`{text:.40}` is not a time in UTC, such as 2026-04-27T10:00:00Z"))
}

/// So many milliseconds since 1970, as [`parse_time`] reads them.
pub fn format_time(ms: u64) -> String {
    let time = DateTime::from_timestamp_millis(ms.try_into().unwrap_or(0)).unwrap_or_default();
    format!("{:?}Z", time.naive_utc())
}

fn tle(text: &str) -> Checked<Vec<Elements>> {
    let lines = (1..).zip(text.lines().flat_map(|line| line.split('\r')).map(str::trim));
    let mut lines = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let mut objects = Vec::new();
    let mut name = None::<(usize, &str)>;
    while let Some((number, line)) = lines.next() {
        if !line.starts_with("1 ") {
            if line.starts_with("2 ") || name.replace((number, line)).is_some() {
                return Err(format!(
                    "line {number}: the first line of a TLE, `1 …`, should be here"
                ));
            }
            continue;
        }
        let (next, second) =
            lines.next().ok_or(format!("line {number}: the file ends within a TLE"))?;
        // The library subtracts from a checksum before it knows that to be a digit.
        let lacks_checksum =
            |(_, line): &(usize, &str)| !line.ends_with(|last: char| last.is_ascii_digit());
        if let Some((number, _)) = [(number, line), (next, second)].into_iter().find(lacks_checksum)
        {
            return Err(format!(
                "line {number}: a line of a TLE ends with the digit of its checksum"
            ));
        }
        let name = name.take().map(|(_, name)| name.strip_prefix("0 ").unwrap_or(name).into());
        objects.push(Elements::from_tle(name, line.as_bytes(), second.as_bytes()).map_err(
            |error| {
                let number = if error.to_string().contains("line 2") { next } else { number };
                format!("line {number}: {error}")
            },
        )?);
    }
    match name {
        Some((number, name)) => Err(format!("line {number}: `{name:.40}` has no TLE after it")),
        None => Ok(objects),
    }
}

fn json(text: &str) -> Checked<Vec<(String, Record)>> {
    let records = if text.trim_start().starts_with('[') {
        serde_json::from_str(text)
    } else {
        serde_json::from_str(text).map(|record| vec![record])
    };
    let records: Vec<Record> = records.map_err(|error| error.to_string())?;
    Ok((1..).zip(records).map(|(number, record)| (format!("object {number}"), record)).collect())
}

fn xml(text: &str) -> Checked<Vec<(String, Record)>> {
    let document =
        roxmltree::Document::parse(text.trim_start()).map_err(|error| error.to_string())?;
    let segments = document.descendants().filter(|node| node.tag_name().name() == "segment");
    let record = |(number, segment): (usize, roxmltree::Node)| {
        let fields = segment.descendants().filter(roxmltree::Node::is_element);
        let fields =
            fields.filter_map(|node| Some((node.tag_name().name().into(), node.text()?.into())));
        (format!("object {number}"), fields.collect())
    };
    Ok((1..).zip(segments).map(record).collect())
}

fn kvn(text: &str) -> Vec<(String, Record)> {
    let mut records = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let Some((key, value)) = line.split_once('=') else { continue };
        if key.trim().eq_ignore_ascii_case("CCSDS_OMM_VERS") {
            records.push((format!("line {number}"), Record::new()));
        }
        // A number may have its unit after it, in brackets.
        let value = value.split(" [").next().unwrap_or_default();
        records.last_mut().map(|(_, record)| record.insert(key.into(), value.into()));
    }
    records
}

fn csv(text: &str) -> Checked<Vec<(String, Record)>> {
    let mut reader =
        csv::ReaderBuilder::new().delimiter(delimiter(text)).from_reader(text.as_bytes());
    let names = reader.headers().map_err(|error| error.to_string())?.clone();
    let mut records = Vec::new();
    for row in reader.records() {
        let row = row.map_err(|error| error.to_string())?;
        if row.iter().any(|cell| !cell.trim().is_empty()) {
            let fields = names.iter().zip(&row).map(|(name, cell)| (name.into(), cell.into()));
            let line = row.position().map_or(0, csv::Position::line);
            records.push((format!("line {line}"), fields.collect()));
        }
    }
    Ok(records)
}

fn omm(record: Record) -> Checked<Elements> {
    let text = |value: Value| match value {
        Value::String(text) => text.trim().to_owned(),
        Value::Null => String::new(),
        other => other.to_string(),
    };
    let given =
        record.into_iter().map(|(key, value)| (key.trim().to_ascii_uppercase(), text(value)));
    let defaults = OPTIONAL.map(|(key, value)| (key.into(), value.into()));
    let fields = defaults.into_iter().chain(given.filter(|(_, text)| !text.is_empty()));
    let mut record: Record = fields.map(|(key, text)| (key, text.into())).collect();
    let field = |key| record.get(key).and_then(Value::as_str).ok_or(format!("{key} is missing"));
    for key in NUMBERS {
        let text = field(key)?;
        if !text.parse().is_ok_and(f64::is_finite) {
            return Err(format!("{key} is `{text:.40}`, which is not a number"));
        }
    }
    let epoch = serde_json::json!(parse_time(field("EPOCH")?)?);
    record.insert("EPOCH".into(), epoch);
    serde_json::from_value(record.into()).map_err(|error| error.to_string())
}
