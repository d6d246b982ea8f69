//! Routers on a polar grid with gateways below it, on a virtual clock, with seeded faults.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::{IpAddr, Ipv4Addr},
    time::{Duration, Instant},
};

use orbway_multicast::{
    Config, Flags, Network, NextHops, Outgoing, Router, Stream,
    gmp::{Body, Packet, Record},
};
use orbway_orbit::{DOWNLINK, Direction, Km, Location, PolarGrid};
use orbway_wire::{NodeId, Port, PortSet, SessionId};

pub const STREAM: Stream = Stream {
    group: IpAddr::V4(Ipv4Addr::new(239, 1, 1, 1)),
    sender: IpAddr::V4(Ipv4Addr::new(10, 0, 0, 2)),
};
const GROUND: Port = Port::from_bits(1);
const UPLINK: Port = Port::from_bits(2);
const FIRST_GATEWAY: u16 = 1000;

type End = (NodeId, Port);
/// A message and its sender.
type Letter = (NodeId, Vec<u8>);

#[derive(Default)]
pub struct Tables {
    pub sessions: BTreeMap<SessionId, Flags>,
    pub streams: BTreeMap<Stream, SessionId>,
    /// The session ids that an operator has.
    pub reserved: BTreeSet<SessionId>,
}

pub struct World {
    pub grid: PolarGrid,
    moves: u64,
    /// Each gateway's satellite.
    pub above: Vec<NodeId>,
    pub cut: BTreeSet<End>,
    pub congested: BTreeSet<End>,
    /// How many packets the senders have sent.
    packets: u64,
}

struct View<'a>(NodeId, &'a World, &'a mut Tables);

pub fn gateway(index: usize) -> NodeId {
    NodeId(FIRST_GATEWAY + index as u16)
}

impl World {
    pub fn location(&self, node: NodeId) -> Option<Location> {
        Some(self.grid.moved(self.grid.locations().nth(usize::from(node.0) - 1)?, self.moves))
    }

    pub fn at(&self, location: Location) -> NodeId {
        let slots = u64::from(self.grid.per_plane());
        NodeId(1 + self.grid.index(self.grid.moved(location, slots - self.moves % slots)) as u16)
    }

    fn downlink(index: usize) -> Port {
        Port::from_bits(DOWNLINK.number() + index as u8)
    }

    /// The other end of a link that works, and its delay.
    pub fn far(&self, (node, port): End) -> Option<(End, Duration)> {
        let (far, metres) = match (node.0.checked_sub(FIRST_GATEWAY), Direction::of(port)) {
            (Some(index), _) if port == UPLINK => {
                ((self.above[usize::from(index)], Self::downlink(index.into())), 1_500_000)
            }
            (Some(_), _) => return None,
            (None, Some(way)) => {
                let (to, metres) = self.grid.step(self.location(node)?, way)?;
                ((self.at(to), way.opposite().port()), metres)
            }
            (None, None) => {
                let index = usize::from(port.number().checked_sub(DOWNLINK.number())?);
                self.above.get(index).filter(|&&above| above == node)?;
                ((gateway(index), UPLINK), 1_500_000)
            }
        };
        let works = !self.cut.contains(&(node, port)) && !self.cut.contains(&far);
        works.then(|| (far, Duration::from_nanos(u64::from(metres) * 10 / 3)))
    }
}

impl Network for View<'_> {
    fn up(&self) -> PortSet {
        PortSet(u32::MAX).iter().filter(|&port| self.1.far((self.0, port)).is_some()).collect()
    }

    fn is_congested(&self, port: Port) -> bool {
        self.1.congested.contains(&(self.0, port))
    }

    fn neighbor(&self, port: Port) -> Option<(NodeId, Duration)> {
        self.1.far((self.0, port)).map(|((node, _), delay)| (node, delay))
    }

    fn ways(&self, node: NodeId) -> Option<NextHops> {
        let index = usize::from(node.0 - FIRST_GATEWAY);
        let only = |port| NextHops { high: port, low: port };
        let Some(here) = self.1.location(self.0) else { return Some(only(UPLINK)) };
        Some(match self.1.grid.directions(here, self.1.location(self.1.above[index])?, 1) {
            Some(ways) => NextHops { high: ways.primary, low: ways.secondary },
            None => only(World::downlink(index)),
        })
    }

    fn locate(&self, node: NodeId) -> Option<(&PolarGrid, Location)> {
        Some((&self.1.grid, self.1.location(node)?))
    }

    fn set_session(&mut self, session: SessionId, flags: Option<Flags>) -> bool {
        let is_free = !self.2.reserved.contains(&session);
        self.2.sessions.remove(&session);
        self.2.sessions.extend(flags.filter(|_| is_free).map(|flags| (session, flags)));
        is_free
    }

    fn set_stream(&mut self, stream: Stream, session: Option<SessionId>) {
        self.2.streams.remove(&stream);
        self.2.streams.extend(session.map(|session| (stream, session)));
    }

    fn packets(&self, _: SessionId) -> u64 {
        self.1.packets
    }
}

/// Where one packet went.
#[derive(Default)]
pub struct Delivery {
    /// The gateways' indices, once for each copy.
    pub gateways: Vec<usize>,
    pub links: Vec<[End; 2]>,
}

pub struct Sky {
    pub world: World,
    pub nodes: BTreeMap<NodeId, (Router, Tables)>,
    pub random: fastrand::Rng,
    /// The share of messages that are lost, and of those that come again later.
    pub faults: f64,
    pub is_sending: bool,
    config: Config,
    now: Instant,
    /// By time and serial: the receiver, and the message with its sender or else nothing but a wake-up.
    events: BTreeMap<(Instant, u64), (End, Option<Letter>)>,
    serial: u64,
    wakes: BTreeMap<NodeId, Instant>,
}

impl Sky {
    /// An 8 × 16 grid, with `gateways` below different satellites.
    pub fn new(gateways: usize, config: Config, seed: u64) -> Self {
        let grid = PolarGrid::new(8, 16, Km(1375.0), 70.0, true).unwrap();
        let mut random = fastrand::Rng::with_seed(seed);
        let satellites = (1..=128).map(NodeId);
        let above = random.choose_multiple(satellites.clone(), gateways);
        let world = World {
            grid,
            moves: 0,
            above,
            cut: BTreeSet::new(),
            congested: BTreeSet::new(),
            packets: 0,
        };
        let nodes = BTreeMap::new();
        let events = BTreeMap::new();
        let wakes = BTreeMap::new();
        let mut sky = Self {
            world,
            nodes,
            random,
            faults: 0.0,
            is_sending: true,
            config,
            now: Instant::now(),
            events,
            serial: seed << 32,
            wakes,
        };
        for node in satellites.chain((0..gateways).map(gateway)) {
            sky.restart(node);
        }
        sky
    }

    pub fn restart(&mut self, node: NodeId) {
        self.serial += 1 << 20;
        self.nodes.insert(node, (Router::new(node, self.config, self.serial), Tables::default()));
        let moves = self.world.moves;
        self.with(node, |router, view, now| {
            if node.0 < FIRST_GATEWAY {
                router.set_moves(moves, view, now)
            } else {
                router.set_ground(GROUND, &[Ipv4Addr::new(10, 0, 0, 1).into()], now)
            }
        });
    }

    fn schedule(&mut self, delay: Duration, to: End, message: Option<Letter>) {
        self.serial += 1;
        self.events.insert((self.now + delay, self.serial), (to, message));
    }

    fn with(&mut self, node: NodeId, work: impl FnOnce(&mut Router, &mut dyn Network, Instant)) {
        let (router, tables) = self.nodes.get_mut(&node).unwrap();
        let mut view = View(node, &self.world, tables);
        work(router, &mut view, self.now);
        router.poll(&mut view, self.now);
        let deadline = router.deadline();
        let sent = std::iter::from_fn(|| router.next_outgoing()).collect::<Vec<_>>();
        if let Some(time) = deadline
            .filter(|&time| self.wakes.get(&node).is_none_or(|&set| time < set || set <= self.now))
        {
            self.wakes.insert(node, time);
            self.schedule(time - self.now, (node, Port::HOST), None);
        }
        for outgoing in sent {
            let distant = |node| ((node, Port::HOST), Duration::from_millis(80));
            let (ways, message): (Vec<_>, _) = match outgoing {
                Outgoing::Link(port, message) => {
                    (self.world.far((node, port)).into_iter().collect(), message)
                }
                Outgoing::Node(to, message) => (vec![distant(to)], message),
                Outgoing::Flood(message) => {
                    ((0..self.world.above.len()).map(gateway).map(distant).collect(), message)
                }
                Outgoing::Query(..) => continue,
            };
            let bytes = message.encode();
            assert!(bytes.len() <= 2048);
            for (to, delay) in ways {
                let again = delay + Duration::from_millis(self.random.u64(..300));
                let delays = [
                    (self.random.f64() >= self.faults).then_some(delay),
                    (self.random.f64() < self.faults).then_some(again),
                ];
                for delay in delays.into_iter().flatten() {
                    self.schedule(delay, to, Some((node, bytes.clone())));
                }
            }
        }
    }

    pub fn run(&mut self, seconds: f64) {
        let end = self.now + Duration::from_secs_f64(seconds);
        while let Some(event) = self.events.first_entry().filter(|event| event.key().0 <= end) {
            let ((time, _), ((node, port), message)) = event.remove_entry();
            self.now = time;
            self.world.packets += u64::from(self.is_sending);
            self.with(node, |router, view, now| {
                if let Some((from, bytes)) = message {
                    router.receive((from, port), &bytes, view, now);
                }
            });
        }
        self.now = end;
    }

    /// Has every node see how its links are.
    pub fn check_links(&mut self) {
        for node in self.nodes.keys().copied().collect::<Vec<_>>() {
            self.with(node, |_, _, _| ());
        }
    }

    pub fn send(&mut self, index: usize, stream: Stream) {
        self.with(gateway(index), |router, view, now| {
            assert!(router.notice(stream, GROUND, view, now))
        });
    }

    pub fn listen(&mut self, index: usize, is_member: bool) {
        let record =
            Record { kind: 3 + u8::from(is_member), group: STREAM.group, sources: Vec::new() };
        let packet =
            Packet { from: Ipv4Addr::new(10, 0, 0, 9).into(), body: Body::Report(vec![record]) };
        self.with(gateway(index), |router, _, now| router.receive_gmp(GROUND, &packet, now));
    }

    pub fn hand_over(&mut self, index: usize, to: NodeId) {
        self.world.above[index] = to;
        self.with(gateway(index), |router, view, now| router.lose_port(UPLINK, view, now));
        self.check_links();
    }

    /// As in the lab, satellites learn of a move in no fixed order, and then lose their old links.
    pub fn move_on(&mut self) {
        self.world.moves += 1;
        let moves = self.world.moves;
        let mut satellites = (1..=128).map(NodeId).collect::<Vec<_>>();
        self.random.shuffle(&mut satellites);
        for node in satellites {
            self.with(node, |router, view, now| router.set_moves(moves, view, now));
        }
    }

    /// Follows a packet through the tables, as XDP would.
    pub fn deliver(&self, index: usize, stream: Stream) -> Delivery {
        let mut delivery = Delivery::default();
        let Some(session) = self.nodes[&gateway(index)].1.streams.get(&stream) else {
            return delivery;
        };
        let mut copies = vec![(gateway(index), None)];
        while let Some((node, from)) = copies.pop() {
            let Some(flags) =
                self.nodes[&node].1.sessions.get(session).filter(|flags| flags.parent == from)
            else {
                continue;
            };
            for port in flags.ports.iter().filter(|&port| Some(port) != from) {
                if let Some((far, _)) = self.world.far((node, port)) {
                    delivery.links.push([(node, port), far]);
                    copies.push((far.0, Some(far.1)));
                }
                delivery.gateways.extend(
                    node.0.checked_sub(FIRST_GATEWAY).filter(|_| port == GROUND).map(usize::from),
                );
            }
        }
        delivery.gateways.sort();
        delivery
    }

    pub fn entries(&self) -> usize {
        self.nodes.values().map(|(_, tables)| tables.sessions.len()).sum()
    }
}
