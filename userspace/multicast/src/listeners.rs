//! Who listens on each ground port, and the querier that asks.
//!
//! It keeps each host's own filter, so a leave takes effect at once. Hosts of the older versions
//! keep quiet when another has reported, so they count as one, and their leave waits for a query.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use orbway_link::earliest;
use orbway_wire::{Port, PortSet};

use crate::{
    Stream,
    gmp::{Body, Packet, Query, Record},
    is_routed,
    report::Listener,
};

/// The most pairs of a host and a group, and the most sources in one's filter.
const MAX_FILTERS: usize = 16_384;
const MAX_SOURCES: usize = 64;
/// How long hosts may take to answer a query that someone waits for.
const FAST_RESPONSE_TIME: Duration = Duration::from_secs(1);

struct Filter {
    excludes: bool,
    sources: BTreeSet<IpAddr>,
    expires: Instant,
}

/// One IP version on one port.
struct Querier {
    address: IpAddr,
    query_at: Instant,
    /// How many general queries it has sent. The first two come quickly.
    sent: u32,
    /// Until when a router with a lower address is the querier, and alone forwards.
    displaced_until: Option<Instant>,
}

type Host = (Port, Option<IpAddr>);

pub struct Listeners {
    interval: Duration,
    /// By port, and whether it is for IPv4.
    queriers: BTreeMap<(Port, bool), Querier>,
    groups: BTreeMap<IpAddr, BTreeMap<Host, Filter>>,
    filters: usize,
    /// The queries for one group that are to go out: when, and how many times more.
    checks: BTreeMap<(Port, IpAddr), (Instant, u8)>,
    /// No filter expires before this.
    sweep_at: Option<Instant>,
    /// How often a group has had its first listener.
    pub new_groups: u64,
}

impl Listeners {
    pub fn new(interval: Duration) -> Self {
        Self {
            interval,
            queriers: BTreeMap::new(),
            groups: BTreeMap::new(),
            filters: 0,
            checks: BTreeMap::new(),
            sweep_at: None,
            new_groups: 0,
        }
    }

    fn response(&self) -> Duration {
        Duration::from_secs(10).min(self.interval / 2)
    }

    pub fn set_port(&mut self, port: Port, addresses: &[IpAddr], now: Instant) {
        self.queriers.retain(|key, querier| key.0 != port || addresses.contains(&querier.address));
        for &address in addresses {
            self.queriers.entry((port, address.is_ipv4())).or_insert(Querier {
                address,
                query_at: now,
                sent: 0,
                displaced_until: None,
            });
        }
    }

    pub fn has_ports(&self) -> bool {
        !self.queriers.is_empty()
    }

    pub fn is_querier(&self, port: Port, group: IpAddr) -> bool {
        self.queriers.get(&(port, group.is_ipv4())).is_some_and(|own| own.displaced_until.is_none())
    }

    /// The ports that are to get `stream` from this gateway.
    pub fn ports(&self, Stream { group, sender }: Stream) -> PortSet {
        let filters = self.groups.get(&group).into_iter().flatten();
        let wanting =
            filters.filter(|(_, filter)| filter.sources.contains(&sender) != filter.excludes);
        wanting.map(|(&(port, _), _)| port).filter(|&port| self.is_querier(port, group)).collect()
    }

    /// Returns how many of its records found no room.
    pub fn receive(&mut self, port: Port, Packet { from, body }: &Packet, now: Instant) -> u64 {
        let plain = |kind, &group| vec![Record { kind, group, sources: Vec::new() }];
        let (host, records) = match body {
            Body::Query => {
                let until = now + 2 * self.interval + self.response() / 2;
                let own = self.queriers.get_mut(&(port, from.is_ipv4()));
                if let Some(own) = own.filter(|own| !from.is_unspecified() && *from < own.address) {
                    own.displaced_until = Some(until);
                }
                return 0;
            }
            Body::Joined(group) => (None, &plain(2, group)),
            Body::Left(group) => (None, &plain(3, group)),
            Body::Report(records) => (Some(*from).filter(|from| !from.is_unspecified()), records),
        };
        let routed = records.iter().filter(|record| is_routed(record.group));
        routed.map(|record| u64::from(!self.apply((port, host), record, now))).sum()
    }

    fn apply(
        &mut self,
        host: Host,
        &Record { kind, group, ref sources }: &Record,
        now: Instant,
    ) -> bool {
        let old = self.groups.get(&group).and_then(|hosts| hosts.get(&host));
        let had = old.map(|old| old.sources.clone()).unwrap_or_default();
        let given = sources.iter().copied().collect();
        let excluded = old.is_some_and(|old| old.excludes);
        let (excludes, sources) = match kind {
            1 | 3 => (false, given),
            2 | 4 => (true, given),
            5 | 6 if (kind == 5) != excluded => (excluded, &had | &given),
            5 | 6 => (excluded, &had - &given),
            _ => return true,
        };
        if sources.len() > MAX_SOURCES || (old.is_none() && self.filters >= MAX_FILTERS) {
            return false;
        }
        // A host whose report was missed must have its chance to speak.
        if old.is_some() && matches!(kind, 3 | 6) {
            self.checks.entry((host.0, group)).or_insert((now, 2));
        }
        let is_leave = !excludes && sources.is_empty();
        let filter = match old {
            None if is_leave => return true,
            Some(old) if is_leave && host.1.is_none() => Filter {
                excludes: old.excludes,
                sources: had,
                expires: old.expires.min(now + 2 * FAST_RESPONSE_TIME),
            },
            _ => Filter {
                excludes,
                sources,
                expires: if is_leave { now } else { now + 2 * self.interval + self.response() },
            },
        };
        self.sweep_at = earliest([self.sweep_at, Some(filter.expires)]);
        self.new_groups += u64::from(!self.groups.contains_key(&group));
        self.filters +=
            usize::from(self.groups.entry(group).or_default().insert(host, filter).is_none());
        true
    }

    /// Forgets the hosts that are silent, and returns the queries that are due.
    pub fn poll(&mut self, now: Instant) -> Vec<(Port, Query)> {
        if self.sweep_at.is_some_and(|time| time <= now) {
            self.groups.retain(|_, hosts| {
                hosts.retain(|_, filter| filter.expires > now);
                !hosts.is_empty()
            });
            let filters = self.groups.values().flat_map(BTreeMap::values);
            self.filters = filters.clone().count();
            self.sweep_at = filters.map(|filter| filter.expires).min();
        }
        let mut queries = Vec::new();
        let interval = self.interval;
        let usual = self.response();
        for (&(port, _), own) in &mut self.queriers {
            own.displaced_until.take_if(|time| *time <= now);
            if own.displaced_until.is_none() && own.query_at <= now {
                let response = if own.sent == 0 { FAST_RESPONSE_TIME } else { usual };
                queries.push((port, Query { from: own.address, group: None, response, interval }));
                own.sent = own.sent.saturating_add(1);
                own.query_at = now + if own.sent == 1 { interval / 4 } else { interval };
            }
        }
        self.checks.retain(|&(port, group), (time, left)| {
            if *time <= now {
                let own = self
                    .queriers
                    .get(&(port, group.is_ipv4()))
                    .filter(|own| own.displaced_until.is_none());
                queries.extend(own.map(|own| {
                    (
                        port,
                        Query {
                            from: own.address,
                            group: Some(group),
                            response: FAST_RESPONSE_TIME,
                            interval,
                        },
                    )
                }));
                *time = now + FAST_RESPONSE_TIME;
                *left -= 1;
            }
            *left > 0
        });
        queries
    }

    pub fn deadline(&self) -> Option<Instant> {
        let queries = self.queriers.values().map(|own| own.displaced_until.unwrap_or(own.query_at));
        queries.chain(self.checks.values().map(|&(time, _)| time)).chain(self.sweep_at).min()
    }

    pub fn list(&self) -> Vec<Listener> {
        let all = self
            .groups
            .iter()
            .flat_map(|(&group, hosts)| hosts.iter().map(move |host| (group, host)));
        all.map(|(group, (&(port, host), filter))| Listener {
            port,
            group,
            host,
            excludes: filter.excludes,
            sources: filter.sources.iter().copied().collect(),
        })
        .collect()
    }
}
