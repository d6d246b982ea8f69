//! A router's own LSAs: RFC 2328, sections 12.4 and 13.4.
//!
//! Every node has the link plan, so a planned link is advertised only where it departs from that.

use std::{
    collections::BTreeMap,
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use ipnet::{IpNet, Ipv4Net};
use orbway_link::{
    earliest,
    units::{Endpoint, Rate, node_address},
};
use orbway_wire::Port;

use crate::{
    Ospf, State,
    interface::{Duty, Interface},
    lsa::{FIRST_SEQUENCE, Header, Key, Kind, Lsa, MAX_AGE, RouterLink},
    te::{Health, Te, TeLink},
};

/// The RFC has 1800 s. Under a link plan, refreshes are nearly all that is flooded.
const REFRESH: Duration = Duration::from_secs(3000);
/// Changes that come within this go out together.
const ORIGINATION_DELAY: Duration = Duration::from_millis(5);
/// An LSA changes at most this often, after a burst of [`BURST`].
const ORIGINATION_INTERVAL: Duration = Duration::from_millis(500);
const BURST: u32 = 8;
/// The metric of what `announce` lists, which is of type 2.
const ANNOUNCED_METRIC: u32 = 1 << 31 | 20;
const NETWORKS_INSTANCE: u8 = Port::COUNT as u8;

/// What is kept of an LSA that this router has made.
pub struct Own {
    sequence: i32,
    /// When it could change again, had it no burst.
    paced_until: Instant,
    /// Whether the database has an instance from an earlier daemon.
    is_superseded: bool,
}

impl Ospf {
    /// Has the LSAs looked over soon.
    pub(crate) fn review_soon(&mut self, now: Instant) {
        self.generation += 1;
        self.review_at = earliest([self.review_at, Some(now + ORIGINATION_DELAY)]);
    }

    /// Takes note that an LSA in this router's name has arrived.
    pub(crate) fn reclaim(&mut self, key: Key, now: Instant) {
        let sequence =
            self.database.lsas.get(&key).map_or(FIRST_SEQUENCE, |each| each.lsa.header.sequence);
        let own =
            self.own.entry(key).or_insert(Own { sequence, paced_until: now, is_superseded: true });
        own.sequence = sequence.max(own.sequence);
        own.is_superseded = true;
        self.review_soon(now);
    }

    /// What is to be said of a satellite port, if anything.
    pub(crate) fn te_link(&self, port: Port, interface: &Interface) -> Option<TeLink> {
        let settings = &interface.settings;
        let attributes = interface.attributes;
        let health = match interface.state() {
            State::UniDirectionSend => Health::OneWay,
            State::Full => Health::Up,
            _ => Health::Failed,
        };
        let bandwidth = |capacity: Rate| (capacity, attributes.held.map(|held| capacity - held));
        let link = TeLink {
            local: Some(Endpoint { node: self.node, port }.address()),
            metric: settings.cost,
            priority: settings.priority,
            ..TeLink::default()
        };
        if !settings.is_satellite {
            return None;
        } else if interface.duty == Duty::Free {
            if health == Health::Failed {
                return None;
            }
            let neighbor = interface.neighbor.as_ref()?;
            return Some(TeLink {
                neighbor: Some(neighbor.id.0),
                remote: Some(neighbor.address),
                bandwidth: attributes.capacity.map(bandwidth),
                delay_us: attributes.delay.as_micros() as u32,
                health,
                ..link
            });
        }
        let contact =
            if let Duty::Linked(contact, _) = interface.duty { Some(contact) } else { None };
        let health = match health {
            _ if interface.has_failed => Health::Failed,
            Health::OneWay if contact.is_some_and(|contact| !contact.is_one_way) => Health::OneWay,
            _ => Health::Up,
        };
        let is_held = attributes.held.iter().any(|&held| held > Rate::ZERO);
        let is_usual = (health, settings.cost, settings.priority) == (Health::Up, 1, port.number());
        let contact = if is_held { contact } else { None };
        (is_held || !is_usual).then(|| TeLink {
            bandwidth: if is_held { self.capacity(port).map(bandwidth) } else { None },
            delay_us: contact.map_or(0, |contact| contact.delay.as_micros() as u32),
            ends: contact.and_then(|contact| contact.end),
            health,
            ..link
        })
    }

    /// The body of every LSA that this router should have.
    fn wanted(&self) -> BTreeMap<Key, Vec<u8>> {
        let key = |kind, id| Key { kind, id, router: self.id };
        let te = |instance: u8, te: Te| {
            (key(Kind::AREA_OPAQUE, Ipv4Addr::new(Te::OPAQUE_TYPE, 0, 0, instance)), te.body())
        };
        let stub = |network: Ipv4Net, cost| RouterLink {
            id: network.network(),
            data: network.netmask(),
            kind: RouterLink::STUB,
            cost,
        };
        let mut wanted = BTreeMap::new();
        let mut links = Vec::new();
        let mut ipv6 = Vec::new();
        for (&port, interface) in &self.interfaces {
            let is_advertised = interface.state() == State::Full && interface.duty == Duty::Free;
            let advertised = if is_advertised { interface.neighbor.as_ref() } else { None };
            links.extend(advertised.map(|neighbor| RouterLink {
                id: neighbor.id.0,
                data: interface.network.addr(),
                kind: RouterLink::POINT_TO_POINT,
                cost: interface.settings.cost,
            }));
            wanted.extend(
                self.te_link(port, interface).map(|link| te(port.number(), Te::Link(link.into()))),
            );
        }
        for prefix in &self.networks {
            match prefix.net() {
                IpNet::V4(network) => {
                    let interface =
                        self.interfaces.values().find(|each| each.network.trunc() == network);
                    links.push(stub(network, interface.map_or(1, |each| each.settings.cost)));
                }
                IpNet::V6(network) => ipv6.push(network),
            }
        }
        for prefix in &self.announced {
            if let IpNet::V4(network) = prefix.net() {
                let words =
                    [network.netmask().into(), ANNOUNCED_METRIC, 0, 0].map(u32::to_be_bytes);
                wanted.insert(key(Kind::EXTERNAL, network.addr()), words.as_flattened().into());
            }
        }
        let flags = if self.announced.is_empty() { 0 } else { RouterLink::BOUNDARY };
        wanted.insert(key(Kind::ROUTER, self.id.0), RouterLink::body(flags, &links));
        // A router id that is made from the node's id tells the address.
        let address = node_address(self.node);
        wanted.extend((address != self.id.0).then(|| te(0, Te::Address(address))));
        wanted.extend((!ipv6.is_empty()).then(|| te(NETWORKS_INSTANCE, Te::Networks(ipv6))));
        wanted
    }

    /// Whether the database has this router's LSAs as they should be.
    pub(crate) fn has_advertised_all(&self) -> bool {
        let stored =
            self.own.keys().filter_map(|key| Some((key, &self.database.lsas.get(key)?.lsa)));
        let live = stored
            .filter(|(_, lsa)| lsa.header.age < MAX_AGE)
            .map(|(&key, lsa)| (key, lsa.body.to_vec()));
        live.eq(self.wanted()) && !self.own.values().any(|own| own.is_superseded)
    }

    /// Makes, refreshes and flushes what is due.
    pub(crate) fn originate(&mut self, now: Instant) {
        if self.review_at.take_if(|time| *time <= now).is_none() {
            return;
        } else if now < self.quiet_until {
            self.review_at = Some(self.quiet_until);
            return;
        }
        let mut wanted = self.wanted();
        for &key in wanted.keys() {
            self.own.entry(key).or_insert(Own {
                sequence: i32::MIN,
                paced_until: now,
                is_superseded: false,
            });
        }
        for key in self.own.keys().copied().collect::<Vec<_>>() {
            let next = self.renew(key, wanted.remove(&key), now);
            self.review_at = earliest([self.review_at, next]);
        }
    }

    /// Returns when to look at this LSA again.
    fn renew(&mut self, key: Key, body: Option<Vec<u8>>, now: Instant) -> Option<Instant> {
        let own = self.own.get_mut(&key)?;
        let stored = self.database.lsas.get(&key);
        let live = stored.filter(|stored| stored.lsa.header.age < MAX_AGE);
        let refresh_at = live.map(|stored| stored.installed + REFRESH);
        let is_same = live.map(|stored| &*stored.lsa.body) == body.as_deref();
        if is_same && (body.is_none() || (!own.is_superseded && refresh_at > Some(now))) {
            own.is_superseded = false;
            if stored.is_none() && own.paced_until <= now {
                self.own.remove(&key);
            }
            return refresh_at;
        } else if own.paced_until > now + ORIGINATION_INTERVAL * BURST {
            return Some(own.paced_until - ORIGINATION_INTERVAL * BURST);
        }
        own.paced_until = own.paced_until.max(now) + ORIGINATION_INTERVAL;
        own.is_superseded = false;
        let lsa = match (body, live) {
            // The last number can be followed only once its instance has gone everywhere.
            (Some(body), _) if own.sequence < i32::MAX || stored.is_none() => {
                own.sequence = own.sequence.checked_add(1).unwrap_or(FIRST_SEQUENCE);
                Lsa::new(key, own.sequence, &body)
            }
            (_, Some(stored)) => Lsa {
                header: Header { age: MAX_AGE, ..stored.lsa.header },
                body: stored.lsa.body.clone(),
            },
            (_, None) => return Some(now + ORIGINATION_INTERVAL),
        };
        let next = now + if lsa.header.age == MAX_AGE { ORIGINATION_INTERVAL } else { REFRESH };
        self.counters.lsas_originated += 1;
        self.flood(lsa, None, now);
        Some(next)
    }
}
