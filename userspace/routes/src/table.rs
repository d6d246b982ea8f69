//! A map from prefixes of both families.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use orbway_wire::ip::Family;
use prefix_trie::PrefixMap;

use crate::Prefix;

/// A value for each of many prefixes. Iteration is in the order of [`Prefix`], so a prefix comes
/// straight before those inside it.
#[derive(Clone, Debug)]
pub struct PrefixTable<T> {
    v4: PrefixMap<Ipv4Net, T>,
    v6: PrefixMap<Ipv6Net, T>,
}

impl<T> Default for PrefixTable<T> {
    fn default() -> Self {
        Self { v4: PrefixMap::new(), v6: PrefixMap::new() }
    }
}

fn entry<N: Into<IpNet>, T>((net, value): (N, T)) -> (Prefix, T) {
    (Prefix::covering(net.into()), value)
}

impl<T> PrefixTable<T> {
    /// How many prefixes of `family` there are.
    pub fn count(&self, family: Family) -> usize {
        match family {
            Family::V4 => self.v4.len(),
            Family::V6 => self.v6.len(),
        }
    }

    /// The value of exactly `prefix`.
    pub fn get(&self, prefix: Prefix) -> Option<&T> {
        match prefix.net() {
            IpNet::V4(net) => self.v4.get(&net),
            IpNet::V6(net) => self.v6.get(&net),
        }
    }

    /// The same, to be changed.
    pub fn get_mut(&mut self, prefix: Prefix) -> Option<&mut T> {
        match prefix.net() {
            IpNet::V4(net) => self.v4.get_mut(&net),
            IpNet::V6(net) => self.v6.get_mut(&net),
        }
    }

    /// The value of `prefix`, which is the default if it had none.
    pub fn get_or_default(&mut self, prefix: Prefix) -> &mut T
    where
        T: Default,
    {
        match prefix.net() {
            IpNet::V4(net) => self.v4.entry(net).or_default(),
            IpNet::V6(net) => self.v6.entry(net).or_default(),
        }
    }

    /// Gives `prefix` a value, or with `None` removes it. Returns the value that it had.
    pub fn set(&mut self, prefix: Prefix, value: Option<T>) -> Option<T> {
        match (prefix.net(), value) {
            (IpNet::V4(net), Some(value)) => self.v4.insert(net, value),
            (IpNet::V6(net), Some(value)) => self.v6.insert(net, value),
            (IpNet::V4(net), None) => self.v4.remove(&net),
            (IpNet::V6(net), None) => self.v6.remove(&net),
        }
    }

    /// The longest prefix that holds all of `prefix`.
    pub fn longest_match(&self, prefix: Prefix) -> Option<(Prefix, &T)> {
        match prefix.net() {
            IpNet::V4(net) => self.v4.get_lpm(&net).map(entry),
            IpNet::V6(net) => self.v6.get_lpm(&net).map(entry),
        }
    }

    /// Every prefix that holds `address`, from the shortest.
    pub fn covering(&self, address: IpAddr) -> Vec<(Prefix, &T)> {
        match address {
            IpAddr::V4(v4) => self.v4.cover(&v4.into()).map(entry).collect(),
            IpAddr::V6(v6) => self.v6.cover(&v6.into()).map(entry).collect(),
        }
    }

    /// `prefix` and every prefix inside it.
    pub fn within(&self, prefix: Prefix) -> Box<dyn Iterator<Item = (Prefix, &T)> + '_> {
        match prefix.net() {
            IpNet::V4(net) => Box::new(self.v4.children(&net).map(entry)),
            IpNet::V6(net) => Box::new(self.v6.children(&net).map(entry)),
        }
    }

    /// The prefixes that follow `last`, or with `None` all. A long walk can so be taken in steps.
    pub fn after(&self, last: Option<Prefix>) -> Box<dyn Iterator<Item = (Prefix, &T)> + '_> {
        match last.map(Prefix::net) {
            None => Box::new(self.iter()),
            Some(IpNet::V4(net)) => {
                Box::new(self.v4.iter_from(&net, false).map(entry).chain(self.v6.iter().map(entry)))
            }
            Some(IpNet::V6(net)) => Box::new(self.v6.iter_from(&net, false).map(entry)),
        }
    }

    /// Every prefix.
    pub fn iter(&self) -> impl Iterator<Item = (Prefix, &T)> {
        self.v4.iter().map(entry).chain(self.v6.iter().map(entry))
    }
}
