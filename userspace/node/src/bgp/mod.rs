//! Runs a BGP speaker on real sockets, and puts its routes into the FIB.

pub mod journal;
mod prober;
mod sockets;

use std::{
    task::{Context, Poll},
    time::{Duration, Instant},
};

use orbway_bgp::{Event, Forwarding, Speaker, config::PORT};
use orbway_dataplane::{Dataplane, PortKind};
use orbway_link::earliest;
use orbway_routes::{RouteSet, Target};
use tracing::{info, warn};

use self::{journal::Journal, prober::Prober, sockets::Sockets};
use crate::{
    Config, Result,
    links::{Links, REGISTER, wall_clock},
    routing::{Routing, Source},
};

const SOURCES: [Source; 2] = [Source::Bgp, Source::BgpS];
/// This many changes are installed at a time, between all else that the daemon does.
const SLICE: usize = 2048;
/// More than that wait for the peers to pause this long, so that they can be installed together.
const QUIET: Duration = Duration::from_millis(20);
/// But no longer than this.
const MOST_WAIT: Duration = Duration::from_secs(1);

pub struct Bgp {
    pub speaker: Speaker,
    sockets: Sockets,
    prober: Option<Prober>,
    journal: Journal,
    /// The routing generation that the next hops are of.
    resolved: u64,
    last_input: Instant,
    backlog_since: Option<Instant>,
    /// Routes that the FIB had no room for.
    refused: u64,
}

impl Bgp {
    /// Starts the configured speaker, if any, with the routes that its predecessor was forwarding by.
    pub fn start(
        config: &Config,
        routing: &mut Routing,
        dataplane: &mut Dataplane,
        now: Instant,
    ) -> Result<Option<Self>> {
        let Some((bgp, membership)) = &config.bgp else { return Ok(None) };
        let journal = Journal::new(&config.socket);
        let kept = journal
            .read()
            .filter(|sets| dataplane.has_predecessor() && sets.iter().any(|set| !set.is_empty()));
        for (source, routes) in
            SOURCES.into_iter().zip(kept.iter().flatten()).filter(|(_, routes)| !routes.is_empty())
        {
            info!(
                "{} {source} routes go on forwarding until the peers have sent theirs again",
                routes.len()
            );
            routing.load(dataplane, source, routes, true, |_| Ok(()))?;
        }
        let has_uplink = config.ports.values().any(|port| port.kind == PortKind::Satellite);
        let host = dataplane.host_interface().map(|host| host.index);
        Ok(Some(Self {
            sockets: Sockets::listen(
                bgp.port.unwrap_or(PORT),
                bgp.satellite.as_ref().map(|satellite| satellite.address),
            )?,
            prober: bgp.satellite.as_ref().map(|_| Prober::new(host)).transpose()?,
            speaker: Speaker::new(
                bgp.clone(),
                membership,
                has_uplink,
                kept.is_some(),
                wall_clock(),
                now,
            ),
            journal,
            resolved: routing.generation,
            last_input: now,
            backlog_since: None,
            refused: 0,
        }))
    }

    /// Moves what bytes can be moved.
    pub fn poll(
        &mut self,
        context: &mut Context<'_>,
        routing: &Routing,
        dataplane: &Dataplane,
    ) -> Poll<()> {
        let sockets =
            self.sockets.poll(context, &mut self.speaker, dataplane.netlink(), &|address| {
                routing.reach(address)
            });
        if sockets == Poll::Ready(true) {
            self.last_input = Instant::now();
        }
        let probes = self.prober.as_mut().map_or(Poll::Pending, |prober| prober.poll(context));
        if sockets.is_ready() { Poll::Ready(()) } else { probes }
    }

    /// Does what is due, and returns when it must be called again.
    pub fn run(
        &mut self,
        routing: &mut Routing,
        dataplane: &mut Dataplane,
        links: &mut Links,
        now: Instant,
    ) -> Option<Instant> {
        if std::mem::replace(&mut self.resolved, routing.generation) != routing.generation {
            self.speaker.refresh_next_hops(&|address| routing.reach(address), now);
        }
        for (id, echo) in self.prober.iter_mut().flat_map(|prober| prober.finished(now)) {
            self.speaker.handle_echo(id, echo, now);
        }
        self.speaker.handle_timeout(now);
        let backlog = self.install(routing, dataplane, now);
        while let Some(event) = self.speaker.poll_event() {
            match event {
                Event::Dial(id, dial) => self
                    .sockets
                    .dial(id, dial)
                    .unwrap_or_else(|error| self.speaker.closed(id, error, now)),
                Event::Close(id, last) => self.sockets.close(id, &last),
                Event::Password(peer, password) => {
                    self.sockets.set_password(peer, password.as_deref())
                }
                Event::Probe(id, element) => {
                    self.prober.iter_mut().for_each(|prober| prober.probe(id, element, now))
                }
                Event::Tell(register, bytes) => links.send(register, REGISTER, &bytes, now),
                Event::Restarted => self.install_all(routing, dataplane),
            }
        }
        earliest([
            backlog,
            self.speaker.poll_timeout(),
            self.prober.as_ref().and_then(Prober::deadline),
        ])
    }

    /// Installs changed routes. Returns when to go on.
    fn install(
        &mut self,
        routing: &mut Routing,
        dataplane: &mut Dataplane,
        now: Instant,
    ) -> Option<Instant> {
        let waiting = self.speaker.changed_routes();
        if waiting == 0 {
            self.backlog_since = None;
            return None;
        }
        let due = (self.last_input + QUIET).min(*self.backlog_since.get_or_insert(now) + MOST_WAIT);
        if waiting > 64 && now < due {
            return Some(due);
        }
        // For so many, compiling the FIB anew is quicker.
        if waiting > (routing.count(Source::Bgp) / 2).max(5 * SLICE) {
            self.install_all(routing, dataplane);
            return None;
        }
        let mut batch: [RouteSet; 3] = Default::default();
        for (prefix, route) in std::iter::from_fn(|| self.speaker.poll_route()).take(SLICE) {
            // The new goes in before the old goes out.
            let own = route.map_or(0, |route| usize::from(route.is_bgp_s));
            let result =
                routing.set(dataplane, SOURCES[own], prefix, route.map(|route| route.target));
            if let Err(error) = result.and(routing.set(dataplane, SOURCES[1 - own], prefix, None)) {
                self.refused += 1;
                if self.refused.is_power_of_two() {
                    warn!(
                        "{} BGP routes could not be installed, such as {prefix}: {error}",
                        self.refused
                    );
                }
            }
            let (index, target) = route.map_or((2, Target::Blackhole), |route| (own, route.target));
            // A slice has fewer targets than a set can.
            let _ = batch[index].push(prefix, target);
        }
        if !self.journal.append(batch.each_ref()) {
            self.journal.replace(SOURCES.map(|source| routing.routes(source, None)).each_ref());
        }
        Some(now).filter(|_| self.speaker.changed_routes() > 0)
    }

    fn install_all(&mut self, routing: &mut Routing, dataplane: &mut Dataplane) {
        let mut sets: [RouteSet; 2] = Default::default();
        let is_refused = |(prefix, Forwarding { target, is_bgp_s }): &(_, Forwarding)| {
            sets[usize::from(*is_bgp_s)].push(*prefix, *target).is_err()
        };
        if let refused @ 1.. = self.speaker.take_routes().filter(is_refused).count() {
            warn!("{refused} BGP routes are not installed: there are too many next hops");
        }
        // A prefix that moves from one source to the other must be in one of them all the while.
        let is_same = routing.routes(Source::BgpS, None) == sets[1];
        for (index, replace) in [(1, false), (0, true), (1, true)]
            .into_iter()
            .filter(|&(index, _)| index == 0 || !is_same)
        {
            if let Err(error) =
                routing.load(dataplane, SOURCES[index], &sets[index], replace, |_| Ok(()))
            {
                warn!("the {} routes are not installed: {error}", SOURCES[index]);
            }
        }
        self.journal.replace(sets.each_ref());
        self.backlog_since = None;
    }
}
