//! One router: what it is told, and what it sends.

use std::{
    collections::{BTreeMap, VecDeque},
    net::Ipv4Addr,
    time::Instant,
};

use ipnet::Ipv4Net;
use orbway_link::{
    earliest,
    units::{Endpoint, Rate, node_address},
};
use orbway_routes::Prefix;
use orbway_wire::{NodeId, Port, PortSet};
use serde::{Deserialize, Serialize};

use crate::{
    Attributes, Condition, Fault, Parsed, State,
    config::{Config, Settings},
    database::Database,
    hello::Sender,
    interface::{Duty, Interface},
    lsa::{Key, RouterId},
    origin::Own,
    packet::{Body, Packet},
    plan::{Clock, Plan},
};

/// How a packet travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Way {
    /// In IP, from this address.
    Ground(Ipv4Addr),
    /// Across a satellite link, whether or not that works both ways.
    Beacon,
    /// Across a satellite link that works both ways.
    Link,
    /// To the link's far end, by other links.
    Around(Endpoint),
}

/// A packet to send.
#[derive(Clone, Debug)]
pub struct Transmit {
    /// The port that it is for.
    pub port: Port,
    /// How it travels.
    pub way: Way,
    /// The packet.
    pub packet: Vec<u8>,
}

/// What has happened so far.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the manual describes every field")]
pub struct Counters {
    pub packets_sent: u64,
    pub packets_received: u64,
    pub packets_discarded: u64,
    pub lsas_originated: u64,
    pub lsas_resent: u64,
    pub hello_octets: u64,
    pub exchange_octets: u64,
    pub flooded_octets: u64,
}

/// One router.
pub struct Ospf {
    pub(crate) id: RouterId,
    pub(crate) node: NodeId,
    area: Ipv4Addr,
    pub(crate) announced: Vec<Prefix>,
    pub(crate) networks: Vec<Prefix>,
    pub(crate) interfaces: BTreeMap<Port, Interface>,
    pub(crate) database: Database,
    pub(crate) own: BTreeMap<Key, Own>,
    pub(crate) review_at: Option<Instant>,
    /// No LSA changes before this, so that a new link plan gets everywhere first.
    pub(crate) quiet_until: Instant,
    pub(crate) plan: Plan,
    pub(crate) clock: Clock,
    /// When the plan, or the lack of one of its links, next changes something.
    pub(crate) plan_at: Option<Instant>,
    pub(crate) generation: u64,
    /// By port, the neighbour and its state as of the last turn.
    seen: Vec<(Option<Ipv4Addr>, State)>,
    /// The seconds since 1970 at the start, which the cryptographic sequence counts on from.
    started: (Instant, u32),
    outgoing: VecDeque<Transmit>,
    /// What has happened so far.
    pub counters: Counters,
}

impl Ospf {
    /// A router whose ports have no link yet.
    pub fn new(
        node: NodeId,
        config: &Config,
        ports: BTreeMap<Port, Settings>,
        clock: Clock,
        now: Instant,
    ) -> Self {
        let interface =
            |(port, settings)| (port, Interface::new(settings, Endpoint { node, port }, now));
        Self {
            id: config.router_id.unwrap_or(RouterId(node_address(node))),
            node,
            area: config.area.unwrap_or(Ipv4Addr::UNSPECIFIED),
            announced: config.announce.clone(),
            networks: Vec::new(),
            interfaces: ports.into_iter().map(interface).collect(),
            database: Database::default(),
            own: BTreeMap::new(),
            review_at: Some(now),
            quiet_until: now,
            plan: Plan::default(),
            clock,
            plan_at: None,
            generation: 0,
            seen: Vec::new(),
            started: (now, (clock.time(now).0 / 1000) as u32),
            outgoing: VecDeque::new(),
            counters: Counters::default(),
        }
    }

    /// Its node.
    pub fn node(&self) -> NodeId {
        self.node
    }

    /// A number that changes whenever routes or the [`Topology`](crate::Topology) may have.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Says how a satellite port's link is.
    pub fn set_condition(&mut self, port: Port, condition: Condition, now: Instant) {
        if let Some(interface) =
            self.interfaces.get_mut(&port).filter(|each| each.condition != condition)
        {
            interface.set_condition(condition, now);
        }
    }

    /// Gives a ground port's address and MTU, or says that it is down.
    pub fn set_ground(&mut self, port: Port, link: Option<(Ipv4Net, u16)>, now: Instant) {
        if let Some((interface, link)) = self.interfaces.get_mut(&port).zip(link)
            && (interface.network, interface.mtu) != link
        {
            (interface.network, interface.mtu) = link;
            interface.drop_neighbor(now);
        }
        self.set_condition(
            port,
            if link.is_some() { Condition::Up } else { Condition::Absent },
            now,
        );
    }

    /// Says what to advertise of a satellite port's link.
    pub fn set_attributes(&mut self, port: Port, attributes: Attributes, now: Instant) {
        if let Some(interface) =
            self.interfaces.get_mut(&port).filter(|each| each.attributes != attributes)
        {
            interface.attributes = attributes;
            self.review_soon(now);
        }
    }

    /// Says which networks and addresses are this node's own.
    pub fn set_networks(&mut self, networks: Vec<Prefix>, now: Instant) {
        if self.networks != networks {
            self.networks = networks;
            self.review_soon(now);
        }
    }

    /// What paths can reserve at `port`, if there is a limit.
    pub fn capacity(&self, port: Port) -> Option<Rate> {
        let interface = self.interfaces.get(&port)?;
        match interface.duty {
            Duty::Linked(contact, _) => contact.rate.or(interface.attributes.capacity),
            _ => interface.attributes.capacity,
        }
    }

    fn those(&self, test: impl Fn(&Interface) -> bool) -> PortSet {
        self.interfaces.iter().filter(|(_, each)| test(each)).map(|(&port, _)| port).collect()
    }

    /// The ports that the link plan leaves without a link now.
    pub fn idle(&self) -> PortSet {
        self.those(|each| each.duty == Duty::Idle)
    }

    /// The ports whose neighbour is in `state`.
    pub fn ports_in(&self, state: State) -> PortSet {
        self.those(|each| each.state() == state)
    }

    /// The ports whose hellos have lately been known to arrive, and those that have lately had some.
    pub fn lively(&self, now: Instant) -> [PortSet; 2] {
        let since = |time: fn(&Interface) -> Instant| {
            self.those(|each| each.is_active() && now < time(each) + each.settings.dead)
        };
        [since(|each| each.listed_at), since(|each| each.heard_at)]
    }

    /// The far end of the link at `port`, where hellos or the plan tell it.
    pub fn far_end(&self, port: Port) -> Option<Endpoint> {
        let interface = self.interfaces.get(&port)?;
        interface.far_end().or(match interface.duty {
            Duty::Linked(contact, _) => {
                Some(if contact.from.node == self.node { contact.to } else { contact.from })
            }
            _ => None,
        })
    }

    /// Takes in a packet for `port`, from `source`. A hello may have come by another path.
    pub fn receive(
        &mut self,
        port: Port,
        source: Ipv4Addr,
        is_returned: bool,
        packet: &[u8],
        now: Instant,
    ) {
        self.counters.packets_received += 1;
        if let Err(fault) = self.take(port, source, is_returned, packet, now) {
            self.counters.packets_discarded += 1;
            self.interfaces.entry(port).and_modify(|interface| interface.last_fault = Some(fault));
        }
    }

    fn take(
        &mut self,
        port: Port,
        address: Ipv4Addr,
        is_returned: bool,
        bytes: &[u8],
        now: Instant,
    ) -> Parsed<()> {
        let own = self.id;
        let seed =
            self.sequence(now).wrapping_mul(0x9E37_79B9) ^ self.counters.packets_received as u32;
        let Some(interface) = self.interfaces.get_mut(&port).filter(|each| each.is_active()) else {
            return Ok(());
        };
        let sequence = interface.settings.authentication.check(bytes)?;
        let Packet { router: id, area, body } = Packet::read(bytes)?;
        let neighbor = interface.neighbor.as_mut().filter(|neighbor| neighbor.id == id);
        if area != self.area {
            return Err(Fault::Area);
        } else if id == own {
            return Err(Fault::OwnId);
        } else if neighbor.as_ref().is_some_and(|neighbor| sequence < neighbor.crypto_sequence) {
            return Err(Fault::Replay);
        }
        let is_known = neighbor.map(|neighbor| neighbor.crypto_sequence = sequence).is_some();
        let sender = Sender { id, address };
        match body {
            Body::Hello(hello) if is_returned => {
                interface.handle_returned(own, sender, &hello, now)
            }
            Body::Hello(hello) => interface.handle_hello(own, sender, &hello, seed, now)?,
            _ if is_returned || !is_known => {}
            Body::Description(description) => {
                interface.handle_description(own, &description, &self.database, now)?
            }
            Body::Request(keys) => interface.handle_request(&keys, &self.database, now),
            Body::Acknowledgement(headers) => {
                interface.handle_acknowledgement(&headers, &self.database, now)
            }
            Body::Update(lsas) => self.handle_update(port, lsas, now)?,
        }
        Ok(())
    }

    fn sequence(&self, now: Instant) -> u32 {
        self.started.1.wrapping_add((now - self.started.0).as_secs() as u32)
    }

    /// Sends a hello by every port at the next turn.
    pub fn greet(&mut self, now: Instant) {
        for interface in self.interfaces.values_mut() {
            interface.hello_at = now;
        }
    }

    /// Does what is due. Call it after any other change, and at [`Self::deadline`].
    pub fn poll(&mut self, now: Instant) {
        let is_plan_due = self.plan_at.is_some_and(|time| time <= now);
        if is_plan_due {
            self.follow_plan(now);
        }
        for interface in self.interfaces.values_mut() {
            interface.poll_hellos(now);
            interface.poll_exchange(now);
        }
        let view =
            |each: &Interface| (each.neighbor.as_ref().map(|each| each.address), each.state());
        if !self.interfaces.values().map(view).eq(self.seen.iter().copied()) {
            self.seen = self.interfaces.values().map(view).collect();
            self.follow_plan(now);
        }
        self.originate(now);
        self.age(now);
        let sequence = self.sequence(now);
        for (&port, interface) in &mut self.interfaces {
            self.counters.lsas_resent += interface.poll_flooding(&self.database, now);
            let returned = interface
                .return_to
                .take()
                .map(|far| (Way::Around(far), Body::Hello(interface.hello(true))));
            let direct = interface.outgoing.drain(..).map(|body| match body {
                _ if !interface.settings.is_satellite => {
                    (Way::Ground(interface.network.addr()), body)
                }
                Body::Hello(_) => (Way::Beacon, body),
                _ => (Way::Link, body),
            });
            for (way, body) in direct.chain(returned) {
                self.counters.packets_sent += 1;
                let octets = match body {
                    Body::Hello(_) => &mut self.counters.hello_octets,
                    Body::Description(_) | Body::Request(_) => &mut self.counters.exchange_octets,
                    Body::Update(_) | Body::Acknowledgement(_) => &mut self.counters.flooded_octets,
                };
                let packet = Packet { router: self.id, area: self.area, body };
                let packet = packet.write(&interface.settings.authentication, sequence);
                *octets += packet.len() as u64;
                self.outgoing.push_back(Transmit { port, way, packet });
            }
        }
    }

    /// When [`Self::poll`] has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        let timers = [self.review_at, self.plan_at, self.database.next_expiry];
        earliest(self.interfaces.values().map(Interface::deadline).chain(timers))
    }

    /// The next packet to send.
    pub fn next_transmit(&mut self) -> Option<Transmit> {
        self.outgoing.pop_front()
    }
}
