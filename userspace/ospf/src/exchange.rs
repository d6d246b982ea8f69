//! Bringing two databases level: RFC 2328, sections 10.6 to 10.9.

use std::time::Instant;

use crate::{
    Condition, Fault, Parsed, State,
    database::Database,
    interface::Interface,
    lsa::{EXTERNAL_OPTION, Header, Key, Kind, OPAQUE_OPTION, RouterId},
    packet::{Body, Description},
};

const OPENING: u8 = Description::FIRST | Description::MORE | Description::MASTER;
/// As many as a database holds.
const MAX_REQUESTS: usize = 200_000;

impl Interface {
    /// Goes to ExStart, or back to it.
    pub fn start_exchange(&mut self, now: Instant) {
        let Some(neighbor) = &mut self.neighbor else { return };
        neighbor.enter(State::ExStart, now);
        neighbor.description_sequence = neighbor.description_sequence.wrapping_add(1);
        neighbor.adjacency.is_master = true;
        self.describe(OPENING, Vec::new(), now);
    }

    fn describe(&mut self, flags: u8, headers: Vec<Header>, now: Instant) {
        let again = now + self.retransmit_interval();
        let Some(neighbor) = &mut self.neighbor else { return };
        let options = EXTERNAL_OPTION | OPAQUE_OPTION;
        let sequence = neighbor.description_sequence;
        let description = Description { mtu: self.mtu, options, flags, sequence, headers };
        neighbor.adjacency.describe_at = neighbor.adjacency.is_master.then_some(again);
        self.outgoing.push(Body::Description(neighbor.adjacency.sent.insert(description).clone()));
    }

    fn describe_next(&mut self, database: &Database, now: Instant) {
        let most = (self.room() - 8) / Header::LEN;
        let Some(neighbor) = &mut self.neighbor else { return };
        let summary = &mut neighbor.adjacency.summary;
        let stored =
            summary.drain(..most.min(summary.len())).filter_map(|key| database.lsas.get(&key));
        let headers = stored.map(|stored| stored.header(now)).collect();
        let more = if summary.is_empty() { 0 } else { Description::MORE };
        let flags = more | u8::from(neighbor.adjacency.is_master);
        self.describe(flags, headers, now);
    }

    pub fn handle_description(
        &mut self,
        own: RouterId,
        description: &Description,
        database: &Database,
        now: Instant,
    ) -> Parsed<()> {
        if description.mtu > self.mtu {
            return Err(Fault::Mtu);
        } else if self.state() < State::ExStart && self.condition == Condition::Up {
            self.start_exchange(now);
        }
        let Some(neighbor) = self.neighbor.as_mut().filter(|each| each.state >= State::ExStart)
        else {
            return Ok(());
        };
        let &Description { options, flags, sequence, ref headers, .. } = description;
        let adjacency = &mut neighbor.adjacency;
        let says_master = flags & Description::MASTER != 0;
        if neighbor.state == State::ExStart {
            if flags == OPENING && headers.is_empty() && neighbor.id > own {
                adjacency.is_master = false;
            } else if flags & Description::FIRST != 0
                || says_master
                || sequence != neighbor.description_sequence
                || neighbor.id > own
            {
                // The slave may have been too early for our opening.
                if flags == OPENING && neighbor.id < own {
                    self.outgoing.extend(adjacency.sent.clone().map(Body::Description));
                }
                return Ok(());
            }
            adjacency.accepted = Some((options, flags, sequence));
            neighbor.enter(State::Exchange, now);
            let keys = database.lsas.keys().copied().filter(|&key| neighbor.takes(key));
            let (dead, live): (Vec<Key>, _) = keys.partition(|key| database.flushing.contains(key));
            neighbor.adjacency.summary = live.into();
            for key in dead {
                self.offer(key, now);
            }
        } else if adjacency.accepted == Some((options, flags, sequence)) {
            if !adjacency.is_master {
                self.outgoing.extend(adjacency.sent.clone().map(Body::Description));
            }
            return Ok(());
        } else {
            let expected =
                neighbor.description_sequence.wrapping_add((!adjacency.is_master).into());
            let is_in_step = neighbor.state == State::Exchange
                && flags & Description::FIRST == 0
                && says_master != adjacency.is_master
                && sequence == expected
                && adjacency.accepted.is_some_and(|(earlier, ..)| earlier == options);
            if !is_in_step {
                self.start_exchange(now);
                return Ok(());
            }
        }
        self.accept(description, database, now)
    }

    fn accept(
        &mut self,
        description: &Description,
        database: &Database,
        now: Instant,
    ) -> Parsed<()> {
        let Some(neighbor) = &mut self.neighbor else { return Ok(()) };
        let adjacency = &mut neighbor.adjacency;
        if adjacency.requests.len() > MAX_REQUESTS {
            self.start_exchange(now);
            return Err(Fault::Overflow);
        }
        adjacency.accepted = Some((description.options, description.flags, description.sequence));
        let is_wanted = |header: &&Header| {
            let ours = database.lsas.get(&header.key).map(|stored| stored.header(now));
            let is_kept = header.key.kind.is_known() && header.key.kind != Kind::LINK_OPAQUE;
            is_kept && ours.is_none_or(|ours| header.compare(&ours).is_gt())
        };
        let wanted = description.headers.iter().filter(is_wanted);
        adjacency.requests.extend(wanted.map(|header| (header.key, *header)));
        let is_last = |each: &Description| each.flags & Description::MORE == 0;
        let is_over = |this: &Self| {
            let sent = this.neighbor.as_ref().and_then(|each| each.adjacency.sent.as_ref());
            is_last(description) && sent.is_some_and(is_last)
        };
        let is_master = adjacency.is_master;
        neighbor.description_sequence = description.sequence.wrapping_add(is_master.into());
        let was_over = is_master && is_over(self);
        if !was_over {
            self.describe_next(database, now);
        }
        let is_done = was_over || (!is_master && is_over(self));
        if is_done && let Some(neighbor) = self.neighbor.as_mut() {
            neighbor.adjacency.describe_at = None;
            neighbor.enter(State::Loading, now);
        }
        Ok(())
    }

    pub fn handle_request(&mut self, keys: &[Key], database: &Database, now: Instant) {
        match self.neighbor.as_mut().filter(|each| each.state >= State::Exchange) {
            Some(neighbor) if keys.iter().all(|key| database.lsas.contains_key(key)) => {
                neighbor.adjacency.updates.extend(keys)
            }
            Some(_) => self.start_exchange(now),
            None => {}
        }
    }

    /// Sends the descriptions and requests that are due.
    pub fn poll_exchange(&mut self, now: Instant) {
        let again = now + self.retransmit_interval();
        let most = self.room() / 12;
        let Some(neighbor) = &mut self.neighbor else { return };
        let adjacency = &mut neighbor.adjacency;
        if adjacency.describe_at.is_some_and(|time| time <= now) {
            adjacency.describe_at = Some(again);
            self.outgoing.extend(adjacency.sent.clone().map(Body::Description));
        }
        let requests = &adjacency.requests;
        adjacency.asked.take_if(|(keys, time)| {
            *time <= now || !keys.iter().any(|key| requests.contains_key(key))
        });
        if adjacency.asked.is_none() && !requests.is_empty() {
            let keys: Vec<Key> = requests.keys().take(most).copied().collect();
            self.outgoing.push(Body::Request(keys.clone()));
            adjacency.asked = Some((keys, again));
        }
        if neighbor.state == State::Loading && requests.is_empty() {
            neighbor.enter(State::Full, now);
        }
    }
}
