//! Taking routes in, and choosing among them.

use std::{cell::Cell, collections::HashMap, net::IpAddr, rc::Rc, time::Instant};

use orbway_routes::{MAX_IPV4, MAX_IPV6, Prefix, Target};
use orbway_wire::{NodeId, ip::Family};
use tracing::warn;

use crate::{
    Reach, Resolver, Speaker, decision,
    packet::{Announcement, Attributes, FAMILIES, Nlri, Notification, Update},
    policy::{self, Matches, Relation, mark},
    rib::{self, DEFAULT_PREFERENCE, Kind, NextHop, Path, PeerId, Route, Source, Which},
    session::Peer,
    tasks::Task,
};

/// A peer's paths to one prefix beyond this many are ignored.
const MAX_PATHS: usize = 64;

/// Makes the routes for the prefixes that came with one set of attributes.
pub(crate) struct Importer {
    source: Rc<Source>,
    next_hop: Rc<NextHop>,
    received: Attributes,
    /// `None` if the attributes alone reject it.
    candidates: Option<Matches>,
    made: Vec<(Option<Matches>, Rc<Route>)>,
}

/// By the address of an old route: that route, which is kept so that its address is not used again,
/// and what makes its successors.
pub(crate) type Importers = HashMap<*const Route, (Rc<Route>, Importer)>;

impl Speaker {
    /// The next hop at `address`, shared with every route that has it.
    pub(crate) fn next_hop(&mut self, address: IpAddr, resolver: Resolver<'_>) -> Rc<NextHop> {
        if self.next_hops.len() == self.next_hops.capacity() {
            self.next_hops.retain(|_, next_hop| Rc::strong_count(next_hop) > 1);
            self.next_hops.reserve(self.next_hops.len() + 16);
        }
        let new = || Rc::new(NextHop { address, reach: Cell::new(resolver(address)) });
        Rc::clone(self.next_hops.entry(address).or_insert_with(new))
    }

    /// A satellite path's next hop is the far gateway. Every gateway of our AS sends straight there.
    fn next_hop_of(
        &mut self,
        source: &Source,
        address: IpAddr,
        attributes: &Attributes,
        resolver: Resolver<'_>,
    ) -> Rc<NextHop> {
        let exit = match source.kind {
            Kind::Satellite(node) => Some(node),
            Kind::Internal if self.has_uplink => {
                mark::find(attributes, self.config.asn, mark::EXIT)
                    .and_then(|id| id.try_into().ok())
                    .map(NodeId)
            }
            _ => None,
        };
        match (exit, address) {
            (Some(node), _) => Rc::new(NextHop {
                address,
                reach: Cell::new(Some(Reach { target: Target::Node(node), cost: 0 })),
            }),
            // A neighbour with no global address on the link means itself.
            (_, IpAddr::V6(v6))
                if (v6.is_unspecified() || v6.is_unicast_link_local())
                    && source.address.is_ipv6() =>
            {
                self.next_hop(source.address, resolver)
            }
            _ => self.next_hop(address, resolver),
        }
    }

    fn importer(
        &self,
        peer: &Peer,
        source: Rc<Source>,
        next_hop: Rc<NextHop>,
        received: Attributes,
    ) -> Importer {
        let config = &self.config;
        let path = &received.as_path;
        let reflected = received.optional.as_deref();
        let cluster = config.cluster_id.unwrap_or(config.id());
        let is_loop = path.iter().any(|asn| asn == config.asn)
            || reflected.is_some_and(|each| {
                each.originator == Some(config.id()) || each.clusters.contains(&cluster)
            });
        let is_foreign = peer.source.kind != Kind::Internal;
        let is_false = path.neighbour() != Some(peer.config.asn)
            || (!config.accept_bogons
                && path.iter().any(|asn| asn != peer.config.asn && policy::is_bogon_asn(asn)));
        let candidates =
            (!(is_loop || is_foreign && is_false)).then(|| peer.import.candidates(&received));
        Importer { source, next_hop, received, candidates, made: Vec::new() }
    }

    fn route_for(&self, peer: &Peer, importer: &mut Importer, prefix: Prefix) -> Rc<Route> {
        let is_foreign = peer.source.kind != Kind::Internal;
        let is_bogon = is_foreign && !self.config.accept_bogons && policy::is_bogon(prefix);
        let verdict = match &importer.candidates {
            Some(rules) if !is_bogon => peer.import.verdict(rules, prefix),
            _ => None,
        };
        if let Some((_, route)) = importer.made.iter().find(|(made_for, _)| *made_for == verdict) {
            return Rc::clone(route);
        }
        let received = importer.received.clone();
        let marked = |asn| {
            let number = mark::find(&received, asn, mark::RELATION)?;
            [Relation::Customer, Relation::Peer, Relation::Provider]
                .into_iter()
                .find(|&class| class as u32 == number)
        };
        let class = match peer.config.relation {
            _ if !is_foreign => marked(self.config.asn),
            Some(Relation::Sibling) => marked(peer.config.asn).or(Some(Relation::Customer)),
            relation => relation,
        };
        let mut preference = received.local_pref.or(peer.config.relation.map(Relation::preference));
        let changed = verdict.as_ref().filter(|matches| !matches.is_empty()).map(|matches| {
            let mut changed = Attributes { local_pref: preference, ..received.clone() };
            let cost = importer.next_hop.reach.get().map_or(0, |reach| reach.cost);
            peer.import.apply(
                matches,
                &mut changed,
                received.as_path.neighbour().unwrap_or(peer.config.asn),
                cost,
            );
            preference = std::mem::replace(&mut changed.local_pref, received.local_pref);
            changed
        });
        let route = Rc::new(Route {
            source: Rc::clone(&importer.source),
            next_hop: Rc::clone(&importer.next_hop),
            changed: changed.filter(|changed| *changed != received).map(Box::new),
            preference: verdict.as_ref().map(|_| preference.unwrap_or(DEFAULT_PREFERENCE)),
            received,
            class,
        });
        importer.made.push((verdict, Rc::clone(&route)));
        route
    }

    pub(crate) fn handle_update(
        &mut self,
        id: PeerId,
        update: Update,
        resolver: Resolver<'_>,
        now: Instant,
    ) -> Result<(), Notification> {
        let Some(peer) = self.peers.get_mut(&id) else { return Ok(()) };
        let families = peer.session().map(|session| session.families).unwrap_or_default();
        let source = Rc::clone(&peer.source);
        peer.updates[0] += 1;
        if let Some(fault) = update.fault {
            peer.faults += 1;
            if peer.faults.is_power_of_two() {
                warn!(
                    "malformed UPDATE number {} from {}: attribute {fault:?}",
                    peer.faults, source.address
                );
            }
        }
        if let Some(family) = update.end_of_rib {
            peer.is_loading[family as usize] = false;
            let was_stale = peer.stale_until.is_some();
            peer.stale_until.take_if(|_| peer.is_loading == [false; 2]);
            if was_stale {
                self.withdraw_paths(id, FAMILIES.map(|each| each == family), Which::Stale, now);
            }
        }
        for nlri in update.withdrawn {
            self.set_path(id, nlri, None, now);
        }
        for Announcement { next_hop, nlri } in
            update.announced.into_iter().filter(|each| families[Family::of(each.next_hop) as usize])
        {
            let next_hop = self.next_hop_of(&source, next_hop, &update.attributes, resolver);
            let mut importer = self.importer(
                &self.peers[&id],
                Rc::clone(&source),
                next_hop,
                update.attributes.clone(),
            );
            for nlri in nlri {
                let route = self.route_for(&self.peers[&id], &mut importer, nlri.prefix);
                self.set_path(id, nlri, Some(route), now);
            }
        }
        let Peer { counts: [all, accepted], config, .. } = &self.peers[&id];
        if *all > MAX_IPV4 + MAX_IPV6 || config.max_prefixes.is_some_and(|most| *accepted > most) {
            Err(Notification::TOO_MANY_PREFIXES)
        } else {
            Ok(())
        }
    }

    /// Runs a path through its peer's import policy again.
    pub(crate) fn import_again(
        &mut self,
        nlri: Nlri,
        old: &Rc<Route>,
        importers: &mut Importers,
        now: Instant,
    ) {
        let id = old.source.peer;
        let Some(peer) = self.peers.get(&id) else { return };
        let (_, importer) = importers.entry(Rc::as_ptr(old)).or_insert_with(|| {
            let source = Rc::clone(&old.source);
            let next_hop = Rc::clone(&old.next_hop);
            (Rc::clone(old), self.importer(peer, source, next_hop, old.received.clone()))
        });
        let route = self.route_for(peer, importer, nlri.prefix);
        self.set_path(id, nlri, Some(route), now);
    }

    /// Removes a peer's paths of these families.
    pub(crate) fn withdraw_paths(
        &mut self,
        id: PeerId,
        families: [bool; 2],
        which: Which,
        now: Instant,
    ) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let mut is_news = false;
        for source in peer.earlier_sources.iter().chain([&peer.source]) {
            if which == Which::All || source.is_stale.get() {
                let before = source.is_withdrawn.get();
                let after = [0, 1].map(|family| before[family] || families[family]);
                source.is_withdrawn.set(after);
                is_news |= after != before;
            }
        }
        peer.earlier_sources.retain(|source| source.is_withdrawn.get() != [true; 2]);
        if is_news && peer.counts[0] > 0 {
            self.start_sweep([Task::Withdraw], now);
        }
    }

    /// Sets or removes one path.
    pub(crate) fn set_path(
        &mut self,
        id: PeerId,
        Nlri { prefix, path_id }: Nlri,
        route: Option<Rc<Route>>,
        now: Instant,
    ) {
        let paths = if route.is_some() {
            Some(self.table.get_or_default(prefix))
        } else {
            self.table.get_mut(prefix)
        };
        let Some(paths) = paths else { return };
        let before = rib::best(paths).map(|path| Rc::clone(&path.route));
        let own = || paths.iter().enumerate().filter(|(_, path)| path.route.source.peer == id);
        let index = own().find(|(_, path)| path.id == path_id).map(|(index, _)| index);
        let has_room = index.is_some() || own().count() < MAX_PATHS;
        let route = if has_room { route } else { None };
        let weigh = |route: Option<&Rc<Route>>| {
            [route.is_some(), route.is_some_and(|route| route.preference.is_some())]
                .map(usize::from)
        };
        let old = weigh(index.map(|index| &paths[index].route));
        let new = weigh(route.as_ref());
        match (index, route) {
            (Some(index), Some(route)) => paths[index].route = route,
            (Some(index), None) => drop(paths.remove(index)),
            (None, Some(route)) => {
                let own_id = (0..u16::MAX)
                    .find(|&own_id| paths.iter().all(|path| path.own_id != own_id))
                    .unwrap_or(u16::MAX);
                paths.reserve_exact(1 + paths.len() / 4);
                paths.push(Path { route, id: path_id, own_id, is_best: false });
            }
            (None, None) => return,
        }
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.counts = [0, 1].map(|kind| peer.counts[kind] + new[kind] - old[kind]);
        }
        self.select(prefix, before.as_ref(), now);
    }

    /// Chooses anew among paths that are the same as before, but compare or forward differently.
    pub(crate) fn reselect(&mut self, prefix: Prefix, now: Instant) {
        self.select(prefix, None, now);
        self.note_change(prefix, true, false);
    }

    /// `before` is the route that was best.
    fn select(&mut self, prefix: Prefix, before: Option<&Rc<Route>>, now: Instant) {
        let Some(paths) = self.table.get_mut(prefix) else { return };
        let has_satellite = paths.iter().any(|path| path.route.is_by_satellite());
        let pin =
            self.satellite.as_mut().and_then(|satellite| satellite.review(prefix, paths, now));
        let preferences = match &self.satellite {
            Some(satellite) if has_satellite => Some(satellite.preferences(prefix, paths)),
            _ => None,
        };
        let chosen = decision::choose(paths, |route| {
            preferences.as_ref().map_or(route.preference, |all| all.of(route))
        });
        for (index, path) in paths.iter_mut().enumerate() {
            path.is_best = chosen.is_some_and(|(best, _)| best == index);
        }
        let after = rib::best(paths).map(|path| &path.route);
        let is_new = before.map(Rc::as_ptr) != after.map(Rc::as_ptr)
            || after.is_some_and(|route| route.is_by_satellite());
        let is_tunnel =
            before.into_iter().chain(after).any(|route| route.source.kind == Kind::Tunnel);
        if paths.is_empty() {
            self.table.set(prefix, None);
        }
        self.note_change(prefix, is_new, is_tunnel);
        if let Some(pin) = pin {
            self.move_pin(pin, now);
        }
    }

    fn note_change(&mut self, prefix: Prefix, is_best_new: bool, is_urgent: bool) {
        if is_best_new
            && (is_urgent || self.deferred_until.is_none())
            && self.changed.back() != Some(&prefix)
        {
            self.changed.push_back(prefix);
        }
        for peer in self.peers.values_mut() {
            peer.queue(prefix, is_best_new);
        }
    }
}
