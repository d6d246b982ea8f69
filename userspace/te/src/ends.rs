//! What both ends of a two-way path do: pair its one-way paths into routes, and send by the best.
//!
//! Each end chooses for its own direction and takes packets from every route, so the two need no
//! protocol to switch. A route that loses one direction is ended in the other, which tells the far end.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use orbway_ldp::{Association, Cause, Event, Hop, Lsp, LspId, Lsr, Protection, Role, wire::Status};
use orbway_link::units::Rate;
use orbway_routes::Prefix;
use orbway_wire::{Label, NodeId, Port, TunnelId};

/// What enters a path at one end, and how it is sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tunnel {
    /// The label and the port.
    pub leg: (Label, Port),
    /// Those of a second copy of each packet.
    pub twin: Option<(Label, Port)>,
    /// Whether the far end is to watch for such copies.
    pub is_numbered: bool,
    /// What it is policed to, unless zero.
    pub rate: Rate,
    /// The prefixes.
    pub fecs: Vec<Prefix>,
}

/// The data plane. Each method returns whether there was room.
pub trait Forwarder {
    /// Sets or removes a label swap.
    fn set_label(&mut self, label: Label, out: Option<(Label, Port)>) -> bool;
    /// Says whether the path that arrives with `label` has a reservation.
    fn set_reserved(&mut self, _label: Label, _is_reserved: bool) {}
    /// Sets or removes a tunnel.
    fn set_tunnel(&mut self, id: TunnelId, tunnel: Option<&Tunnel>) -> bool;
}

/// A two-way path's head, and that one's number for it.
pub type SessionKey = (NodeId, u64);

pub fn key_of(association: &Association) -> SessionKey {
    (association.ends[0], association.serial)
}

#[derive(Clone, Copy)]
pub struct Route {
    pub role: Role,
    pub outgoing: Option<LspId>,
    pub incoming: Option<LspId>,
}

pub struct Session {
    pub association: Association,
    pub id: TunnelId,
    /// By generation.
    pub routes: BTreeMap<u64, Route>,
    /// The generations that it sends by.
    pub active: Vec<u64>,
    installed: Option<Tunnel>,
    /// Whether its head is waiting for the far end to let go.
    pub is_closing: bool,
}

#[derive(Default)]
pub struct Ends {
    pub is_gateway: bool,
    pub sessions: BTreeMap<SessionKey, Session>,
    ids: BTreeSet<TunnelId>,
    pub fecs: BTreeMap<Prefix, SessionKey>,
    dirty: BTreeSet<SessionKey>,
    /// For the head: its paths that have changed, by serial, with why a route was lost.
    pub news: Vec<(u64, Option<(u64, Cause)>)>,
}

impl Route {
    /// Its outgoing path, if the route works.
    pub fn usable<'a>(&self, lsr: &'a Lsr) -> Option<&'a Lsp> {
        self.incoming.and(lsr.lsps().get(&self.outgoing?)).filter(|lsp| lsp.is_up())
    }
}

impl Ends {
    pub fn new(is_gateway: bool) -> Self {
        Self { is_gateway, ..Self::default() }
    }

    pub fn join(&mut self, association: &Association) -> &mut Route {
        let key = key_of(association);
        self.dirty.insert(key);
        let session = self.sessions.entry(key).or_insert_with(|| {
            // The same after a restart, if it can be, so that its counters carry on.
            let ids = (0..=u16::MAX).map(|step| TunnelId((key.1 as u16).wrapping_add(step)));
            let id = ids.into_iter().find(|&id| self.ids.insert(id)).unwrap_or(TunnelId(0));
            let association = association.clone();
            Session {
                association,
                id,
                routes: BTreeMap::new(),
                active: Vec::new(),
                installed: None,
                is_closing: false,
            }
        });
        let route = Route { role: association.role, outgoing: None, incoming: None };
        session.routes.entry(association.generation).or_insert(route)
    }

    /// Pairs the paths that an earlier daemon had, and ends those that have no mate.
    pub fn restore(&mut self, lsr: &mut Lsr) {
        for (&id, lsp) in lsr.lsps() {
            match lsp.upstream {
                None => {
                    self.join(&lsp.spec.association).outgoing = Some(id);
                    self.fecs.extend(
                        lsp.spec.fecs.iter().map(|&fec| (fec, key_of(&lsp.spec.association))),
                    );
                }
                Some(_) if lsp.spec.route.is_empty() => {
                    self.join(&lsp.spec.association).incoming = Some(id)
                }
                Some(_) => {}
            }
        }
        for route in self.sessions.values().flat_map(|session| session.routes.values()) {
            if let Some(id) = route.outgoing.xor(route.incoming) {
                lsr.end(id, lsr.cause(Status::ABORTED, None));
            }
        }
    }

    /// Takes `fecs` for a path, if they are free and this node routes IP.
    pub fn claim(&mut self, key: SessionKey, fecs: &[Prefix]) -> bool {
        let is_free = fecs
            .iter()
            .all(|fec| self.is_gateway && self.fecs.get(fec).is_none_or(|&owner| owner == key));
        if is_free {
            self.fecs.extend(fecs.iter().map(|&fec| (fec, key)));
        }
        is_free
    }

    fn arrive(
        &mut self,
        id: LspId,
        node: NodeId,
        lsr: &mut Lsr,
        now: Instant,
    ) -> Result<(), Cause> {
        let Some(spec) = lsr.lsps().get(&id).map(|lsp| lsp.spec.clone()) else { return Ok(()) };
        let association = &spec.association;
        let key = key_of(&spec.association);
        let known =
            self.sessions.get(&key).and_then(|session| session.routes.get(&association.generation));
        match (spec.reverse, known) {
            (None, Some(Route { outgoing: Some(_), incoming: None, .. })) if key.0 == node => {
                self.join(association).incoming = Some(id);
                lsr.accept(id);
            }
            (Some(reverse), None)
                if association.ends == [id.ingress, node]
                    && reverse.association == *association =>
            {
                self.join(association).incoming = Some(id);
                if !(self.is_gateway || spec.fecs.is_empty()) || !self.claim(key, &reverse.fecs) {
                    return Err(lsr.cause(Status::UNKNOWN_FEC, None));
                } else if reverse.route.is_empty() {
                    return Err(lsr.cause(Status::MALFORMED, None));
                }
                self.join(association).outgoing = Some(lsr.request(*reverse, now)?);
            }
            _ => return Err(lsr.cause(Status::ABORTED, None)),
        }
        Ok(())
    }

    fn leave(&mut self, id: LspId, association: &Association, cause: Cause, lsr: &mut Lsr) {
        let key = key_of(association);
        let generation = association.generation;
        let Some(session) = self.sessions.get_mut(&key) else { return };
        let Some(route) = session.routes.get_mut(&generation) else { return };
        if route
            .outgoing
            .take_if(|own| *own == id)
            .or(route.incoming.take_if(|own| *own == id))
            .is_none()
        {
            return;
        }
        self.dirty.insert(key);
        match route.outgoing.or(route.incoming) {
            Some(_) if session.is_closing => {}
            Some(mate) => lsr.end(mate, cause),
            None => {
                session.routes.remove(&generation);
                self.news
                    .extend((key.0 == lsr.node()).then_some((key.1, Some((generation, cause)))));
            }
        }
    }

    /// Follows all that has happened in `lsr`.
    pub fn follow(&mut self, lsr: &mut Lsr, forwarder: &mut dyn Forwarder, now: Instant) {
        loop {
            match lsr.next_event() {
                Some(Event::Swap(id, label, out)) if !forwarder.set_label(label, out) => {
                    lsr.end(id, lsr.cause(Status::NO_LABEL, None))
                }
                Some(Event::Swap(id, label, out)) => {
                    let has_rate =
                        lsr.lsps().get(&id).is_some_and(|lsp| lsp.spec.rate > Rate::ZERO);
                    forwarder.set_reserved(label, out.is_some() && has_rate);
                }
                Some(Event::Arrived(id)) => {
                    self.arrive(id, lsr.node(), lsr, now).unwrap_or_else(|cause| lsr.end(id, cause))
                }
                Some(Event::Up(id)) => {
                    self.dirty.extend(lsr.lsps().get(&id).map(|lsp| key_of(&lsp.spec.association)))
                }
                Some(Event::Down(id, spec, cause)) => self.leave(id, &spec.association, cause, lsr),
                None => match self.dirty.pop_first() {
                    Some(key) => self.select(key, lsr, forwarder),
                    None => return,
                },
            }
        }
    }

    /// The other paths whose standby routes share their bandwidth with this one's.
    pub fn pool(&self, of: &Association) -> impl Iterator<Item = (&SessionKey, &Session)> {
        let same_head = self.sessions.range((of.ends[0], 0)..=(of.ends[0], u64::MAX));
        same_head.take_while(|_| of.protection == Protection::Shared).filter(
            |(key, Session { association, .. })| {
                key.1 != of.serial
                    && (association.ends, association.protection) == (of.ends, of.protection)
            },
        )
    }

    /// The links on which others of its pool are using the shared bandwidth.
    fn occupied(&self, of: &Association, lsr: &Lsr) -> BTreeSet<Hop> {
        let active = self.pool(of).filter_map(|(_, other)| other.routes.get(other.active.first()?));
        let standing_in = active
            .filter(|route| route.role == Role::Standby)
            .filter_map(|route| route.usable(lsr));
        standing_in.flat_map(|lsp| lsp.spec.route.iter().copied()).collect()
    }

    fn select(&mut self, key: SessionKey, lsr: &mut Lsr, forwarder: &mut dyn Forwarder) {
        let Some(session) = self.sessions.get(&key) else { return };
        let is_duplicated = session.association.protection == Protection::Duplicated;
        let mut usable: Vec<(Role, Reverse<u64>, &Lsp)> = (session.routes.iter())
            .filter_map(|(&generation, route)| {
                Some((route.role, Reverse(generation), route.usable(lsr)?))
            })
            .collect();
        usable.sort_by_key(|&(role, generation, _)| (role, generation));
        usable.dedup_by_key(|(role, ..)| *role);
        if let [(Role::Standby, _, lsp)] = usable[..] {
            let occupied = self.occupied(&session.association, lsr);
            usable.truncate(lsp.spec.route.iter().all(|hop| !occupied.contains(hop)).into());
        }
        usable.dedup_by_key(|(.., lsp)| lsp.port());
        usable.truncate(1 + usize::from(is_duplicated));
        let leg =
            |index: usize| usable.get(index).and_then(|(.., lsp)| lsp.next_label.zip(lsp.port()));
        let tunnel = leg(0).zip(usable.first()).map(|(first, (.., lsp))| Tunnel {
            leg: first,
            twin: leg(1),
            is_numbered: is_duplicated,
            rate: lsp.spec.rate,
            fecs: lsp.spec.fecs.clone(),
        });
        let active: Vec<u64> = usable.iter().map(|(_, generation, _)| generation.0).collect();
        if active != session.active && !session.active.is_empty() {
            // The shared bandwidth may be free for one that is waiting.
            let waiting =
                self.pool(&session.association).filter(|(_, other)| other.active.is_empty());
            self.dirty.extend(waiting.map(|(&key, _)| key).collect::<Vec<_>>());
        }
        let Some(session) = self.sessions.get_mut(&key) else { return };
        if tunnel != session.installed
            && !forwarder.set_tunnel(session.id, tunnel.as_ref())
            && tunnel.is_some()
        {
            let newest =
                active.iter().max().and_then(|generation| session.routes.get(generation)?.outgoing);
            if let Some(id) = newest {
                lsr.end(id, lsr.cause(Status::NO_LABEL, None));
            }
            return;
        }
        session.installed = tunnel;
        session.active = active;
        // The far node answers only now, so that the head's mapping means both directions work.
        for route in session.routes.values() {
            if let Some(id) = route.usable(lsr).and(route.incoming) {
                lsr.accept(id);
            }
        }
        let is_head = key.0 == lsr.node();
        self.news.extend(is_head.then_some((key.1, None)));
        if session.routes.is_empty() {
            self.ids.remove(&session.id);
            self.sessions.remove(&key);
            self.fecs.retain(|_, owner| is_head || *owner != key);
        }
    }
}
