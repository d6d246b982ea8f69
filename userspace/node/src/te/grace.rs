//! Ways that outlast their adjacencies for a while.
//!
//! XDP forwards while a daemon restarts, but OSPF takes that node for lost until the adjacencies
//! are back. So a way or a route that has no successor is kept for [`GRACE`].

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

/// Longer than a restarted daemon needs to reach Full on its satellite ports.
const GRACE: Duration = Duration::from_secs(10);

pub struct Graced<K, V>(BTreeMap<K, (V, Option<Instant>)>);

impl<K: Ord + Copy, V: Copy> Graced<K, V> {
    /// One with what an earlier daemon had.
    pub fn inherited(entries: impl IntoIterator<Item = (K, V)>, now: Instant) -> Self {
        Self(entries.into_iter().map(|(key, value)| (key, (value, Some(now + GRACE)))).collect())
    }

    /// Takes `current`. Of the rest it keeps, for a while, those that `may_return`.
    pub fn renew(
        &mut self,
        current: impl IntoIterator<Item = (K, V)>,
        may_return: impl Fn(V) -> bool,
        now: Instant,
    ) {
        self.0.retain(|_, (value, until)| {
            (until.is_some() || may_return(*value)) && *until.get_or_insert(now + GRACE) > now
        });
        self.0.extend(current.into_iter().map(|(key, value)| (key, (value, None))));
    }

    pub fn get(&self, key: K) -> Option<V> {
        self.0.get(&key).map(|&(value, _)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (K, V)> {
        self.0.iter().map(|(&key, &(value, _))| (key, value))
    }

    /// When the next of the kept ones is to go.
    pub fn deadline(&self) -> Option<Instant> {
        self.0.values().filter_map(|&(_, until)| until).min()
    }
}
