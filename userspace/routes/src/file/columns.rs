//! A header row, and the rows that it explains. JSON keys go by the same names.

use super::words;

/// What a column or a key holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Prefix,
    /// The prefix's length or netmask.
    Length,
    Target,
    /// What follows this keyword in a target.
    Keyword(&'static str),
    /// Yes or no.
    Blackhole,
    /// Something for people to read.
    Remark,
    Unknown,
}

impl Column {
    /// `has_prefix` tells what "destination" means.
    pub fn named(name: &str, has_prefix: bool) -> Self {
        let name: String = name.chars().filter(char::is_ascii_alphanumeric).collect();
        match name.to_ascii_lowercase().as_str() {
            "destination" | "dest" | "dst" if has_prefix => Self::Target,
            "prefix" | "prefixes" | "ipprefix" | "network" | "net" | "cidr" | "subnet"
            | "route" | "address" | "ip" | "ipaddress" | "destination" | "dest" | "dst" => {
                Self::Prefix
            }
            "length" | "len" | "prefixlength" | "prefixlen" | "masklen" | "bits" | "mask"
            | "netmask" | "subnetmask" | "genmask" => Self::Length,
            "to" | "node" | "target" | "gateway" | "gw" | "peer" | "nexthop" => Self::Target,
            "via" => Self::Keyword("via"),
            "label" => Self::Keyword("label"),
            "port" => Self::Keyword("port"),
            "blackhole" => Self::Blackhole,
            "comment" | "comments" | "description" | "note" | "notes" | "remark" | "remarks"
            | "source" | "selected" | "asn" | "origin" | "country" => Self::Remark,
            _ => Self::Unknown,
        }
    }

    /// Adds the words that `cell` stands for to a route's.
    pub fn spell<'a>(self, cell: &'a str, route: &mut Route<'a>) {
        let mut words = words::split(cell).peekable();
        let Some(&first) = words.peek().filter(|&&first| first != "-") else { return };
        match self {
            Self::Prefix => route.prefix.extend(words),
            Self::Length => route.length = Some(first),
            Self::Target | Self::Unknown => route.target.extend(words),
            Self::Keyword(keyword) => route.target.extend([keyword].into_iter().chain(words)),
            Self::Blackhole => match first.to_ascii_lowercase().as_str() {
                "false" | "no" | "0" => {}
                "true" | "yes" | "1" => route.target.push("blackhole"),
                _ => route.target.push(first),
            },
            Self::Remark => {}
        }
    }
}

/// A route's words, gathered from cells in any order.
#[derive(Default)]
pub struct Route<'a> {
    prefix: Vec<&'a str>,
    length: Option<&'a str>,
    target: Vec<&'a str>,
}

impl<'a> Route<'a> {
    /// The words as a plain line would have them.
    pub fn words(self) -> Result<Vec<&'a str>, String> {
        let Self { mut prefix, length, target } = self;
        match (&prefix[..], length) {
            ([], _) => return Err("there is no prefix".into()),
            ([whole, ..], Some(_)) if whole.contains('/') => {
                return Err(format!("{whole} is given two lengths"));
            }
            (_, Some(length)) => prefix.extend(["/", length]),
            _ => {}
        }
        // The keyword keeps a node's id from being taken for a length.
        prefix.extend(target.first().filter(|word| word.parse::<u16>().is_ok()).map(|_| "to"));
        prefix.extend(target);
        Ok(prefix)
    }
}

/// A header row.
#[derive(Debug, PartialEq, Eq)]
pub struct Header {
    columns: Vec<Column>,
    /// `None` where only spaces separate the columns.
    separator: Option<char>,
}

/// The cells of a row. A separator between double quotes is text.
fn cells(line: &str, separator: Option<char>) -> Vec<&str> {
    let mut quoted = false;
    let splits = |c: char| {
        quoted ^= c == '"';
        !quoted && separator.map_or(words::is_blank(c), |separator| c == separator)
    };
    line.split(splits).filter(|cell| separator.is_some() || !cell.is_empty()).collect()
}

impl Header {
    /// The header that `line` is, if it names a column of prefixes.
    pub fn parse(line: &str) -> Option<Self> {
        let separator = words::separator(line);
        let mut columns = Vec::new();
        for name in cells(line, separator) {
            columns.push(Column::named(name, columns.contains(&Column::Prefix)));
        }
        // With only spaces in it, a title such as "Route list" must not pass for a header.
        let is_title = separator.is_none() && columns.contains(&Column::Unknown);
        if is_title || columns.iter().filter(|&&column| column == Column::Prefix).count() != 1 {
            return None;
        }
        // A column that might hold the target is read as one, so that no target is passed over.
        let has_target =
            columns.iter().any(|column| matches!(column, Column::Target | Column::Keyword(_)));
        let prefix = columns.iter().position(|&column| column == Column::Prefix)?;
        for (index, column) in columns.iter_mut().enumerate() {
            if *column == Column::Unknown && (has_target || index < prefix) {
                *column = Column::Remark;
            }
        }
        Some(Self { columns, separator })
    }

    /// The words of the route in a row. Cells past the last heading belong to the target.
    pub fn words<'a>(&self, line: &'a str) -> Result<Vec<&'a str>, String> {
        if line.matches('"').count() % 2 == 1 {
            return Err("a quotation mark is not closed".into());
        }
        let mut route = Route::default();
        let last = if self.separator.is_none() { self.columns.last().copied() } else { None };
        let rest = std::iter::repeat(last.unwrap_or(Column::Unknown));
        for (cell, column) in
            cells(line, self.separator).into_iter().zip(self.columns.iter().copied().chain(rest))
        {
            column.spell(cell, &mut route);
        }
        route.words()
    }
}
