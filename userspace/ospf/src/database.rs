//! The link state database, and its ageing.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use orbway_link::earliest;

use crate::lsa::{Contents, Header, Key, Kind, Lsa, MAX_AGE, RouterId};

const MAX_LSAS: usize = 200_000;
const MAX_OCTETS: usize = 32 << 20;

pub struct Stored {
    /// With the age that it had then.
    pub lsa: Lsa,
    pub installed: Instant,
    /// When it was last sent to a neighbour that had an older one.
    pub returned: Option<Instant>,
}

impl Stored {
    pub fn header(&self, now: Instant) -> Header {
        let age = u64::from(self.lsa.header.age) + (now - self.installed).as_secs();
        Header { age: age.min(MAX_AGE.into()) as u16, ..self.lsa.header }
    }

    /// As it is to be sent, a second older for the way.
    pub fn copy(&self, now: Instant) -> Lsa {
        let header = self.header(now);
        Lsa {
            header: Header { age: MAX_AGE.min(header.age + 1), ..header },
            body: self.lsa.body.clone(),
        }
    }

    fn expiry(&self) -> Option<Instant> {
        let left = MAX_AGE - self.lsa.header.age;
        (left > 0).then(|| self.installed + Duration::from_secs(left.into()))
    }
}

#[derive(Default)]
pub struct Database {
    pub lsas: BTreeMap<Key, Stored>,
    /// Those that have reached MaxAge, and wait for their acknowledgements.
    pub flushing: BTreeSet<Key>,
    /// None expires before this.
    pub next_expiry: Option<Instant>,
    octets: usize,
}

impl Database {
    pub fn has_room(&self, lsa: &Lsa) -> bool {
        let is_counted = self.lsas.len() < MAX_LSAS || self.lsas.contains_key(&lsa.header.key);
        lsa.header.age == MAX_AGE
            && self
                .lsas
                .get(&lsa.header.key)
                .is_some_and(|old| old.lsa.body.len() >= lsa.body.len())
            || is_counted && self.octets + lsa.body.len() <= MAX_OCTETS
    }

    /// True if that changes what the LSA says.
    pub fn install(&mut self, lsa: Lsa, now: Instant) -> bool {
        let key = lsa.header.key;
        let is_dead = lsa.header.age == MAX_AGE;
        let old = self.remove(key).filter(|old| old.header.age < MAX_AGE);
        let is_news = old.as_ref().map(|old| &old.body) != (!is_dead).then_some(&lsa.body);
        let stored = Stored { lsa, installed: now, returned: None };
        self.flushing.extend(is_dead.then_some(key));
        self.next_expiry = earliest([self.next_expiry, stored.expiry()]);
        self.octets += stored.lsa.body.len();
        self.lsas.insert(key, stored);
        is_news
    }

    pub fn remove(&mut self, key: Key) -> Option<Lsa> {
        self.flushing.remove(&key);
        self.lsas.remove(&key).map(|old| old.lsa).inspect(|old| self.octets -= old.body.len())
    }

    /// Those that have just reached MaxAge.
    pub fn expired(&mut self, now: Instant) -> Vec<Lsa> {
        if self.next_expiry.is_none_or(|time| time > now) {
            return Vec::new();
        }
        let expiries = self.lsas.values().filter_map(Stored::expiry);
        self.next_expiry = expiries.filter(|&time| time > now).min();
        let due =
            self.lsas.values().filter(|stored| stored.expiry().is_some_and(|time| time <= now));
        due.map(|stored| stored.copy(now)).collect()
    }

    /// What the live and well-formed LSAs of one kind say.
    pub fn contents(&self, kind: Kind) -> impl Iterator<Item = (Key, Contents)> {
        let first =
            Key { kind, id: Ipv4Addr::UNSPECIFIED, router: RouterId(Ipv4Addr::UNSPECIFIED) };
        let all = self.lsas.range(first..).take_while(move |(key, _)| key.kind == kind);
        all.filter(|(_, stored)| stored.lsa.header.age < MAX_AGE)
            .filter_map(|(&key, stored)| Some((key, stored.lsa.contents().ok()?)))
    }
}
