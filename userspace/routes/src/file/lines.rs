//! Text with a route on each line.

use std::io::{self, BufRead};

use super::{
    Place, ReadError,
    collect::Collector,
    columns::Header,
    export::TEXT_MARK,
    ip_route::{self, IpRoute},
    stream, words,
};
use crate::Prefix;

const MAX_LINE: usize = 1 << 16;
const MAX_TITLES: usize = 5;

/// Splits at LF, CRLF and CR.
struct Lines<R> {
    input: R,
    after_cr: bool,
}

impl<R: BufRead> Lines<R> {
    /// Reads a line into `line`. False if it ended with the input and not with a line break.
    fn read(&mut self, line: &mut Vec<u8>) -> io::Result<bool> {
        line.clear();
        loop {
            let buffer = self.input.fill_buf()?;
            if std::mem::take(&mut self.after_cr) && buffer.first() == Some(&b'\n') {
                self.input.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| b"\r\n".contains(byte));
            let taken = end.unwrap_or(buffer.len());
            let is_last = buffer.is_empty();
            line.extend(&buffer[..taken]);
            self.after_cr = buffer.get(taken) == Some(&b'\r');
            self.input.consume(taken + usize::from(end.is_some()));
            if line.len() > MAX_LINE {
                return Err(io::Error::other("the line is longer than the limit of 64 KiB"));
            } else if end.is_some() || is_last {
                return Ok(end.is_some());
            }
        }
    }
}

/// `line` up to any comment that is not in quotes.
fn without_comment(line: &str) -> &str {
    let start = line.trim_start_matches(words::is_blank);
    if start.starts_with('!') || start.starts_with("; ") || start.starts_with("\"#") {
        return "";
    }
    let mut quoted = false;
    for (index, byte) in line.bytes().enumerate() {
        quoted ^= byte == b'"';
        if !quoted && (byte == b'#' || line.as_bytes()[index..].starts_with(b"//")) {
            return &line[..index];
        }
    }
    line
}

/// Whether a line may be a route, even a mistyped one. If not, it may be a title.
fn may_be_route(words: &[&str]) -> bool {
    let is_address_like = |word: &str| {
        word.starts_with(|c: char| c.is_ascii_hexdigit() || c == ':')
            && word.contains(|c: char| c.is_ascii_digit())
            && word.contains(['.', ':', '/'])
    };
    let has_address =
        |word: &&str| word.split('/').next().is_some_and(|a| a.parse::<Prefix>().is_ok());
    words.first().is_some_and(|first| is_address_like(first)) || words.iter().any(has_address)
}

#[derive(Default)]
struct Parser {
    header: Option<Header>,
    /// The lines before the first route that were none.
    titles: Vec<(Place, String)>,
    /// Whether any prefix so far was written with its length.
    has_lengths: bool,
}

pub fn read(input: impl BufRead, routes: &mut Collector<'_>) -> Result<(), ReadError> {
    let mut lines = Lines { input, after_cr: false };
    let mut bytes = Vec::new();
    let mut parser = Parser::default();
    for number in 1..u32::MAX {
        let place = Place::Line(number);
        let is_ended =
            lines.read(&mut bytes).map_err(|error| place.error(stream::explain(&error)))?;
        // Anything but ASCII is fine in a comment or a title, and an error elsewhere.
        parser.line(&String::from_utf8_lossy(&bytes), is_ended, place, routes)?;
        if !is_ended {
            return match parser.titles.first() {
                Some((place, title)) if routes.is_empty() && !routes.is_marked => {
                    Err(not_a_route(*place, title))
                }
                _ => Ok(()),
            };
        }
    }
    Err(Place::Line(u32::MAX).error("too many lines"))
}

fn not_a_route(place: Place, line: &str) -> ReadError {
    let line: String = line.trim().chars().take(60).collect();
    place.error(format!("`{}` is not a route, such as `198.18.1.0/24,gw-b`", line.escape_debug()))
}

impl Parser {
    fn line(
        &mut self,
        whole: &str,
        is_ended: bool,
        place: Place,
        routes: &mut Collector<'_>,
    ) -> Result<(), ReadError> {
        if let Some(version) = whole.strip_prefix(TEXT_MARK) {
            routes.is_marked = true;
            return super::export::check_version(version.trim())
                .map_err(|cause| place.error(cause));
        }
        let line = without_comment(whole);
        let words: Vec<&str> = words::split(line).collect();
        if words.is_empty() || ip_route::is_continuation(&words) {
            return Ok(());
        }
        if self.header.is_none() && IpRoute::recognises(&words) {
            return IpRoute::parse(&words)
                .map_err(|cause| place.error(cause))?
                .add_to(routes, place);
        }
        if !may_be_route(&words) {
            return self.title_or_header(line, place, routes);
        }
        let words = match &self.header {
            Some(header) => header.words(line).map_err(|cause| place.error(cause))?,
            None => words,
        };
        let (prefix, rest) = words::prefix(&words).map_err(|cause| place.error(cause))?;
        let has_length = words[0].contains('/') || words.len() - rest.len() > 1;
        if !is_ended && !has_length && rest.is_empty() && self.has_lengths {
            return Err(
                place.error(format!("the file seems truncated: if it is whole, write {prefix}"))
            );
        }
        self.has_lengths |= has_length;
        let target =
            words::target(rest, &routes.reader.peers).map_err(|cause| place.error(cause))?;
        routes.add(place, prefix, target, 0)
    }

    fn title_or_header(
        &mut self,
        line: &str,
        place: Place,
        routes: &mut Collector<'_>,
    ) -> Result<(), ReadError> {
        match Header::parse(line) {
            // Files that were joined bring their own headers.
            Some(header) => {
                self.header = Some(header);
                routes.is_marked = true;
            }
            None if routes.is_empty()
                && self.header.is_none()
                && self.titles.len() < MAX_TITLES =>
            {
                self.titles.push((place, line.into()));
                routes.skip("title lines");
            }
            None => return Err(not_a_route(place, line)),
        }
        Ok(())
    }
}
