//! ION contact plans: the `a contact`, `a range` and `@` commands of an `ionrc` file.

use std::time::Duration;

use orbway_link::units::Rate;
use orbway_wire::NodeId;

use super::{Plan, Time};

/// One direction of a link, for a time. ION knows no ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contact {
    /// Its line in the file.
    pub line: usize,
    /// The sender and the receiver.
    pub nodes: [NodeId; 2],
    /// When it begins.
    pub start: Time,
    /// When it ends, if it does.
    pub end: Option<Time>,
    /// Its rate.
    pub rate: Rate,
    /// The longest range that it has.
    pub delay: Duration,
}

/// Reads ION's `yyyy/mm/dd-hh:mm:ss`, in UTC.
pub type Calendar<'a> = &'a dyn Fn(&str) -> Option<Time>;

fn time(word: &str, reference: Time, calendar: Calendar<'_>) -> Result<Time, String> {
    let time = match word.strip_prefix('+') {
        Some(seconds) => seconds
            .parse::<u32>()
            .ok()
            .map(|seconds| reference.after(Duration::from_secs(seconds.into()))),
        None => calendar(word),
    };
    time.ok_or(format!("`{word:.40}` is not a time: write +SECONDS or yyyy/mm/dd-hh:mm:ss"))
}

fn number(word: &str) -> Result<f64, String> {
    let number = word.parse().ok().filter(|number: &f64| (0.0..1e12).contains(number));
    number.ok_or(format!("`{word:.40}` is not a number of 0 or more"))
}

/// The contacts of `text`, whose relative times count from `now`. An error comes with its line.
pub fn parse(
    text: &str,
    now: Time,
    calendar: Calendar<'_>,
) -> Result<Vec<Contact>, (usize, String)> {
    let mut contacts = Vec::<Contact>::new();
    let mut ranges = Vec::new();
    let mut reference = now;
    for (line, words) in (1..).zip(text.lines().flat_map(|line| line.split('\r'))) {
        let words: Vec<&str> =
            words.split('#').next().unwrap_or_default().split_whitespace().collect();
        let mut take = || match words[..] {
            ["@", word] => time(word, reference, calendar)
                .or_else(|cause| if word == "0" { Ok(now) } else { Err(cause) })
                .map(|time| reference = time),
            [
                "a",
                kind @ ("contact" | "range"),
                start,
                end,
                from,
                to,
                amount,
                ref confidence @ ..,
            ] if confidence.len() < 2 => {
                let node = |word: &str| word.parse::<NodeId>().map_err(|error| error.to_string());
                let nodes = [node(from)?, node(to)?];
                let start = time(start, reference, calendar)?;
                let end = (end != "0").then(|| time(end, reference, calendar)).transpose()?;
                let amount = number(amount)?;
                let mut delay = Duration::ZERO;
                let rate = Rate(((amount / 125.0).round() as u64).clamp(1, Rate::MAX.0));
                if kind == "range" {
                    delay = Duration::from_secs_f64(amount);
                }
                let list = if kind == "range" { &mut ranges } else { &mut contacts };
                // A node's contact with itself is its loopback, which needs no link.
                list.extend((nodes[0] != nodes[1]).then_some(Contact {
                    line,
                    nodes,
                    start,
                    end,
                    rate,
                    delay,
                }));
                if list.len() <= Plan::MAX_CONTACTS {
                    Ok(())
                } else {
                    Err(format!("a plan has at most {} contacts", Plan::MAX_CONTACTS))
                }
            }
            ["a", "contact" | "range", ..] => {
                Err("write a start, an end, two nodes and an amount".into())
            }
            ["d" | "c", "contact" | "range", ..] => {
                Err("a plan can only add contacts and ranges".into())
            }
            // These set up or ask a node, and say nothing of links.
            []
            | [
                "1" | "m" | "s" | "x" | "e" | "v" | "l" | "i" | "h" | "?" | "t" | "q" | "^" | "b",
                ..,
            ] => Ok(()),
            [word, ..] => Err(format!("`{word:.40}` starts no command of a contact plan")),
        };
        take().map_err(|cause| (line, cause))?;
    }
    let pair = |contact: &Contact| {
        (contact.nodes[0].min(contact.nodes[1]), contact.nodes[0].max(contact.nodes[1]))
    };
    ranges.sort_by_key(pair);
    for contact in &mut contacts {
        let first = ranges.partition_point(|range| pair(range) < pair(contact));
        let between = ranges[first..].iter().take_while(|range| pair(range) == pair(contact));
        let is_before = |a: &Contact, b: &Contact| a.end.is_some_and(|end| end <= b.start);
        let during =
            between.filter(|range| !is_before(range, contact) && !is_before(contact, range));
        // A range holds both ways, unless the other has its own.
        let best = during.map(|range| (range.nodes == contact.nodes, range.delay)).max();
        contact.delay = best.map_or(Duration::ZERO, |(_, delay)| delay);
    }
    Ok(contacts)
}
