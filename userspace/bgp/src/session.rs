//! A peer's connections, and the state machine of RFC 4271 section 8.

use std::{
    net::{IpAddr, Ipv4Addr},
    rc::Rc,
    time::{Duration, Instant},
};

use orbway_wire::NodeId;
use tracing::info;

use crate::{
    Dial, Event, Resolver, Speaker,
    config::{AddPathMode, Neighbor, PORT},
    packet::{AddPath, FAMILIES, Format, GracefulRestart, Message, Notification, Open},
    policy::Filter,
    rib::{Kind, PeerId, Source, Which},
    rib_out::RibOut,
    tasks::Task,
};

/// How long a peer has for its OPEN.
const OPEN_TIMEOUT: Duration = Duration::from_secs(240);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// A session that has lasted this long resets the count of failures.
const STABLE_TIME: Duration = Duration::from_secs(30);
/// A connection that is older than this was not made at the same time as a new one.
const COLLISION_WINDOW: Duration = Duration::from_secs(5);
/// How long a peer may take nothing that is sent to it (RFC 9687).
const SEND_HOLD_TIME: Duration = Duration::from_secs(480);
/// How long stale routes outlive the return of a peer that sends no End-of-RIB.
const STALE_TIME: Duration = Duration::from_secs(360);
/// How long a peer that sent too many prefixes is kept out.
const PENALTY: Duration = Duration::from_secs(300);

/// A TCP connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub(crate) PeerId, u32);

/// Our addresses on a connection's link, by family: the next hops that mean this speaker.
pub type Locals = [Option<IpAddr>; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Connect,
    OpenSent,
    OpenConfirm,
    Established,
}

pub struct Connection {
    id: ConnectionId,
    is_outgoing: bool,
    began: Instant,
    pub state: State,
    pub locals: Locals,
    /// The start of a message that has not all arrived.
    input: Vec<u8>,
    pub output: Vec<u8>,
    /// The peer's OPEN.
    pub open: Option<Open>,
    /// What is agreed: the families, how messages are read and written, and the hold time.
    pub families: [bool; 2],
    pub formats: [Format; 2],
    pub hold_time: Option<Duration>,
    expires: Option<Instant>,
    keepalive_at: Option<Instant>,
    /// When it was last asked for its output.
    pub drained: Instant,
}

impl Connection {
    pub fn send(&mut self, message: &Message) {
        message.encode(&mut self.output, self.formats[1]);
    }
}

pub struct Peer {
    pub config: Neighbor,
    /// For a BGP-S peer, its address in the satellite network.
    pub node: Option<NodeId>,
    pub import: Filter,
    pub export: Filter,
    pub exports_nothing: bool,
    /// At most one each way.
    pub connections: Vec<Connection>,
    /// Its latest session, and the earlier ones that may still have stale paths.
    pub source: Rc<Source>,
    pub earlier_sources: Vec<Rc<Source>>,
    pub rib_out: RibOut,
    /// Its paths, and those of them that are accepted.
    pub counts: [usize; 2],
    /// By family, whether its End-of-RIB is still to come.
    pub is_loading: [bool; 2],
    pub stale_until: Option<Instant>,
    pub dial_at: Instant,
    /// Until then its connections are refused.
    pub idle_until: Instant,
    failures: u32,
    pub since: Instant,
    pub last_error: Option<String>,
    pub updates: [u64; 2],
    pub faults: u64,
    pub sessions: u64,
}

impl Peer {
    pub fn new(id: PeerId, config: Neighbor, kind: Kind, now: Instant) -> Self {
        Self {
            node: if let Kind::Satellite(node) = kind { Some(node) } else { None },
            source: Source::new(id, kind, config.address, config.asn, Ipv4Addr::UNSPECIFIED),
            earlier_sources: Vec::new(),
            is_loading: [true; 2],
            exports_nothing: false,
            // Time for the route to a BGP-S peer to be installed.
            dial_at: now + Duration::from_millis(50),
            idle_until: now,
            since: now,
            config,
            import: Default::default(),
            export: Default::default(),
            connections: Default::default(),
            rib_out: Default::default(),
            counts: Default::default(),
            stale_until: Default::default(),
            failures: Default::default(),
            last_error: Default::default(),
            updates: Default::default(),
            faults: Default::default(),
            sessions: Default::default(),
        }
    }

    pub fn session(&self) -> Option<&Connection> {
        self.connections.iter().find(|connection| connection.state == State::Established)
    }

    pub fn session_mut(&mut self) -> Option<&mut Connection> {
        self.connections.iter_mut().find(|connection| connection.state == State::Established)
    }

    fn should_dial(&self) -> bool {
        !self.config.passive && self.connections.is_empty()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let timers = self
            .connections
            .iter()
            .flat_map(|connection| [connection.expires, connection.keepalive_at]);
        timers
            .chain([
                self.stale_until,
                self.rib_out.interrupted_at,
                self.should_dial().then_some(self.dial_at.max(self.idle_until)),
            ])
            .flatten()
            .min()
    }
}

/// Why a connection ends.
pub enum End {
    Sent(Notification),
    Received(Notification),
    /// TCP ended, or never began.
    Lost(String),
}

impl Speaker {
    pub(crate) fn connection(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.peers.get_mut(&id.0)?.connections.iter_mut().find(|connection| connection.id == id)
    }

    fn add_connection(&mut self, peer: PeerId, is_outgoing: bool, now: Instant) -> ConnectionId {
        self.serial = self.serial.wrapping_add(1);
        let id = ConnectionId(peer, self.serial);
        let state = State::Connect;
        let expires = Some(now + CONNECT_TIMEOUT);
        let connection = Connection {
            id,
            is_outgoing,
            began: now,
            state,
            locals: Default::default(),
            input: Default::default(),
            output: Default::default(),
            open: Default::default(),
            families: Default::default(),
            formats: Default::default(),
            hold_time: Default::default(),
            expires,
            keepalive_at: Default::default(),
            drained: now,
        };
        self.peers.entry(peer).and_modify(|peer| peer.connections.push(connection));
        id
    }

    /// Takes a connection from `remote`, unless that is no peer or is kept out for now.
    pub fn accept(&mut self, remote: IpAddr, locals: Locals, now: Instant) -> Option<ConnectionId> {
        let (&id, peer) = self
            .peers
            .iter()
            .find(|(_, peer)| peer.config.address == remote && peer.idle_until <= now)?;
        let earlier = peer
            .connections
            .iter()
            .find(|each| !each.is_outgoing && each.state != State::Established);
        if let Some(earlier) = earlier.map(|connection| connection.id) {
            self.end(earlier, End::Sent(Notification::COLLISION), now);
        }
        let id = self.add_connection(id, false, now);
        self.connected(id, locals, now);
        Some(id)
    }

    fn own_open(&self, peer: &Peer) -> Open {
        let config = &peer.config;
        let has_restarted = self.deferred_until.is_some();
        let forwarding =
            FAMILIES.map(|family| config.has(family).then_some(has_restarted || peer.sessions > 0));
        let add_path = AddPath {
            receives: config.add_path != AddPathMode::Off,
            sends: config.add_path == AddPathMode::Both,
        };
        Open {
            asn: self.config.asn,
            hold_time: config.hold_time_s.unwrap_or(90),
            id: self.config.id(),
            families: FAMILIES.map(|family| config.has(family)),
            wide: true,
            refreshes: true,
            restart: (config.graceful_restart != Some(false)).then_some(GracefulRestart {
                has_restarted,
                seconds: self.restart_time().as_secs() as u16,
                forwarding,
            }),
            add_path: FAMILIES
                .map(|family| if config.has(family) { add_path } else { AddPath::default() }),
            is_satellite: peer.node.is_some(),
        }
    }

    /// A connection that [`Event::Dial`] asked for is up.
    pub fn connected(&mut self, id: ConnectionId, locals: Locals, now: Instant) {
        let open = self.peers.get(&id.0).map(|peer| self.own_open(peer));
        if let Some((connection, open)) = self.connection(id).zip(open) {
            connection.state = State::OpenSent;
            connection.locals = locals;
            connection.expires = Some(now + OPEN_TIMEOUT);
            connection.send(&Message::Open(open));
        }
    }

    /// A connection has ended, or could not be made.
    pub fn closed(&mut self, id: ConnectionId, cause: impl ToString, now: Instant) {
        self.end(id, End::Lost(cause.to_string()), now);
    }

    /// Ends all of a peer's connections.
    pub(crate) fn reset(&mut self, peer: PeerId, notification: &Notification, now: Instant) {
        let connections = self.peers.get(&peer).into_iter().flat_map(|peer| &peer.connections);
        for id in connections.map(|connection| connection.id).collect::<Vec<_>>() {
            self.end(id, End::Sent(notification.clone()), now);
        }
        self.withdraw_paths(peer, [true; 2], Which::All, now);
    }

    pub(crate) fn end(&mut self, id: ConnectionId, end: End, now: Instant) {
        let Some(peer) = self.peers.get_mut(&id.0) else { return };
        let Some(index) = peer.connections.iter().position(|connection| connection.id == id) else {
            return;
        };
        let mut connection = peer.connections.remove(index);
        let cause = match &end {
            End::Sent(notification) => format!("sent {notification}"),
            End::Received(notification) => format!("received {notification}"),
            End::Lost(cause) => cause.clone(),
        };
        connection.output.clear();
        if let End::Sent(notification) = &end {
            connection.send(&Message::Notification(notification.clone()));
            if (notification.code, notification.subcode) == (6, 1) {
                peer.idle_until = now + PENALTY;
            }
        }
        self.events.push_back(Event::Close(id, connection.output));
        if peer.session().is_some() {
            return;
        }
        let is_collision =
            matches!(&end, End::Sent(why) | End::Received(why) if *why == Notification::COLLISION);
        // A refused connection says less than the notification before it.
        if !is_collision && (connection.state > State::Connect || peer.last_error.is_none()) {
            peer.last_error = Some(cause.clone());
        }
        // A session that keeps failing is tried less and less often.
        peer.failures = if connection.state == State::Established && now > peer.since + STABLE_TIME
        {
            0
        } else {
            peer.failures + 1
        };
        peer.dial_at = now
            + Duration::from_millis(500 << peer.failures.min(6))
                .mul_f64(0.75 + self.random.f64() / 4.0);
        if connection.state != State::Established {
            return;
        }
        info!("BGP session with {} is down: {cause}", peer.config.address);
        peer.rib_out = RibOut::default();
        peer.since = now;
        // A restart is not undone because its two connections crossed.
        if is_collision && peer.stale_until.is_some() {
            return peer.source.is_stale.set(true);
        }
        let is_helper = matches!(end, End::Lost(_)) && peer.config.graceful_restart != Some(false);
        let restart = match connection.open {
            Some(open) if is_helper => open.restart.unwrap_or_default(),
            _ => GracefulRestart::default(),
        };
        let kept = restart.forwarding.map(|state| state.is_some());
        peer.stale_until =
            kept.contains(&true).then(|| now + Duration::from_secs(restart.seconds.into()));
        // What was stale from a restart before this one goes.
        let source = Rc::clone(&peer.source);
        self.withdraw_paths(id.0, [true; 2], Which::Stale, now);
        self.withdraw_paths(id.0, kept.map(|is_kept| !is_kept), Which::All, now);
        source.is_stale.set(true);
        if matches!(&end, End::Sent(why) if *why == Notification::HOLD_TIMER_EXPIRED) {
            self.report_timeout(id.0, now);
        }
    }

    /// Takes in bytes from a connection.
    pub fn handle_input(
        &mut self,
        id: ConnectionId,
        bytes: &[u8],
        resolver: Resolver<'_>,
        now: Instant,
    ) {
        let Some(connection) = self.connection(id) else { return };
        let mut buffer = std::mem::take(&mut connection.input);
        buffer.extend(bytes);
        let mut rest = &buffer[..];
        while let Some(connection) = self.connection(id) {
            let handled = match Message::decode(&mut rest, connection.formats[0]) {
                Ok(Some(message)) => self.handle_message(id, message, resolver, now),
                Ok(None) => return connection.input = rest.into(),
                Err(notification) => Err(End::Sent(notification)),
            };
            if let Err(end) = handled {
                self.end(id, end, now);
            }
        }
    }

    fn handle_message(
        &mut self,
        id: ConnectionId,
        message: Message,
        resolver: Resolver<'_>,
        now: Instant,
    ) -> Result<(), End> {
        let Some(connection) = self.connection(id) else { return Ok(()) };
        let state = connection.state;
        connection.expires = connection.hold_time.map(|time| now + time);
        let is_satellite = self.peers.get(&id.0).is_some_and(|peer| peer.node.is_some());
        match (state, message) {
            (_, Message::Notification(notification)) => return Err(End::Received(notification)),
            (State::OpenSent, Message::Open(open)) => {
                self.handle_open(id, open, now).map_err(End::Sent)?
            }
            (State::OpenConfirm, Message::Keepalive) => self.establish(id, now),
            (State::Established, Message::Keepalive | Message::RouteRefresh(None)) => {}
            (State::Established, Message::Update(update)) => {
                self.handle_update(id.0, update, resolver, now).map_err(End::Sent)?
            }
            (State::Established, Message::RouteRefresh(Some(family))) => {
                self.start_sweep([Task::Resend(id.0, family)], now)
            }
            (State::Established, Message::Poll(poll)) if is_satellite => {
                self.handle_poll(id.0, poll, now)
            }
            (State::Established, Message::Delay(delay)) if is_satellite => {
                self.handle_delay(id.0, delay, now)
            }
            // RFC 6608.
            _ => return Err(End::Sent(Notification::plain(5, state as u8))),
        }
        Ok(())
    }

    fn handle_open(
        &mut self,
        id: ConnectionId,
        open: Open,
        now: Instant,
    ) -> Result<(), Notification> {
        let Some(peer) = self.peers.get(&id.0) else { return Ok(()) };
        let own = self.own_open(peer);
        let families = [0, 1].map(|family| own.families[family] && open.families[family]);
        if open.asn != peer.config.asn {
            return Err(Notification::BAD_PEER_AS);
        } else if open.id.is_unspecified() || (open.id, open.asn) == (own.id, own.asn) {
            return Err(Notification::BAD_IDENTIFIER);
        } else if matches!(open.hold_time, 1 | 2) {
            return Err(Notification::BAD_HOLD_TIME);
        } else if families == [false; 2] || (own.is_satellite && !open.is_satellite) {
            return Err(Notification::UNSUPPORTED_CAPABILITY);
        }
        self.resolve_collisions(id, &own, &open, now)?;
        let Some(connection) = self.connection(id) else { return Ok(()) };
        let format = |from: &Open, to: &Open| Format {
            wide: open.wide,
            add_path: [0, 1]
                .map(|family| from.add_path[family].sends && to.add_path[family].receives),
            is_external: own.asn != open.asn,
        };
        connection.formats = [format(&open, &own), format(&own, &open)];
        connection.hold_time = Some(Duration::from_secs(own.hold_time.min(open.hold_time).into()))
            .filter(|time| !time.is_zero());
        connection.expires = Some(now + connection.hold_time.unwrap_or(OPEN_TIMEOUT));
        connection.keepalive_at = connection.hold_time.map(|time| now + time / 3);
        connection.state = State::OpenConfirm;
        connection.families = families;
        connection.open = Some(open);
        connection.send(&Message::Keepalive);
        Ok(())
    }

    /// Section 6.8: of two connections, the one that the greater identifier made stays.
    ///
    /// Those that have no OPEN yet are judged too. Otherwise both could get our KEEPALIVE, and a
    /// peer that saw an established session end would drop the routes that it keeps for our restart.
    fn resolve_collisions(
        &mut self,
        id: ConnectionId,
        own: &Open,
        open: &Open,
        now: Instant,
    ) -> Result<(), Notification> {
        let keeps_outgoing = (own.id, own.asn) > (open.id, open.asn);
        while let Some(peer) = self.peers.get(&id.0)
            && let Some(rival) = peer.connections.iter().find(|other| other.id != id)
        {
            let is_fresh = now < rival.began + COLLISION_WINDOW;
            let is_preferred = rival.is_outgoing == keeps_outgoing;
            let is_same_restart = is_fresh
                && peer.stale_until.is_some()
                && rival.open.as_ref().is_some_and(Open::has_restarted);
            let end = match rival.state {
                State::Established
                    if own.restart.is_some() && open.has_restarted() && !is_same_restart =>
                {
                    End::Lost("the peer has restarted".into())
                }
                State::Established => return Err(Notification::COLLISION),
                State::OpenConfirm if is_preferred => return Err(Notification::COLLISION),
                State::OpenSent if is_preferred && is_fresh => return Err(Notification::COLLISION),
                _ => End::Sent(Notification::COLLISION),
            };
            self.end(rival.id, end, now);
        }
        Ok(())
    }

    fn establish(&mut self, id: ConnectionId, now: Instant) {
        let Some(connection) = self.connection(id) else { return };
        connection.state = State::Established;
        let (Some(open), families) = (connection.open.clone(), connection.families) else { return };
        let Some(peer) = self.peers.get_mut(&id.0) else { return };
        info!("BGP session with {} is up", peer.config.address);
        let source =
            Source::new(id.0, peer.source.kind, peer.source.address, peer.source.asn, open.id);
        peer.earlier_sources.push(std::mem::replace(&mut peer.source, source));
        peer.earlier_sources.retain(|source| Rc::strong_count(source) > 1);
        peer.since = now;
        peer.sessions += 1;
        peer.is_loading = families.map(|is_agreed| is_agreed && open.restart.is_some());
        peer.stale_until = peer.stale_until.map(|_| now + STALE_TIME);
        peer.rib_out = RibOut::starting(families);
        let kept = open.restart.unwrap_or_default().forwarding;
        let lost = [0, 1].map(|family| !families[family] || kept[family] != Some(true));
        self.withdraw_paths(id.0, lost, Which::Stale, now);
        self.start_sweep([Task::Export(id.0)], now);
    }

    pub(crate) fn run_peer_timers(&mut self, id: PeerId, now: Instant) {
        let Some(peer) = self.peers.get_mut(&id) else { return };
        let mut ended = Vec::new();
        for connection in &mut peer.connections {
            if connection.expires.is_some_and(|time| time <= now) {
                let is_up = connection.state > State::Connect;
                ended.push((
                    connection.id,
                    if is_up {
                        End::Sent(Notification::HOLD_TIMER_EXPIRED)
                    } else {
                        End::Lost("no answer".into())
                    },
                ));
            } else if connection.keepalive_at.is_some_and(|time| time <= now) {
                connection.keepalive_at = connection.hold_time.map(|time| now + time / 3);
                if connection.output.is_empty() {
                    connection.send(&Message::Keepalive);
                } else if now > connection.drained + SEND_HOLD_TIME {
                    ended.push((connection.id, End::Sent(Notification::SEND_HOLD_TIMER_EXPIRED)));
                }
            }
        }
        let has_given_up = peer.stale_until.take_if(|&mut time| time <= now).is_some();
        if peer.should_dial() && peer.dial_at.max(peer.idle_until) <= now {
            let Neighbor { address, port, local_address, password, multihop, .. } =
                peer.config.clone();
            let is_one_hop = !multihop && peer.source.kind == Kind::External;
            let dial = Dial {
                remote: (address, port.unwrap_or(PORT)).into(),
                local: local_address,
                password,
                is_one_hop,
            };
            let connection = self.add_connection(id, true, now);
            self.events.push_back(Event::Dial(connection, dial));
        }
        for (connection, end) in ended {
            self.end(connection, end, now);
        }
        if has_given_up {
            self.withdraw_paths(id, [true; 2], Which::Stale, now);
        }
    }
}
