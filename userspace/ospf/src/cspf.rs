//! Constrained shortest paths.
//!
//! Bandwidth and lifetime rule links out one by one. Delay adds up along a path, so the search
//! keeps every way to a node that no cheaper one beats in delay. It is exact.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, BinaryHeap, VecDeque},
    time::Duration,
};

use orbway_link::units::{Endpoint, Priority, Rate};
use orbway_wire::NodeId;

use crate::{Link, Topology, plan::Time};

/// The most links in a path.
pub const MAX_HOPS: usize = 255;
/// The earlier name of [`MAX_HOPS`].
#[deprecated(note = "renamed to `MAX_HOPS`")]
pub const MOST_HOPS: usize = MAX_HOPS;
/// How many first paths are tried, in search of one that leaves room for a second.
const MAX_TRIES: usize = 256;
/// A preference for one link in the unit of cost. It outweighs no difference in cost.
const COST: u64 = 4 * MAX_HOPS as u64;
/// What outweighs any cost.
const AVOIDANCE_COST: u64 = 1 << 40;

/// What one direction needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Need {
    /// Its bandwidth.
    pub rate: Rate,
    /// Its longest delay.
    pub delay: Option<Duration>,
}

/// What a two-way path needs.
#[derive(Clone, Debug)]
pub struct Query {
    /// The near node and the far one.
    pub ends: [NodeId; 2],
    /// Forward, and in reverse.
    pub needs: [Need; 2],
    /// Its links must last until then.
    pub until: Time,
    /// It can have the bandwidth of weaker paths.
    pub priority: Priority,
    /// What it can have besides on some links, because it will share a reservation there.
    pub credit: BTreeMap<Endpoint, Rate>,
    /// The links that it must not use, by their sending ends.
    pub barred: BTreeSet<Endpoint>,
    /// The links and the nodes that it is to use only if it must.
    pub shunned: (BTreeSet<Endpoint>, BTreeSet<NodeId>),
}

/// The links of a path, forward and in reverse.
pub type Path = [Vec<Link>; 2];

/// The constraint that no path meets. With each comes whether it is the reverse direction's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unmet {
    /// There is no way at all.
    Way(bool),
    /// None lasts. The one that lasts longest ends then.
    Duration(bool, Time),
    /// None that lasts is wide enough. The widest has this.
    Bandwidth(bool, Rate),
    /// None that lasts and is wide enough is fast enough. The fastest takes this.
    Delay(bool, Duration),
    /// There is one, but no second without a link of the first.
    Protection,
}

impl Query {
    /// One that needs nothing.
    pub fn new(ends: [NodeId; 2]) -> Self {
        Self {
            ends,
            needs: Default::default(),
            until: Time(0),
            priority: Priority::WEAKEST,
            credit: BTreeMap::new(),
            barred: BTreeSet::new(),
            shunned: Default::default(),
        }
    }

    fn width(&self, link: &Link, priority: Priority) -> Rate {
        let credit = self.credit.get(&link.from).copied().unwrap_or_default();
        link.unreserved.map_or(Rate::MAX, |left| left[priority.index()] + credit)
    }

    fn lasts(&self, link: &Link) -> bool {
        link.ends.is_none_or(|end| end >= self.until)
    }

    /// The same, for a path that shares no link with `path`, and no node if it can.
    #[must_use]
    pub fn apart_from(&self, path: impl IntoIterator<Item = [Endpoint; 2]>) -> Self {
        let mut query = self.clone();
        for ends in path {
            query.barred.extend(ends);
            query.shunned.1.extend(Some(ends[1].node).filter(|node| !self.ends.contains(node)));
        }
        query
    }
}

impl Topology {
    /// The path of least `weight` within `limit`. A link with no weight is not used.
    fn search(
        &self,
        [from, to]: [NodeId; 2],
        limit: Option<Duration>,
        weight: impl Fn(&Link) -> Option<u64>,
    ) -> Option<Vec<Link>> {
        // Each way is its last link, the index of the way before that, and its length.
        let mut ways: Vec<(Option<&Link>, usize, usize)> = vec![(None, 0, 0)];
        let mut waiting = BinaryHeap::from([Reverse((0, Duration::ZERO, 0))]);
        let mut fastest = BTreeMap::new();
        while let Some(Reverse((total, delay, index))) = waiting.pop() {
            let (last, _, length) = ways[index];
            let node = last.map_or(from, |link| link.to.node);
            if node == to {
                let steps = std::iter::successors(Some(ways[index]), |way| Some(ways[way.1]));
                let mut path: Vec<Link> = steps.map_while(|way| way.0.copied()).collect();
                path.reverse();
                return Some(path);
            } else if length == MAX_HOPS
                || fastest.get(&node).is_some_and(|&best| limit.is_none() || best <= delay)
            {
                continue;
            }
            fastest.insert(node, delay);
            for link in self
                .links_from(node)
                .filter(|link| limit.is_none_or(|limit| delay + link.delay <= limit))
            {
                if let Some(weight) = weight(link) {
                    waiting.push(Reverse((total + weight, delay + link.delay, ways.len())));
                    ways.push((Some(link), index, length + 1));
                }
            }
        }
        None
    }

    /// The greatest that the least `value` along a path can be.
    fn bottleneck<T: Ord + Copy>(
        &self,
        ends: [NodeId; 2],
        value: impl Fn(&Link) -> Option<T>,
    ) -> Option<T> {
        let values: Vec<T> =
            self.0.values().filter_map(&value).collect::<BTreeSet<T>>().into_iter().collect();
        let is_met = |least: &T| {
            self.search(ends, None, |link| (value(link)? >= *least).then_some(1)).is_some()
        };
        values[..values.partition_point(is_met)].last().copied()
    }

    fn one_way(&self, query: &Query, mirrored: Option<&[Link]>) -> Result<Vec<Link>, Unmet> {
        let is_reverse = mirrored.is_some();
        let [near, far] = query.ends;
        let ends = if is_reverse { [far, near] } else { [near, far] };
        let need = query.needs[usize::from(is_reverse)];
        let mirrored: BTreeSet<Endpoint> =
            mirrored.into_iter().flatten().map(|link| link.to).collect();
        let is_open = |link: &Link| !query.barred.contains(&link.from);
        let fits = |link: &Link| {
            is_open(link)
                && query.lasts(link)
                && query.width(link, query.priority).covers(need.rate)
        };
        let weight = |link: &Link| {
            let is_shunned =
                query.shunned.0.contains(&link.from) || query.shunned.1.contains(&link.to.node);
            let displaces = !query.width(link, Priority::WEAKEST).covers(need.rate);
            let dislikes = 2 * u64::from(!query.credit.contains_key(&link.from))
                + u64::from(!mirrored.contains(&link.from));
            let shuns = u64::from(is_shunned) + u64::from(displaces);
            fits(link).then_some(shuns * AVOIDANCE_COST + u64::from(link.cost) * COST + dislikes)
        };
        self.search(ends, need.delay, weight).ok_or_else(|| {
            let fastest =
                self.search(ends, None, |link| fits(link).then_some(link.delay.as_micros() as u64));
            let widest = || {
                self.bottleneck(ends, |link| {
                    (is_open(link) && query.lasts(link)).then(|| query.width(link, query.priority))
                })
            };
            let longest = || {
                self.bottleneck(ends, |link| {
                    is_open(link).then_some(link.ends.unwrap_or(Time(u64::MAX)))
                })
            };
            (fastest.map(|path| Unmet::Delay(is_reverse, path.iter().map(|link| link.delay).sum())))
                .or_else(|| widest().map(|rate| Unmet::Bandwidth(is_reverse, rate)))
                .or_else(|| longest().map(|end| Unmet::Duration(is_reverse, end)))
                .unwrap_or(Unmet::Way(is_reverse))
        })
    }

    /// The path of least cost that meets `query`. Of equals, the reverse follows the forward
    /// direction's links, and then the faster and the lower ports are taken.
    pub fn path(&self, query: &Query) -> Result<Path, Unmet> {
        let forward = self.one_way(query, None)?;
        let reverse = self.one_way(query, Some(&forward))?;
        Ok([forward, reverse])
    }

    /// Two paths that share no link. The best first path may cut off every second one. Then one of
    /// its links is in no first path that would do, so each is barred in turn.
    pub fn disjoint_paths(&self, first: &Query, second: &Query) -> Result<[Path; 2], Unmet> {
        self.path(first)?;
        let mut waiting = VecDeque::from([first.barred.clone()]);
        let mut tried = BTreeSet::new();
        while tried.len() < MAX_TRIES
            && let Some(barred) = waiting.pop_front()
        {
            if !tried.insert(barred.clone()) {
                continue;
            }
            let Ok(path) = self.path(&Query { barred: barred.clone(), ..first.clone() }) else {
                continue;
            };
            let links = path.iter().flatten();
            match self.path(&second.apart_from(links.clone().map(|link| [link.from, link.to]))) {
                Ok(other) => return Ok([path, other]),
                Err(_) => {
                    let without = |ends: &[Endpoint]| barred.iter().chain(ends).copied().collect();
                    waiting.extend(links.clone().map(|link| without(&[link.from, link.to])));
                    waiting.extend(links.map(|link| without(&[link.from])));
                }
            }
        }
        Err(Unmet::Protection)
    }
}
