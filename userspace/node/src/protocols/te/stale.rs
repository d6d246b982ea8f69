//! Stale routes, which outlast their adjacencies for a while.
//!
//! XDP forwards while a daemon restarts, but OSPF takes that node for lost until the adjacencies
//! are back. So a route that has no successor is kept for [`STALE_TIME`].

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

/// Longer than a restarted daemon needs to reach Full on its satellite ports.
const STALE_TIME: Duration = Duration::from_secs(10);

/// A table in which a stale entry has the time when it is to go.
pub struct WithStale<K, V>(BTreeMap<K, (V, Option<Instant>)>);

impl<K: Ord + Copy, V: Copy> WithStale<K, V> {
    /// One with what an earlier daemon had.
    pub fn inherited(entries: impl IntoIterator<Item = (K, V)>, now: Instant) -> Self {
        Self(
            entries
                .into_iter()
                .map(|(key, value)| (key, (value, Some(now + STALE_TIME))))
                .collect(),
        )
    }

    /// Takes `current`. Of the rest it keeps, for a while, those that `may_return`.
    pub fn renew(
        &mut self,
        current: impl IntoIterator<Item = (K, V)>,
        may_return: impl Fn(V) -> bool,
        now: Instant,
    ) {
        self.0.retain(|_, (value, until)| {
            if until.is_none() && may_return(*value) {
                *until = Some(now + STALE_TIME);
            }
            until.is_some_and(|until| now < until)
        });
        self.0.extend(current.into_iter().map(|(key, value)| (key, (value, None))));
    }

    pub fn iter(&self) -> impl Iterator<Item = (K, V)> {
        self.0.iter().map(|(&key, &(value, _))| (key, value))
    }

    pub fn to_map(&self) -> BTreeMap<K, V> {
        self.iter().collect()
    }

    /// When the next of the stale ones is to go.
    pub fn deadline(&self) -> Option<Instant> {
        self.0.values().filter_map(|&(_, until)| until).min()
    }
}
