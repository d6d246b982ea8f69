//! Gathers a file's routes, and settles or refuses prefixes that come twice.

use std::collections::{BTreeMap, HashMap};

use orbway_wire::ip::Family;

use super::{Contents, Format, Place, ReadError, Reader};
use crate::{MAX_IPV4, MAX_IPV6, MAX_TARGETS, Prefix, RouteSet, Target, TooManyTargets};

/// Among routes for one prefix the lowest wins: a metric, for example. Equals must agree.
pub type Rank = u32;

struct Route {
    prefix: Prefix,
    target: u16,
    rank: Rank,
    place: Place,
}

pub struct Collector<'a> {
    pub reader: &'a Reader,
    check: &'a dyn Fn(Target) -> Result<(), String>,
    targets: Vec<Target>,
    indices: HashMap<Target, u16>,
    routes: Vec<Route>,
    /// By family: how many routes there are, and at how many to look for repeats.
    counts: [(usize, usize); 2],
    skipped: BTreeMap<&'static str, usize>,
    /// Whether the file says in some way that it is a list of routes.
    pub is_marked: bool,
}

const LIMITS: [(usize, &str); 2] = [(MAX_IPV4, "IPv4"), (MAX_IPV6, "IPv6")];

/// Refuses more prefixes than a gateway holds.
pub fn check_limit(family: Family, count: usize) -> Result<(), String> {
    let (limit, name) = LIMITS[family as usize];
    if count <= limit {
        Ok(())
    } else {
        Err(format!("more than {limit} {name} prefixes, which is the limit"))
    }
}

impl<'a> Collector<'a> {
    pub fn new(reader: &'a Reader, check: &'a dyn Fn(Target) -> Result<(), String>) -> Self {
        Self {
            reader,
            check,
            targets: Vec::new(),
            indices: HashMap::new(),
            routes: Vec::new(),
            counts: LIMITS.map(|(limit, _)| (0, limit + 1)),
            skipped: BTreeMap::new(),
            is_marked: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.routes.is_empty()
    }

    pub fn skip(&mut self, what: &'static str) {
        *self.skipped.entry(what).or_default() += 1;
    }

    /// Adds a route. One with no target gets the default.
    pub fn add(
        &mut self,
        place: Place,
        prefix: Prefix,
        target: Option<Target>,
        rank: Rank,
    ) -> Result<(), ReadError> {
        let target = target.or(self.reader.default_target);
        let target = target.ok_or_else(|| {
            place.error(format!("{prefix} has no target: name one, or give --to"))
        })?;
        let target = match self.routes.last() {
            Some(last) if self.targets[usize::from(last.target)] == target => last.target,
            _ => self.index_of(target).map_err(|cause| place.error(cause))?,
        };
        self.routes.push(Route { prefix, target, rank, place });

        let family = prefix.family() as usize;
        self.counts[family].0 += 1;
        if self.counts[family].0 >= self.counts[family].1 {
            self.merge_repeats(place)?;
            // Looking again soon would make a file of repeats take quadratic time.
            self.counts[family].1 = self.counts[family].0 + LIMITS[family].0 / 2;
        }
        Ok(())
    }

    fn index_of(&mut self, target: Target) -> Result<u16, String> {
        if let Some(&index) = self.indices.get(&target) {
            return Ok(index);
        }
        if self.targets.len() == MAX_TARGETS {
            return Err(TooManyTargets.to_string());
        }
        (self.check)(target)?;
        self.indices.insert(target, self.targets.len() as u16);
        self.targets.push(target);
        Ok(self.targets.len() as u16 - 1)
    }

    /// Leaves one route for each prefix, in order. `now` is where reading has got to.
    fn merge_repeats(&mut self, now: Place) -> Result<(), ReadError> {
        self.routes.sort_by_key(|route| (route.prefix, route.rank));
        for same_prefix in self.routes.chunk_by(|a, b| a.prefix == b.prefix) {
            let best = &same_prefix[0];
            if let Some(rival) =
                same_prefix.iter().find(|r| r.rank == best.rank && r.target != best.target)
            {
                let describe = |route: &Route| {
                    self.targets[usize::from(route.target)].describe(&self.reader.peers)
                };
                let prefix = best.prefix;
                let here = describe(rival);
                let there = describe(best);
                return Err(rival.place.error(format!(
                    "{prefix} has two targets: {here} here, and {there} on {}",
                    best.place
                )));
            }
        }
        self.routes.dedup_by_key(|route| route.prefix);
        let v4 = self.routes.partition_point(|route| route.prefix.is_ipv4());
        for (family, count) in [(Family::V4, v4), (Family::V6, self.routes.len() - v4)] {
            self.counts[family as usize].0 = count;
            check_limit(family, count).map_err(|cause| now.error(cause))?;
        }
        Ok(())
    }

    pub fn finish(mut self, format: Format) -> Result<Contents, ReadError> {
        let end = self.routes.last().map_or(Place::Line(1), |route| route.place);
        self.merge_repeats(end)?;
        let routes =
            self.routes.iter().map(|route| (route.prefix, self.targets[usize::from(route.target)]));
        let routes = RouteSet::collect(routes).map_err(|cause| end.error(cause))?;
        Ok(Contents {
            is_blank: routes.is_empty() && !self.is_marked,
            routes,
            format,
            skipped: self.skipped,
        })
    }
}
