//! Runs the continuity checks and the DCN on the data plane's ports.

use std::time::{Duration, Instant, SystemTime};

use orbway_dataplane::{Dataplane, Inbox};
use orbway_link::{
    dcn::{Dcn, Service},
    earliest,
    oam::{Continuity, Counts},
};
use orbway_wire::{NodeId, Port, PortSet, frame::Oam, mailbox::Outbox};
use tracing::{info, warn};
use zerocopy::FromZeros;

use crate::Config;

/// A satellite's tables, for its successor.
pub const HANDOVER: Service = Service(1);
/// A control request from another node.
pub const REQUEST: Service = Service(2);
/// The answer to one.
pub const ANSWER: Service = Service(3);
/// For the Active Peer Register.
pub const REGISTER: Service = Service(4);
/// From it, for a peer gateway.
pub const PEER_GATEWAY: Service = Service(5);
/// For multicast routing. Traffic engineering has those between.
pub const MULTICAST: Service = Service(9);

/// How long segments wait for frames of data, at a port that is sending some.
const HOLD: Duration = Duration::from_millis(2);

/// How busy a port is.
#[derive(Clone, Copy)]
struct Traffic {
    frames: u64,
    counted: Instant,
    /// Whether a frame of data can be expected within [`HOLD`].
    is_busy: bool,
    held_until: Option<Instant>,
}

pub struct Links {
    continuity: Option<Continuity>,
    pub dcn: Option<Dcn>,
    traffic: [Traffic; Port::COUNT],
    /// The frames that were made only to carry a segment.
    pub carriers: u64,
}

impl Links {
    pub fn new(config: &Config, dataplane: &mut Dataplane, now: Instant) -> Self {
        let since_1970 = wall_clock();
        if config.oam_interval.is_none() {
            dataplane.set_silent(PortSet::default());
        }
        Self {
            continuity: config
                .oam_interval
                .map(|interval| Continuity::new(interval, dataplane.silent(), now)),
            dcn: config.dcn_key.clone().map(|key| {
                Dcn::new(config.spec.id, key, since_1970, fastrand::u64(..) ^ since_1970)
            }),
            traffic: [Traffic { frames: 0, counted: now, is_busy: false, held_until: None };
                Port::COUNT],
            carriers: 0,
        }
    }

    /// Takes the link of `port` to be a new one.
    pub fn forget(&mut self, port: Port, dataplane: &mut Dataplane) {
        self.continuity.iter_mut().for_each(|continuity| continuity.forget(port));
        dataplane.set_silent(dataplane.silent().with(port, false));
        self.dcn.iter_mut().for_each(|dcn| dcn.set_ports(dataplane.usable().with(port, false)));
    }

    /// Sends a message over the DCN. The protocols ask again for what does not arrive.
    pub fn send(&mut self, to: NodeId, service: Service, body: &[u8], now: Instant) {
        if let Some(Err(refusal)) = self.dcn.as_mut().map(|dcn| dcn.send(to, service, body, now)) {
            warn!("nothing is sent to node {to}: {refusal}");
        }
    }

    /// The ports that hear nothing of their neighbours.
    pub fn deaf(&self) -> PortSet {
        self.continuity.as_ref().map(Continuity::deaf).unwrap_or_default()
    }

    /// Whether a check by `port` is still waiting for its answer.
    pub fn is_in_doubt(&self, port: Port, dataplane: &Dataplane) -> bool {
        let is_confirmed =
            |continuity: &Continuity| continuity.is_confirmed(port, counts(dataplane, port));
        dataplane.connected().contains(port) && !self.continuity.as_ref().is_none_or(is_confirmed)
    }

    /// Takes in the segments that have arrived. False if there are more.
    pub fn receive(&mut self, inbox: &mut Inbox, dataplane: &Dataplane, now: Instant) -> bool {
        // A flood of them must leave time for the rest.
        for _ in 0..1024 {
            let Some((port, field)) = inbox.take() else { return true };
            if let Some(dcn) = &mut self.dcn {
                dcn.set_ports(dataplane.usable());
                dcn.receive(port, &field, now, &|node| dataplane.port_towards(node));
            }
        }
        false
    }

    /// Sends what the DCN has. Returns when it and [`Self::check`] must be called again.
    pub fn run(&mut self, dataplane: &mut Dataplane, now: Instant) -> Option<Instant> {
        if let Some(dcn) = &mut self.dcn {
            dcn.set_ports(dataplane.usable());
            dcn.poll(now, &|node| dataplane.port_towards(node));
            dataplane.connected().iter().for_each(|port| self.carry(port, dataplane, now));
        }
        let holds = dataplane.connected().iter().map(|port| self.traffic[port.index()].held_until);
        let timers = [
            self.continuity.as_ref().map(Continuity::deadline),
            self.dcn.as_ref().and_then(Dcn::deadline),
        ];
        earliest(holds.chain(timers))
    }

    /// Sends the continuity checks that are due, and sets the ports' states.
    pub fn check(&mut self, dataplane: &mut Dataplane, now: Instant) {
        let Some(continuity) = self.continuity.as_mut().filter(|each| each.deadline() <= now)
        else {
            return;
        };
        let due = continuity.poll(now, dataplane.connected(), |port| counts(dataplane, port));
        let (silent, deaf) = (continuity.silent(), continuity.deaf());
        for port in PortSet((silent.0 ^ dataplane.silent().0) & dataplane.connected().0).iter() {
            info!(
                port = port.number(),
                up = !silent.contains(port),
                "port {port} is {}",
                if silent.contains(port) { "down: its checks go unanswered" } else { "up" }
            );
        }
        dataplane.set_silent(silent);
        let NodeId(node) = dataplane.spec().id;
        let check = |port: Port| Oam {
            function: Oam::CHECK | if deaf.contains(port) { Oam::REMOTE_DEFECT } else { 0 },
            port: port.number(),
            node: node.into(),
            interval: (continuity.interval().as_millis() as u16).into(),
        };
        send(dataplane, due.iter().map(|port| (port, check(port))));
    }

    /// Gets the DCN's segments out by `port`: in frames of data if there are any.
    fn carry(&mut self, port: Port, dataplane: &Dataplane, now: Instant) {
        let (Some(dcn), traffic) = (&mut self.dcn, &mut self.traffic[port.index()]) else { return };
        if now >= traffic.counted + HOLD {
            let frames = dataplane.activity(port);
            let holds = (now - traffic.counted).div_duration_f64(HOLD);
            let is_busy = frames.wrapping_sub(traffic.frames) as f64 >= holds;
            *traffic = Traffic { frames, counted: now, is_busy, ..*traffic };
        }
        let mut is_overdue = traffic.held_until.take_if(|&mut time| time <= now).is_some();
        loop {
            if is_overdue || !traffic.is_busy {
                // A port that has no room is sending frames, or soon has some.
                let waiting = dataplane.waiting_segments(port).min(dataplane.room(port));
                self.carriers += waiting as u64;
                send(dataplane, std::iter::repeat_n((port, Oam::new_zeroed()), waiting));
            }
            is_overdue = false;
            let room = Outbox::SLOTS - dataplane.waiting_segments(port);
            let segments = std::iter::from_fn(|| dcn.next_segment(port)).take(room);
            let posted = segments.filter(|&segment| dataplane.post_segment(port, segment)).count();
            if traffic.is_busy || posted == 0 {
                let is_waiting = posted > 0 || room < Outbox::SLOTS;
                traffic.held_until = is_waiting.then(|| traffic.held_until.unwrap_or(now + HOLD));
                return;
            }
        }
    }
}

/// The microseconds since 1970.
pub fn wall_clock() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
}

fn counts(dataplane: &Dataplane, port: Port) -> Counts {
    let heard = dataplane.heard(port);
    Counts { heard: heard.frames, answers: heard.answers }
}

fn send(dataplane: &Dataplane, frames: impl IntoIterator<Item = (Port, Oam)>) {
    if let Err(error) = dataplane.send_link_frames(frames) {
        warn!("{error}");
    }
}
