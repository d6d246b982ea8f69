//! Routes as `ip route` prints them, in words or as JSON.

use std::net::IpAddr;

use orbway_wire::ip::Family;

use super::{Place, ReadError, collect::Collector, words};
use crate::{Prefix, Target};

const DROPPING: [&str; 3] = ["blackhole", "unreachable", "prohibit"];
const OTHER_TYPES: [&str; 6] = ["unicast", "local", "broadcast", "multicast", "anycast", "throw"];

/// What matters of one route.
#[derive(Default)]
pub struct IpRoute<'a> {
    pub kind: Option<&'a str>,
    pub destination: &'a str,
    pub via: Option<&'a str>,
    /// Whether the router's IP version is not the route's.
    pub via_other_family: bool,
    pub device: Option<&'a str>,
    pub protocol: Option<&'a str>,
    pub table: Option<&'a str>,
    pub metric: u32,
    /// Only IPv6 routes show a router preference.
    pub has_preference: bool,
}

fn is_type(word: &str) -> bool {
    DROPPING.contains(&word) || OTHER_TYPES.contains(&word)
}

/// Whether a line continues the route above it with one of several next hops.
pub fn is_continuation(words: &[&str]) -> bool {
    matches!(words, ["nexthop", "via" | "dev" | "encap", ..])
}

impl<'a> IpRoute<'a> {
    /// Whether only `ip route` would print these words.
    pub fn recognises(words: &[&str]) -> bool {
        let is_destination = |word: &str| word == "default" || word.parse::<Prefix>().is_ok();
        match words {
            [kind, destination, ..] if is_type(kind) => is_destination(destination),
            ["default", "via" | "dev" | "proto" | "nhid" | "metric", ..] => true,
            [_, rest @ .., _] => {
                rest.iter().any(|word| matches!(*word, "dev" | "proto" | "metric" | "nhid"))
            }
            _ => false,
        }
    }

    pub fn parse(words: &[&'a str]) -> Result<Self, String> {
        let mut words = words.iter().copied().peekable();
        let mut route = Self { kind: words.next_if(|word| is_type(word)), ..Self::default() };
        route.destination = words.next().unwrap_or_default();
        while let Some(word) = words.next() {
            if word == "via" {
                route.via_other_family = words.next_if(|word| word.starts_with("inet")).is_some();
            }
            let mut value =
                || words.next().ok_or_else(|| format!("`{word}` needs a value after it"));
            match word {
                "via" => route.via = Some(value()?),
                "dev" => route.device = Some(value()?),
                "proto" => route.protocol = Some(value()?),
                "table" => route.table = Some(value()?),
                "metric" => {
                    route.metric = value()?.parse().map_err(|_| "the metric is not a number")?
                }
                "pref" => route.has_preference = true,
                "from" | "tos" => {
                    return Err(format!("a route with `{word}` matches more than a destination"));
                }
                _ => {}
            }
        }
        Ok(route)
    }

    fn prefix(&self, via: Option<IpAddr>) -> Result<Prefix, String> {
        if self.destination != "default" {
            return words::parse(self.destination);
        }
        let is_v6 =
            self.has_preference || via.is_some_and(|via| via.is_ipv6() && !self.via_other_family);
        Ok(Prefix::everything(if is_v6 { Family::V6 } else { Family::V4 }))
    }

    pub fn add_to(&self, routes: &mut Collector<'_>, place: Place) -> Result<(), ReadError> {
        let via = self.via.map(words::address).transpose().map_err(|cause| place.error(cause))?;
        let prefix = self.prefix(via).map_err(|cause| place.error(cause))?;
        let kind = self.kind.unwrap_or("unicast");
        let default = routes.reader.default_target;
        let is_link_local =
            matches!(prefix.net().addr(), IpAddr::V6(v6) if v6.is_unicast_link_local());
        routes.is_marked = true;
        let skipped = if self.table.is_some_and(|table| table != "main") {
            "routes of other tables than main"
        } else if DROPPING.contains(&kind) {
            return routes.add(place, prefix, Some(Target::Blackhole), self.metric);
        } else if kind != "unicast" || is_link_local {
            "local, link-local, broadcast and multicast routes"
        } else if default.is_none() && via.is_none() && self.protocol == Some("kernel") {
            "connected routes"
        } else {
            let port = self.device.and_then(|device| routes.reader.interfaces.get(device)).copied();
            let target = default.or(via.map(|address| Target::Via { address, port }));
            return routes.add(place, prefix, target, self.metric);
        };
        routes.skip(skipped);
        Ok(())
    }
}
