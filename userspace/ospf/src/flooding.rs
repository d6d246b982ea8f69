//! Flooding: RFC 2328, sections 13 and 14.

use std::{
    cmp::Ordering,
    time::{Duration, Instant},
};

use orbway_wire::Port;

use crate::{
    Fault, Ospf, Parsed, State,
    database::Database,
    interface::{Adjacency, Interface},
    lsa::{Header, Key, Kind, Lsa, MAX_AGE},
    packet::Body,
};

const MIN_ARRIVAL: Duration = Duration::from_secs(1);
/// Acknowledgements wait this long, to share a packet.
const ACKNOWLEDGE_AFTER: Duration = Duration::from_millis(200);

impl Interface {
    fn adjacency(&mut self) -> Option<&mut Adjacency> {
        let neighbor = self.neighbor.as_mut().filter(|each| each.state >= State::Exchange);
        neighbor.map(|neighbor| &mut neighbor.adjacency)
    }

    /// Sends the LSA until it is acknowledged.
    pub fn offer(&mut self, key: Key, now: Instant) {
        let again = now + self.retransmit_interval();
        if let Some(adjacency) = self.adjacency() {
            adjacency.unacknowledged.insert(key, now);
            adjacency.updates.insert(key);
            adjacency.resend_at.get_or_insert(again);
        }
    }

    fn acknowledge(&mut self, header: Header, now: Instant) {
        if let Some(adjacency) = self.adjacency() {
            adjacency.acknowledgements.push(header);
            adjacency.acknowledge_at.get_or_insert(now + ACKNOWLEDGE_AFTER);
        }
    }

    pub fn handle_acknowledgement(
        &mut self,
        headers: &[Header],
        database: &Database,
        now: Instant,
    ) {
        let Some(adjacency) = self.adjacency() else { return };
        for header in headers {
            if database
                .lsas
                .get(&header.key)
                .is_none_or(|ours| ours.header(now).compare(header).is_eq())
            {
                adjacency.unacknowledged.remove(&header.key);
            }
        }
    }

    /// Sends the updates and acknowledgements that are due. Returns how many LSAs are sent again.
    pub fn poll_flooding(&mut self, database: &Database, now: Instant) -> u64 {
        let interval = self.retransmit_interval();
        let room = self.room();
        let Some(neighbor) = &mut self.neighbor else { return 0 };
        let adjacency = &mut neighbor.adjacency;
        let mut resent = 0;
        if adjacency.unacknowledged.is_empty() {
            adjacency.resend_at = None;
        } else if adjacency.resend_at.is_some_and(|time| time <= now) {
            for (&key, sent) in
                adjacency.unacknowledged.iter_mut().filter(|(_, sent)| **sent + interval <= now)
            {
                adjacency.updates.insert(key);
                *sent = now;
                resent += 1;
            }
            adjacency.resend_at = Some(now + interval / 4);
        }
        let mut lsas = Vec::new();
        let mut length = 4;
        for stored in
            std::mem::take(&mut adjacency.updates).iter().filter_map(|key| database.lsas.get(key))
        {
            let own_length = usize::from(stored.lsa.header.length);
            if length + own_length > room && !lsas.is_empty() {
                self.outgoing.push(Body::Update(std::mem::take(&mut lsas)));
                length = 4;
            }
            lsas.push(stored.copy(now));
            length += own_length;
        }
        self.outgoing.extend((!lsas.is_empty()).then_some(Body::Update(lsas)));
        let most = room / Header::LEN;
        let is_full = adjacency.acknowledgements.len() >= most;
        if adjacency.acknowledge_at.take_if(|time| *time <= now || is_full).is_some() {
            let headers = std::mem::take(&mut adjacency.acknowledgements);
            self.outgoing
                .extend(headers.chunks(most).map(|some| Body::Acknowledgement(some.into())));
        }
        resent
    }
}

impl Ospf {
    fn is_exchanging(&self) -> bool {
        self.interfaces
            .values()
            .any(|each| matches!(each.state(), State::Exchange | State::Loading))
    }

    /// Installs `lsa`, and sends it to every neighbour that may lack it.
    pub(crate) fn flood(&mut self, lsa: Lsa, input: Option<Port>, now: Instant) {
        let header = lsa.header;
        let key = lsa.header.key;
        self.generation += u64::from(self.database.install(lsa, now));
        for (&port, interface) in &mut self.interfaces {
            let is_taken = interface.neighbor.as_ref().is_some_and(|each| each.takes(key));
            let Some(adjacency) = interface.adjacency() else { continue };
            adjacency.unacknowledged.remove(&key);
            adjacency.updates.remove(&key);
            let order = adjacency
                .requests
                .get(&key)
                .map_or(Ordering::Greater, |theirs| header.compare(theirs));
            if order.is_ge() {
                adjacency.requests.remove(&key);
            }
            if order.is_gt() && is_taken && Some(port) != input {
                interface.offer(key, now);
            }
        }
    }

    pub(crate) fn handle_update(&mut self, port: Port, lsas: Vec<Lsa>, now: Instant) -> Parsed<()> {
        let outcomes = lsas.into_iter().map(|lsa| self.handle_lsa(port, lsa, now));
        outcomes.collect::<Vec<_>>().into_iter().collect()
    }

    fn handle_lsa(&mut self, port: Port, lsa: Lsa, now: Instant) -> Parsed<()> {
        let header = lsa.header;
        let key = lsa.header.key;
        let is_exchanging = self.is_exchanging();
        let has_room = self.database.has_room(&lsa);
        let Some(interface) = self.interfaces.get_mut(&port) else { return Ok(()) };
        let is_satellite = interface.settings.is_satellite;
        let Some(adjacency) = interface.adjacency() else { return Ok(()) };
        if !lsa.is_intact() {
            return Err(Fault::Checksum);
        } else if !key.kind.is_known() {
            return Err(Fault::Kind);
        }
        let is_requested = adjacency.requests.contains_key(&key);
        let stored = self.database.lsas.get_mut(&key);
        let order =
            stored.as_ref().map_or(Ordering::Greater, |ours| header.compare(&ours.header(now)));
        match (stored, order) {
            // No LSA of a link's own scope is of use here, and none is passed on.
            (None, _)
                if key.kind == Kind::LINK_OPAQUE || (header.age == MAX_AGE && !is_exchanging) =>
            {
                interface.acknowledge(header, now)
            }
            // Satellites pace their own LSAs, and faster.
            (Some(ours), Ordering::Greater)
                if !is_satellite
                    && !is_requested
                    && key.router != self.id
                    && now < ours.installed + MIN_ARRIVAL => {}
            (_, Ordering::Greater) if !has_room => return Err(Fault::Overflow),
            (_, Ordering::Greater) => {
                interface.acknowledge(header, now);
                self.flood(lsa, Some(port), now);
                if key.router == self.id {
                    self.reclaim(key, now);
                }
            }
            _ if is_requested => interface.start_exchange(now),
            (_, Ordering::Equal) => {
                // Two copies that cross acknowledge each other, unless ours has yet to leave.
                if adjacency.unacknowledged.remove(&key).is_none() || adjacency.updates.remove(&key)
                {
                    interface.acknowledge(header, now);
                }
            }
            (Some(ours), Ordering::Less) => {
                let is_wrapping =
                    ours.lsa.header.age == MAX_AGE && ours.lsa.header.sequence == i32::MAX;
                if !is_wrapping && ours.returned.is_none_or(|time| now >= time + MIN_ARRIVAL) {
                    ours.returned = Some(now);
                    adjacency.updates.insert(key);
                }
            }
            (None, Ordering::Less) => {}
        }
        Ok(())
    }

    /// Floods the LSAs that have reached MaxAge, and removes those that all have acknowledged.
    pub(crate) fn age(&mut self, now: Instant) {
        for lsa in self.database.expired(now) {
            self.flood(lsa, None, now);
        }
        if self.database.flushing.is_empty() || self.is_exchanging() {
            return;
        }
        let is_awaited = |key: &Key| {
            let mut neighbors = self.interfaces.values().flat_map(|each| &each.neighbor);
            neighbors.any(|each| each.adjacency.unacknowledged.contains_key(key))
        };
        for key in self
            .database
            .flushing
            .iter()
            .copied()
            .filter(|key| !is_awaited(key))
            .collect::<Vec<_>>()
        {
            self.database.remove(key);
        }
    }
}
