//! A speaker as its driver sees it.

use std::{
    cell::Cell,
    collections::{BTreeMap, HashMap, VecDeque},
    net::{IpAddr, SocketAddr},
    rc::Rc,
    time::{Duration, Instant},
};

use orbway_routes::{Prefix, PrefixTable, Target};
use orbway_wire::NodeId;

use crate::{
    Config, ConnectionId, ProbeId, Reach,
    config::{Membership, Neighbor},
    packet::{Attributes, FAMILIES, Message, Notification, Open},
    policy::Filter,
    rib::{self, DEFAULT_PREFERENCE, Kind, NextHop, Paths, PeerId, Route, Source},
    satellite::Satellite,
    session::Peer,
    tasks::{Sweeps, Task},
};

/// Finds how an address is reached by routes that are not BGP's.
pub type Resolver<'a> = &'a dyn Fn(IpAddr) -> Option<Reach>;

/// A connection to make.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dial {
    /// To where.
    pub remote: SocketAddr,
    /// From where, if that matters.
    pub local: Option<IpAddr>,
    /// The TCP MD5 key.
    pub password: Option<String>,
    /// Whether its packets are to have a TTL of 1.
    pub is_one_hop: bool,
}

/// Something for the driver to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// Make a connection, then call [`Speaker::connected`] or [`Speaker::closed`].
    Dial(ConnectionId, Dial),
    /// Send these last bytes if that can be done at once, and close the connection.
    Close(ConnectionId, Vec<u8>),
    /// Expect this TCP MD5 key from an address, or with `None` no longer.
    Password(IpAddr, Option<String>),
    /// Ping an address, then call [`Speaker::handle_echo`].
    Probe(ProbeId, IpAddr),
    /// Send this to a register.
    Tell(NodeId, Vec<u8>),
    /// All routes have come back after a restart. Those from before it can go.
    Restarted,
}

/// A route for the FIB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Forwarding {
    /// Where it leads.
    pub target: Target,
    /// Whether BGP-S made it.
    pub is_bgp_s: bool,
}

/// One BGP speaker, which may be its AS's peer gateway too.
pub struct Speaker {
    pub(crate) config: Config,
    /// Whether this node can send into the satellite network.
    pub(crate) has_uplink: bool,
    pub(crate) peers: BTreeMap<PeerId, Peer>,
    pub(crate) table: PrefixTable<Paths>,
    pub(crate) next_hops: HashMap<IpAddr, Rc<NextHop>>,
    pub(crate) satellite: Option<Satellite>,
    /// The prefixes whose forwarding may have changed.
    pub(crate) changed: VecDeque<Prefix>,
    pub(crate) sweeps: Sweeps,
    pub(crate) events: VecDeque<Event>,
    /// After a restart nothing is installed or advertised until the peers have sent all, or this time.
    pub(crate) deferred_until: Option<Instant>,
    pub(crate) serial: u32,
    pub(crate) random: fastrand::Rng,
}

/// The peers that paths of our own are filed under.
pub(crate) const NETWORKS: PeerId = PeerId(u32::MAX);
pub(crate) const TUNNELS: PeerId = PeerId(u32::MAX - 1);
pub(crate) const PINS: PeerId = PeerId(u32::MAX - 2);

impl Speaker {
    /// A speaker with no routes. `epoch` is the wall clock in microseconds. `has_restarted` says
    /// that an earlier one's routes are still forwarding.
    pub fn new(
        config: Config,
        membership: &Membership,
        has_uplink: bool,
        has_restarted: bool,
        epoch: u64,
        now: Instant,
    ) -> Self {
        let satellite = config.satellite.as_ref().zip(membership.node);
        let mut speaker = Self {
            satellite: satellite.map(|(settings, node)| {
                Satellite::new(settings, (node, config.asn), membership, epoch, now)
            }),
            config: Config { networks: Vec::new(), ..config.clone() },
            random: fastrand::Rng::with_seed(epoch ^ u64::from(config.id().to_bits())),
            deferred_until: None,
            serial: 0,
            has_uplink,
            peers: Default::default(),
            table: Default::default(),
            next_hops: Default::default(),
            changed: Default::default(),
            sweeps: Default::default(),
            events: Default::default(),
        };
        speaker.deferred_until = has_restarted.then(|| now + speaker.restart_time() / 2);
        speaker.apply(config, now);
        speaker
    }

    pub(crate) fn restart_time(&self) -> Duration {
        Duration::from_secs(self.config.restart_time_s.unwrap_or(120).into())
    }

    /// Takes a new configuration. Only the sessions whose own settings changed are reset.
    pub fn reconfigure(&mut self, config: Config, now: Instant) -> Result<(), String> {
        let fixed = |config: &Config| {
            let satellite = config
                .satellite
                .clone()
                .map(|each| (each.address, each.registers, each.key, each.key_file));
            (config.asn, config.router_id, config.port, satellite)
        };
        if fixed(&config) != fixed(&self.config) {
            return Err("`asn`, `router_id`, `port` and the address, registers and key of [bgp.satellite] change only with a restart".into());
        }
        self.apply(config, now);
        Ok(())
    }

    fn apply(&mut self, config: Config, now: Instant) {
        let old = std::mem::replace(&mut self.config, config.clone());
        for &prefix in old.networks.iter().filter(|prefix| !config.networks.contains(prefix)) {
            self.set_path(NETWORKS, prefix.into(), None, now);
        }
        let network = self.local_route(Kind::Network, Target::Local);
        for &prefix in config.networks.iter().filter(|prefix| !old.networks.contains(prefix)) {
            self.set_path(NETWORKS, prefix.into(), Some(Rc::clone(&network)), now);
        }
        for (satellite, settings) in self.satellite.iter_mut().zip(&config.satellite) {
            satellite.settings = settings.clone();
        }
        let is_stricter =
            (old.accept_bogons, old.cluster_id) != (config.accept_bogons, config.cluster_id);
        for id in self.peers.keys().copied().collect::<Vec<_>>() {
            let peer = &self.peers[&id];
            let new = match peer.node {
                Some(_) => self.satellite_neighbor(peer.config.address, peer.config.asn),
                None => config
                    .neighbor
                    .iter()
                    .find(|neighbor| neighbor.address == peer.config.address)
                    .cloned(),
            };
            match new {
                Some(new) if new.has_session_of(&peer.config) => {
                    self.set_policy(id, new, is_stricter, now)
                }
                Some(_) => self.remove_peer(id, &Notification::RECONFIGURED, now),
                None => self.remove_peer(id, &Notification::DECONFIGURED, now),
            }
        }
        for neighbor in config.neighbor {
            if self.find(neighbor.address).is_none() {
                let kind = if neighbor.asn == config.asn { Kind::Internal } else { Kind::External };
                self.add_peer(neighbor, kind, now);
            }
        }
        if old.satellite != config.satellite {
            self.start_sweep([Task::ReselectSatellite], now);
        }
    }

    /// A path of our own that leads to `target`.
    pub(crate) fn local_route(&self, kind: Kind, target: Target) -> Rc<Route> {
        let next_hop = NextHop {
            address: self.config.id().into(),
            reach: Cell::new(Some(Reach { target, cost: 0 })),
        };
        self.own_route(kind, next_hop.into(), Attributes::default())
    }

    pub(crate) fn own_route(
        &self,
        kind: Kind,
        next_hop: Rc<NextHop>,
        received: Attributes,
    ) -> Rc<Route> {
        let peer = match kind {
            Kind::Network => NETWORKS,
            Kind::Tunnel => TUNNELS,
            _ => PINS,
        };
        let id = self.config.id();
        Rc::new(Route {
            source: Source::new(peer, kind, id.into(), self.config.asn, id),
            next_hop,
            received,
            changed: None,
            preference: Some(DEFAULT_PREFERENCE),
            class: None,
        })
    }

    /// Whether `address` is a peer's.
    pub fn knows(&self, address: IpAddr) -> bool {
        self.find(address).is_some()
    }

    pub(crate) fn find(&self, address: IpAddr) -> Option<PeerId> {
        self.peers.iter().find(|(_, peer)| peer.config.address == address).map(|(&id, _)| id)
    }

    pub(crate) fn add_peer(&mut self, neighbor: Neighbor, kind: Kind, now: Instant) {
        self.serial = self.serial.wrapping_add(1);
        let id = PeerId(self.serial);
        self.events.extend(
            neighbor
                .password
                .clone()
                .map(|password| Event::Password(neighbor.address, Some(password))),
        );
        self.peers.insert(id, Peer::new(id, neighbor.clone(), kind, now));
        self.set_policy(id, neighbor, false, now);
    }

    pub(crate) fn remove_peer(&mut self, id: PeerId, notification: &Notification, now: Instant) {
        self.reset(id, notification, now);
        let Some(Peer { config, node, .. }) = self.peers.remove(&id) else { return };
        self.events.extend(config.password.map(|_| Event::Password(config.address, None)));
        if node.is_some() {
            self.set_path(TUNNELS, Prefix::from(config.address).into(), None, now);
        }
    }

    fn set_policy(&mut self, id: PeerId, neighbor: Neighbor, must_import: bool, now: Instant) {
        let config = &self.config;
        let filter = |common, own| {
            Filter::new(
                config,
                [common, own].into_iter().skip(usize::from(neighbor.asn == config.asn)),
            )
        };
        let import = filter(&config.import, &neighbor.import);
        let export = filter(&config.export, &neighbor.export);
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let must_import =
            must_import || import != peer.import || neighbor.relation != peer.config.relation;
        peer.exports_nothing = export.rejects_all();
        peer.import = import;
        peer.export = export;
        peer.config = neighbor;
        if must_import {
            self.start_sweep([Task::Import(id)], now);
        }
        // What comes out the same is not sent again.
        self.start_sweep([Task::Export(id)], now);
    }

    /// Looks every next hop up again. Call it when routes that are not BGP's have changed.
    pub fn refresh_next_hops(&mut self, resolver: Resolver<'_>, now: Instant) {
        self.next_hops.retain(|_, next_hop| Rc::strong_count(next_hop) > 1);
        let mut moved = Vec::new();
        for (&address, next_hop) in &self.next_hops {
            let reach = resolver(address);
            if next_hop.reach.replace(reach) != reach {
                moved.push(Task::Reselect(address));
            }
        }
        self.start_sweep(moved, now);
    }

    /// Ends the session with a neighbour, or with `soft` asks it to send its routes again.
    pub fn clear(&mut self, address: IpAddr, soft: bool, now: Instant) -> Result<(), String> {
        let id = self.find(address).ok_or(format!("{address} is no neighbor"))?;
        if !soft {
            self.reset(id, &Notification::RESET, now);
            self.peers.entry(id).and_modify(|peer| {
                (peer.idle_until, peer.dial_at) = (now, now + Duration::from_secs(1))
            });
            return Ok(());
        }
        let session = self
            .peers
            .get_mut(&id)
            .and_then(Peer::session_mut)
            .filter(|session| session.open.as_ref().is_some_and(|open| open.refreshes));
        let session =
            session.ok_or(format!("{address} has no session that takes a route refresh"))?;
        for family in FAMILIES {
            if session.families[family as usize] {
                session.send(&Message::RouteRefresh(Some(family)));
            }
        }
        Ok(())
    }

    /// Ends every session in good order, so that the peers drop our routes at once.
    pub fn shut_down(&mut self, now: Instant) {
        self.leave(now);
        for id in self.peers.keys().copied().collect::<Vec<_>>() {
            self.remove_peer(id, &Notification::SHUTDOWN, now);
        }
    }

    /// When [`Self::handle_timeout`] has something to do.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let satellite = self.satellite.as_ref().and_then(Satellite::deadline);
        let own = [self.deferred_until, satellite, self.sweeps.deadline()];
        self.peers.values().map(Peer::deadline).chain(own).flatten().min()
    }

    /// Does what is due. Call it after any input too.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.continue_sweep(now);
        let due =
            self.peers.iter().filter(|(_, peer)| peer.deadline().is_some_and(|time| time <= now));
        for id in due.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.run_peer_timers(id, now);
        }
        self.run_satellite_timers(now);
        // RFC 4724, 4.1: a peer that has restarted too is not waited for.
        let has_sent_all = |peer: &Peer| {
            peer.session().is_some_and(|session| {
                peer.is_loading == [false; 2]
                    || session.open.as_ref().is_some_and(Open::has_restarted)
            })
        };
        let is_complete = || {
            self.peers.values().all(has_sent_all)
                && self.satellite.as_ref().is_none_or(Satellite::is_settled)
        };
        if self.deferred_until.is_some_and(|time| time <= now || is_complete()) {
            self.deferred_until = None;
            self.events.push_back(Event::Restarted);
        }
    }

    /// The next thing for the driver to do.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// How many prefixes wait in [`Self::poll_route`].
    pub fn changed_routes(&self) -> usize {
        self.changed.len()
    }

    /// The next prefix whose forwarding may have changed, and what that is now.
    pub fn poll_route(&mut self) -> Option<(Prefix, Option<Forwarding>)> {
        let prefix = self.changed.pop_front()?;
        if self.changed.is_empty() {
            // A full table's worth of room is not kept.
            self.changed.shrink_to(1024);
        }
        Some((prefix, self.table.get(prefix).and_then(forwarding)))
    }

    /// The prefixes that follow `last`, or with `None` all, each with its route for the FIB if it has one.
    pub fn routes_after(
        &self,
        last: Option<Prefix>,
    ) -> impl Iterator<Item = (Prefix, Option<Forwarding>)> {
        self.table.after(last).map(|(prefix, paths)| (prefix, forwarding(paths)))
    }

    /// Every route for the FIB. No change is waiting after this.
    pub fn take_routes(&mut self) -> impl Iterator<Item = (Prefix, Forwarding)> {
        self.changed = VecDeque::new();
        self.table.iter().filter_map(|(prefix, paths)| Some((prefix, forwarding(paths)?)))
    }
}

fn forwarding(paths: &Paths) -> Option<Forwarding> {
    let route = &rib::best(paths).filter(|path| path.route.source.kind != Kind::Network)?.route;
    Some(Forwarding {
        target: route.next_hop.reach.get()?.target,
        is_bgp_s: route.is_by_satellite() || route.is_local(),
    })
}
