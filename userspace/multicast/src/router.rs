//! One node's multicast routing: what it is told, and what it sends.

use std::{
    collections::{BTreeMap, VecDeque},
    net::IpAddr,
    time::{Duration, Instant},
};

use orbway_link::earliest;
use orbway_wire::{NodeId, Port, PortSet, SessionId};

use crate::{
    Config, Network, Stream,
    branch::Entry,
    directory::Directory,
    gmp::{self, Query},
    listeners::Listeners,
    message::Message,
    moves::Moves,
    report::Counters,
    root::Root,
};

/// How finely the timers of roots and of joins are kept, and those of other entries.
const TICK: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(1)];

/// Something to send.
#[derive(Clone, Debug)]
pub enum Outgoing {
    /// To the neighbour at a port.
    Link(Port, Message),
    /// To one node, by whatever way there is.
    Node(NodeId, Message),
    /// To every node.
    Flood(Message),
    /// To the hosts at a ground port.
    Query(Port, Query),
}

/// One node's multicast routing.
pub struct Router {
    pub(crate) id: NodeId,
    pub(crate) config: Config,
    pub(crate) entries: BTreeMap<SessionId, Entry>,
    pub(crate) roots: BTreeMap<Stream, Root>,
    pub(crate) listeners: Listeners,
    pub(crate) directory: Directory,
    pub(crate) moves: Moves,
    pub(crate) last_generation: u64,
    pub(crate) random: fastrand::Rng,
    pub(crate) outgoing: VecDeque<Outgoing>,
    pub(crate) counters: Counters,
    pub(crate) is_dirty: bool,
    pub(crate) edition: u64,
    /// Until when a restarted daemon trusts its predecessor's listeners.
    pub(crate) relearning_until: Option<Instant>,
    up: PortSet,
    tick_at: Option<Instant>,
}

/// A router at work on its network, at one moment.
pub struct Turn<'a> {
    pub router: &'a mut Router,
    pub network: &'a mut dyn Network,
    pub now: Instant,
}

impl Router {
    /// One with no trees. `incarnation` must be far greater at each start, as microseconds are.
    pub fn new(id: NodeId, config: Config, incarnation: u64) -> Self {
        Self {
            id,
            config,
            entries: BTreeMap::new(),
            roots: BTreeMap::new(),
            listeners: Listeners::new(Duration::from_secs(config.query_interval_s.into())),
            directory: Directory::default(),
            moves: Moves::default(),
            last_generation: incarnation,
            random: fastrand::Rng::with_seed(incarnation ^ u64::from(id.0) << 48),
            outgoing: VecDeque::new(),
            counters: Counters::default(),
            is_dirty: false,
            edition: 0,
            relearning_until: None,
            up: PortSet::default(),
            tick_at: None,
        }
    }

    pub(crate) fn turn<'a>(&'a mut self, network: &'a mut dyn Network, now: Instant) -> Turn<'a> {
        self.is_dirty = true;
        Turn { router: self, network, now }
    }

    /// Says which addresses a ground port queries from: one of each IP version, or none while it is down.
    pub fn set_ground(&mut self, port: Port, addresses: &[IpAddr], now: Instant) {
        self.listeners.set_port(port, addresses, now);
        self.is_dirty = true;
    }

    /// Takes in IGMP or MLD from a ground port.
    pub fn receive_gmp(&mut self, port: Port, packet: &gmp::Packet, now: Instant) {
        self.counters.reports_refused += self.listeners.receive(port, packet, now);
        self.is_dirty = true;
    }

    /// Takes note of a packet that came by a ground port and found no session. Returns whether
    /// its stream will have one.
    pub fn notice(
        &mut self,
        stream: Stream,
        port: Port,
        network: &mut dyn Network,
        now: Instant,
    ) -> bool {
        self.roots.contains_key(&stream) || self.turn(network, now).open_root(stream, port)
    }

    /// Takes in a message from the node `from`, which came by `port`.
    pub fn receive(
        &mut self,
        (from, port): (NodeId, Port),
        bytes: &[u8],
        network: &mut dyn Network,
        now: Instant,
    ) {
        self.counters.messages_received += 1;
        let Some(message) = Message::decode(bytes) else { return self.counters.malformed += 1 };
        let mut turn = self.turn(network, now);
        match message {
            Message::Setup { tree, walk, wanted } => turn.handle_setup(tree, port, walk, wanted),
            Message::Teardown(tree) => turn.handle_teardown(tree, port),
            Message::Refresh(tree) => turn.handle_refresh(tree, port),
            Message::Leave(tree, member) => turn.handle_leave(tree, port, member),
            Message::Report { tree, news, path } => turn.handle_report(tree, port, news, path),
            Message::Join { source, stream, member, hops } => {
                turn.handle_join(source, stream, member, hops)
            }
            Message::Announce(claims) => turn.handle_claims(from, &claims),
            Message::Solicit => turn.router.directory.announce_soon(now),
            Message::Parcel { moves, entries } => turn.handle_handover(moves, entries),
        }
    }

    /// Says that a port's link is now another.
    pub fn lose_port(&mut self, port: Port, network: &mut dyn Network, now: Instant) {
        self.turn(network, now).lose_port(port);
    }

    /// Says how often the satellites of its polar grid have moved on.
    pub fn set_moves(&mut self, moves: u64, network: &mut dyn Network, now: Instant) {
        self.turn(network, now).move_on(moves);
    }

    /// Whether a stream that starts here has its session.
    pub fn is_carried(&self, stream: Stream) -> bool {
        self.roots.get(&stream).is_some_and(|root| root.active.is_some())
    }

    /// Whether a tree has `session` here.
    pub fn has_session(&self, session: SessionId) -> bool {
        self.entries.contains_key(&session)
    }

    /// Does what is due. Call it after any other change, and at [`Self::deadline`].
    pub fn poll(&mut self, network: &mut dyn Network, now: Instant) {
        let up = network.up();
        if !self.is_dirty && up == self.up && self.deadline().is_none_or(|time| now < time) {
            return;
        }
        let lost = PortSet(std::mem::replace(&mut self.up, up).0 & !up.0);
        let queries = self.listeners.poll(now);
        self.outgoing.extend(queries.into_iter().map(|(port, query)| Outgoing::Query(port, query)));
        let mut turn = self.turn(network, now);
        for port in lost.iter() {
            turn.lose_port(port);
        }
        turn.tend_entries();
        turn.tend_roots();
        let is_joining = turn.tend_directory();
        let is_busy = is_joining || !self.roots.is_empty();
        let has_state = is_busy || !self.entries.is_empty() || !self.directory.is_empty();
        self.tick_at = earliest([
            has_state.then(|| now + TICK[usize::from(!is_busy)]),
            self.listeners.deadline(),
        ]);
        self.is_dirty = false;
    }

    /// When [`Self::poll`] has something to do.
    pub fn deadline(&self) -> Option<Instant> {
        self.tick_at
    }

    /// The next thing to send.
    pub fn next_outgoing(&mut self) -> Option<Outgoing> {
        self.outgoing.pop_front().inspect(|_| self.counters.messages_sent += 1)
    }
}

impl Turn<'_> {
    pub fn send(&mut self, port: Port, message: Message) {
        self.router.outgoing.push_back(Outgoing::Link(port, message));
    }
}
