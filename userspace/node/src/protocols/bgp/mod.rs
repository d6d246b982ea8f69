//! Runs a BGP speaker on real sockets, and puts its routes into the FIB.

mod batch;
mod installer;
mod prober;
mod sockets;

use std::{
    collections::VecDeque,
    net::IpAddr,
    task::{self, Poll},
    time::{Duration, Instant},
};

use orbway_bgp::{Event as SpeakerEvent, ProbeId, Speaker, config::PORT};
use orbway_dataplane::PortKind;
use orbway_link::{dcn::ServiceKind, earliest};

use self::{
    installer::{Installer, MAX_AT_ONCE},
    prober::Prober,
    sockets::{Progress, Sockets},
};
use crate::{
    clock::wall_clock,
    config::Config,
    control::Call,
    error::{Error, Result},
    protocol::{Context, Event, Protocol},
};

/// The most paths in one answer.
const MAX_PATHS: usize = 100_000;
/// The longest that output waits for the FIB.
const MAX_OUTPUT_HOLD: Duration = Duration::from_millis(200);

/// After a restart, peers' connections are already waiting, and get this long to be accepted before
/// we dial. FRR would take a second connection for another restart, and drop our routes.
const ACCEPT_FIRST: Duration = Duration::from_millis(100);

/// A probe that must not leave before the FIB has the route that it is to measure.
struct HeldProbe {
    id: ProbeId,
    element: IpAddr,
    rounds_needed: u64,
}

/// Output that waits for the FIB. A peer that heard of a route before it is installed could send us
/// packets that the old route sends back. Many changes at once are not waited for.
struct HeldOutput {
    rounds_needed: u64,
    /// Keepalives wait too, so this is soon.
    deadline: Instant,
}

pub struct Bgp {
    speaker: Speaker,
    sockets: Sockets,
    installer: Installer,
    prober: Option<Prober>,
    held_probes: VecDeque<HeldProbe>,
    held_output: Option<HeldOutput>,
    /// When the speaker's timers start. `None` until the first turn.
    timers_from: Option<Instant>,
    is_restarting: bool,
    /// The generation of the routes that the next hops were resolved by.
    resolved: u64,
}

impl Protocol for Bgp {
    fn start(cx: &mut Context) -> Result<Option<Self>> {
        let Some((config, membership)) = cx.config.bgp.clone() else { return Ok(None) };
        let is_restarting = Installer::restore(cx)?;
        let has_uplink = cx.config.ports.values().any(|port| port.kind == PortKind::Satellite);
        let tunnel = config.satellite.as_ref().map(|satellite| satellite.address);
        let prober = match tunnel {
            Some(_) => Some(Prober::new(cx.dataplane.host_interface().map(|host| host.index))?),
            None => None,
        };
        let now = Instant::now();
        Ok(Some(Self {
            sockets: Sockets::listen(config.port.unwrap_or(PORT), tunnel)?,
            speaker: Speaker::new(
                config,
                &membership,
                has_uplink,
                is_restarting,
                wall_clock(),
                now,
            ),
            installer: Installer::new(cx),
            prober,
            held_probes: VecDeque::new(),
            held_output: None,
            timers_from: None,
            is_restarting,
            resolved: cx.tables.routes.view.generation(),
        }))
    }

    fn handle_event(&mut self, event: &Event, cx: &mut Context) {
        match event {
            Event::Message(ServiceKind::PeerGateway, message) => {
                self.speaker.handle_register(message.from, &message.body, cx.now)
            }
            Event::ShutDown => self.speaker.shut_down(cx.now),
            _ => {}
        }
    }

    fn handle_request(&mut self, call: Call, cx: &mut Context) -> Option<Call> {
        let speaker = &mut self.speaker;
        let as_peer_gateway = |is_one| {
            if is_one { Ok(()) } else { Err(Error::failed("this node has no [bgp.satellite]")) }
        };
        match call {
            Call::BgpSummary { reply } => {
                let mut summary = speaker.summary(cx.now);
                summary.converged &=
                    self.installer.is_idle() && self.resolved == cx.tables.routes.view.generation();
                reply.send(Ok(summary));
            }
            Call::BgpPaths { neighbor: Some((address, _)), reply, .. }
                if !speaker.knows(address) =>
            {
                reply.refuse(Error::input(format!("{address} is no neighbor")));
            }
            Call::BgpPaths { within, neighbor, most, reply } => {
                reply.send(Ok(speaker.paths(within, neighbor, MAX_PATHS.min(most as usize))));
            }
            Call::BgpExplain { prefix, reply } => {
                reply.send(
                    speaker
                        .explain(prefix)
                        .ok_or_else(|| Error::failed(format!("BGP has no path to {prefix}"))),
                );
            }
            Call::BgpClear { neighbor, soft, reply } => {
                reply.send(speaker.clear(neighbor, soft, cx.now).map_err(Error::Input))
            }
            Call::BgpLeave { reply } => reply.send(as_peer_gateway(speaker.leave(cx.now))),
            Call::BgpJoin { reply } => reply.send(as_peer_gateway(speaker.join(cx.now))),
            other => return Some(other),
        }
        None
    }

    fn handle_timeout(&mut self, cx: &mut Context) {
        let view = &cx.tables.routes.view;
        let generation = view.generation();
        if self.resolved != generation {
            self.resolved = generation;
            self.speaker.refresh_next_hops(&|address| view.reach(address), cx.now);
        }
        if let Some(prober) = &mut self.prober {
            for (id, echo) in prober.finished(cx.now) {
                self.speaker.handle_echo(id, echo, cx.now);
            }
        }
        let delay = if self.is_restarting { ACCEPT_FIRST } else { Duration::ZERO };
        if *self.timers_from.get_or_insert(cx.now + delay) <= cx.now {
            self.speaker.handle_timeout(cx.now);
        }
        while let Some(event) = self.speaker.poll_event() {
            self.carry_out(event, cx);
        }
        if (1..=MAX_AT_ONCE).contains(&self.speaker.changed_routes()) {
            self.hold_output(cx.now);
        }
        self.installer.handle_timeout(&mut self.speaker, cx);
        self.held_output.take_if(|held| {
            held.rounds_needed <= self.installer.rounds() || held.deadline <= cx.now
        });
        self.send_probes(cx.now);
    }

    fn poll_timeout(&self) -> Option<Instant> {
        earliest([
            self.installer.poll_timeout(),
            self.held_output.as_ref().map(|held| held.deadline),
            self.speaker.poll_timeout().map(|due| due.max(self.timers_from.unwrap_or(due))),
            self.prober.as_ref().and_then(Prober::deadline),
        ])
    }

    fn poll_io(&mut self, waker: &mut task::Context<'_>, cx: &mut Context) -> Poll<()> {
        self.sockets.is_output_held = self.held_output.is_some();
        let view = &cx.tables.routes.view;
        let sockets =
            self.sockets.poll(waker, &mut self.speaker, cx.dataplane.netlink(), &|address| {
                view.reach(address)
            });
        if sockets == Poll::Ready(Progress::Input) {
            self.installer.note_input(Instant::now());
        }
        let probes = self.prober.as_mut().map_or(Poll::Pending, |prober| prober.poll(waker));
        if sockets.is_ready() { Poll::Ready(()) } else { probes }
    }

    fn reconfigure(&mut self, new: &Config, cx: &mut Context) -> Result<()> {
        let Some((config, _)) = &new.bgp else { return Ok(()) };
        self.speaker.reconfigure(config.clone(), cx.now).map_err(Error::Input)
    }
}

impl Bgp {
    fn carry_out(&mut self, event: SpeakerEvent, cx: &mut Context) {
        match event {
            SpeakerEvent::Dial(id, dial) => {
                if let Err(error) = self.sockets.dial(id, dial) {
                    self.speaker.closed(id, error, cx.now);
                }
            }
            SpeakerEvent::Close(id, last) => self.sockets.close(id, &last),
            SpeakerEvent::Password(peer, password) => {
                self.sockets.set_password(peer, password.as_deref())
            }
            SpeakerEvent::Probe(id, element) => {
                let rounds_needed = self.installer.rounds_needed(&self.speaker);
                self.held_probes.push_back(HeldProbe { id, element, rounds_needed });
            }
            SpeakerEvent::Tell(register, bytes) => {
                cx.dcn.send(register, ServiceKind::Register, &bytes, cx.now)
            }
            SpeakerEvent::Restarted => {
                self.installer.replace_table();
                self.hold_output(cx.now);
            }
        }
    }

    fn hold_output(&mut self, now: Instant) {
        let deadline =
            self.held_output.as_ref().map_or(now + MAX_OUTPUT_HOLD, |held| held.deadline);
        self.held_output = Some(HeldOutput {
            rounds_needed: self.installer.rounds_needed(&self.speaker),
            deadline,
        });
    }

    fn send_probes(&mut self, now: Instant) {
        let Some(prober) = &mut self.prober else { return };
        while let Some(probe) = self.held_probes.front()
            && probe.rounds_needed <= self.installer.rounds()
        {
            prober.probe(probe.id, probe.element, now);
            self.held_probes.pop_front();
        }
    }
}
