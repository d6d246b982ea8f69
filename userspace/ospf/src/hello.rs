//! Hellos: RFC 2328, sections 9.5 and 10.5, and Algorithm 1 of Zhou et al.
//!
//! An end that hears hellos but is not heard returns its own by another path. The other end then
//! knows that it can send, and says so in its hellos' designated router field.

use std::{net::Ipv4Addr, time::Instant};

use orbway_link::units::Endpoint;

use crate::{
    Condition, Fault, Parsed, State,
    interface::{Adjacency, Interface, Neighbor},
    lsa::{EXTERNAL_OPTION, RouterId},
    packet::{Body, Hello},
};

/// Who sent a packet.
#[derive(Clone, Copy)]
pub struct Sender {
    pub id: RouterId,
    pub address: Ipv4Addr,
}

impl Interface {
    /// A hello for the link, or one to be returned by another path.
    pub fn hello(&self, is_returned: bool) -> Hello {
        let neighbor =
            |is_it: bool| if is_it { self.neighbor.as_ref().map(|each| each.id) } else { None };
        let only_sends = self.state() == State::UniDirectionSend;
        // While the layer below doubts the link, no exchange could cross it.
        let is_listed = !only_sends && (is_returned || self.condition == Condition::Up);
        Hello {
            mask: if self.settings.is_satellite {
                Ipv4Addr::UNSPECIFIED
            } else {
                self.network.netmask()
            },
            interval: self.settings.hello.as_secs() as u16,
            options: EXTERNAL_OPTION,
            priority: 1,
            dead: self.settings.dead.as_secs() as u32,
            designated: neighbor(only_sends).map_or(Ipv4Addr::UNSPECIFIED, |id| id.0),
            backup: Ipv4Addr::UNSPECIFIED,
            neighbors: neighbor(is_listed).into_iter().collect(),
        }
    }

    pub fn poll_hellos(&mut self, now: Instant) {
        if self.neighbor.as_ref().is_some_and(|neighbor| neighbor.dead_at <= now) {
            self.drop_neighbor(now);
        }
        if self.is_active() && self.hello_at <= now {
            self.hello_at = now + self.settings.hello;
            self.outgoing.push(Body::Hello(self.hello(false)));
        }
    }

    /// An end that only received tells the other, which cannot find out by itself.
    pub fn drop_neighbor(&mut self, now: Instant) {
        self.return_to =
            if self.state() == State::UniDirectionReceive { self.far_end() } else { None };
        self.neighbor = None;
        self.hello_at = now;
    }

    pub fn set_condition(&mut self, condition: Condition, now: Instant) {
        let keeps_neighbor = match (self.state(), condition) {
            (_, Condition::Absent) => false,
            (State::UniDirectionSend, _) | (_, Condition::Up) => true,
            (state, Condition::Unanswered) => state < State::ExStart,
            (_, Condition::ReceiveFailure) => false,
        };
        if !keeps_neighbor {
            self.drop_neighbor(now);
        }
        if self.condition == Condition::Absent {
            self.heard_at = now;
            self.listed_at = now;
        }
        self.condition = condition;
        self.hello_at = now;
    }

    fn meet(&mut self, sender: Sender, now: Instant) -> &mut Neighbor {
        let dead_at = now + self.settings.dead;
        self.neighbor.take_if(|old| (old.id, old.address) != (sender.id, sender.address));
        let neighbor = self.neighbor.get_or_insert_with(|| Neighbor {
            id: sender.id,
            address: sender.address,
            state: State::Down,
            since: now,
            dead_at,
            description_sequence: 0,
            crypto_sequence: 0,
            adjacency: Adjacency::default(),
        });
        neighbor.dead_at = dead_at;
        neighbor
    }

    /// Takes in a hello that crossed the link. `seed` differs at each call.
    pub fn handle_hello(
        &mut self,
        own: RouterId,
        sender: Sender,
        hello: &Hello,
        seed: u32,
        now: Instant,
    ) -> Parsed<()> {
        let ours = self.hello(false);
        if (hello.interval, hello.dead) != (ours.interval, ours.dead) {
            return Err(Fault::Intervals);
        } else if hello.options & EXTERNAL_OPTION == 0 {
            return Err(Fault::Options);
        } else if !self.settings.is_satellite
            && self
                .neighbor
                .as_ref()
                .is_some_and(|old| old.id != sender.id && old.address != sender.address)
        {
            return Err(Fault::Crowded);
        }
        let before = self.state();
        let is_up = self.condition == Condition::Up;
        let is_listed = hello.neighbors.contains(&own);
        let interval = self.settings.hello;
        self.heard_at = now;
        if is_listed {
            self.listed_at = now;
        }
        // The link is being repaired, and goes on being used until the layer below agrees.
        if before == State::UniDirectionSend && !is_up {
            return Ok(());
        }
        let is_confirmed = self.settings.is_satellite && hello.designated == own.0;
        let neighbor = self.meet(sender, now);
        if neighbor.state == State::Down {
            neighbor.description_sequence = seed;
        }
        match neighbor.state {
            state if state >= State::ExStart && is_listed => {}
            _ if is_listed && is_up => self.start_exchange(now),
            _ if is_confirmed => neighbor.enter(State::UniDirectionReceive, now),
            _ => neighbor.enter(State::Init, now),
        }
        let has_waited = self.neighbor.as_ref().is_some_and(|each| now >= each.since + interval);
        if self.state() < State::ExStart && (!is_up || is_confirmed || has_waited) {
            self.return_to = self.far_end();
        }
        if self.state() != before {
            // The neighbour must have this before the first description.
            self.outgoing.insert(0, Body::Hello(self.hello(false)));
        }
        Ok(())
    }

    /// Takes in a hello that came by another path.
    pub fn handle_returned(&mut self, own: RouterId, sender: Sender, hello: &Hello, now: Instant) {
        let is_listed = hello.neighbors.contains(&own) && Endpoint::at(sender.address).is_some();
        let is_from_neighbor =
            self.neighbor.as_ref().is_some_and(|each| each.address == sender.address);
        match self.state() {
            State::UniDirectionSend if is_from_neighbor && !is_listed => self.drop_neighbor(now),
            State::UniDirectionSend if is_from_neighbor => {
                self.meet(sender, now);
                self.listed_at = now;
            }
            State::Down if is_listed => {
                self.meet(sender, now).enter(State::UniDirectionSend, now);
                self.listed_at = now;
                self.hello_at = now;
            }
            _ => {}
        }
    }
}
