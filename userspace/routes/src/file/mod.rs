//! Route files. `docs/routes.md` describes each format.
//!
//! The format, the compression and the text encoding are told from the bytes, never from a name.
//! Input is read once and in order, so it may be a pipe.

mod collect;
mod columns;
mod export;
mod ip_route;
mod json;
mod lines;
mod mrt;
mod stream;
mod words;

use std::{collections::BTreeMap, fmt, io::Read};

use orbway_wire::Port;
use serde::Serialize;

use self::collect::Collector;
pub use self::export::{ExportFormat, export};
use crate::{Peers, RouteSet, Target};

/// What a file is read against.
#[derive(Clone, Debug, Default)]
pub struct Reader {
    /// The nodes that it may name.
    pub peers: Peers,
    /// The ground ports, by interface name.
    pub interfaces: BTreeMap<String, Port>,
    /// The target of routes that name none. It also replaces the next hops in MRT dumps and in the
    /// output of `ip route`, which are those of the machine that wrote them.
    pub default_target: Option<Target>,
}

/// The kinds of file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// A route on each line: a list, CSV or the output of `ip route`.
    Text,
    /// JSON.
    Json,
    /// MRT (RFC 6396 and 8050).
    Mrt,
}

/// What a file holds.
#[derive(Clone, Debug)]
pub struct Contents {
    /// Its routes in order, one for each prefix.
    pub routes: RouteSet,
    /// Its kind.
    pub format: Format,
    /// Whether it has no routes, and no header to say that this is meant.
    pub is_blank: bool,
    /// What was left out on purpose, and how much of it.
    pub skipped: BTreeMap<&'static str, usize>,
}

/// A place in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// A line of text, from 1.
    Line(u32),
    /// An MRT record, from 1.
    Record(u32),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(number) => write!(f, "line {number}"),
            Self::Record(number) => write!(f, "record {number}"),
        }
    }
}

/// Why a file cannot be loaded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct ReadError {
    /// Where.
    pub place: Place,
    /// What is wrong there.
    pub cause: String,
}

impl Place {
    fn error(self, cause: impl ToString) -> ReadError {
        ReadError { place: self, cause: cause.to_string() }
    }
}

impl Reader {
    /// Reads a whole file. `check` may refuse a target; it is asked once for each.
    pub fn read<'a>(
        &self,
        input: impl Read + 'a,
        check: &dyn Fn(Target) -> Result<(), String>,
    ) -> Result<Contents, ReadError> {
        let (format, input) = stream::open(input).map_err(|cause| Place::Line(1).error(cause))?;
        let mut routes = Collector::new(self, check);
        match format {
            Format::Text => lines::read(input, &mut routes)?,
            Format::Json => json::read(input, &mut routes)?,
            Format::Mrt => mrt::read(input, &mut routes)?,
        }
        routes.finish(format)
    }
}
