//! Runs OSPF and CR-LDP on the node's ports, its DCN and its tables.

mod grace;
mod ground;
pub mod journal;
mod requests;
mod tables;

use std::{
    collections::{BTreeMap, BTreeSet},
    task::{Context, Poll},
    time::{Duration, Instant},
};

use orbway_dataplane::PortKind;
use orbway_link::{earliest, units::Rate};
use orbway_ospf::{
    Condition, NextHop,
    plan::{Clock, Time},
};
use orbway_routes::Prefix;
use orbway_te::{OSPF, Outgoing, PortFacts, Router};
use orbway_wire::{NodeId, Port, TunnelId};
use tracing::warn;

pub use self::requests::{FarEnd, NewPath, PlanStatus, TeRequest};
use self::{grace::Graced, ground::Ground, journal::Journal, tables::Tables};
use crate::{Node, Result, entry::Key, keepsake::Keepsake, links::wall_clock, requests::Caller};

/// The least time between two computations of routes. It is ten times the last, if that is more.
const COMPUTE_EVERY: Duration = Duration::from_millis(10);
/// How far the system's clock may step before the plan follows.
const CLOCK_TOLERANCE: Duration = Duration::from_millis(50);

pub struct Te {
    pub router: Router,
    ground: Ground,
    journal: Journal,
    fecs: BTreeMap<TunnelId, Vec<Prefix>>,
    /// By path, who waits to hear what became of it.
    callers: BTreeMap<String, Caller>,
    /// The management routes.
    pub ways: BTreeMap<NodeId, Port>,
    /// Those as datagrams take them, where nothing else says how.
    pub kept_ways: Graced<NodeId, Port>,
    kept_routes: Graced<Prefix, NextHop>,
    /// When the first of those that are only kept is to go.
    expiry: Option<Instant>,
    /// How often they have changed.
    edition: u64,
    keepsake: Keepsake,
    /// OSPF's generation at the last computation, and when the next may be.
    computed: (u64, Instant),
    /// Whether a lab sets the clock, and not the system.
    pub is_clock_guided: bool,
}

fn system_clock(now: Instant) -> Clock {
    Clock { at: now, shown: Time(wall_clock() / 1000), rate: 1.0 }
}

impl Te {
    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<()> {
        self.ground.poll(context, &mut self.router)
    }
}

impl Node {
    /// Starts OSPF and CR-LDP, if the node has them.
    pub(crate) fn start_te(&mut self, now: Instant) -> Result<()> {
        let Some(setup) = self.config.te.clone() else { return Ok(()) };
        let keepsake = Keepsake::new(&self.config.socket, "ospf");
        let (ways, routes): (Vec<_>, Vec<_>) =
            keepsake.read().filter(|_| self.dataplane.has_predecessor()).unwrap_or_default();
        self.te = Some(Te {
            ground: Ground::open(&setup, &self.dataplane)?,
            router: Router::new(setup, system_clock(now), fastrand::u16(..), now),
            journal: Journal::new(&self.config.socket),
            fecs: BTreeMap::new(),
            callers: BTreeMap::new(),
            ways: BTreeMap::new(),
            expiry: None,
            edition: 0,
            kept_ways: Graced::inherited(ways, now),
            kept_routes: Graced::inherited(routes, now),
            keepsake,
            computed: (0, now),
            is_clock_guided: false,
        });
        self.survey_ground();
        Ok(())
    }

    /// Puts the last daemon's paths in the tables, before those are in use.
    pub(crate) fn restore_paths(&mut self, now: Instant) {
        let Some(te) = &mut self.te else { return };
        let lsps =
            if self.dataplane.has_predecessor() { te.journal.read() } else { BTreeMap::new() };
        for problem in te.router.restore(lsps, self.definitions.values().cloned().collect(), now) {
            warn!("{problem}");
        }
        self.install_ways(&BTreeMap::new());
        self.run_te(now);
    }

    /// Tells OSPF how the ground ports are now.
    pub(crate) fn survey_ground(&mut self) {
        if let Some(te) = &mut self.te {
            te.ground.survey(&mut te.router, &self.config, &self.dataplane, Instant::now());
        }
    }

    fn port_facts(&self, port: Port) -> PortFacts {
        let section = &self.config.ports[&port];
        let rate = self.plan.rates.get(&port).copied().unwrap_or(section.bandwidth_mbps);
        PortFacts {
            condition: match () {
                () if !self.dataplane.linked().contains(port) => Condition::Absent,
                () if self.links.deaf().contains(port) => Condition::Deaf,
                () if self.dataplane.silent().contains(port) => Condition::Unanswered,
                () => Condition::Sound,
            },
            capacity: section.reservable_mbps.or(rate.and_then(|mbps| Rate::try_from(mbps).ok())),
            delay: Duration::from_secs_f64(section.delay_ms.unwrap_or(0.0) / 1000.0),
        }
    }

    /// Does what is due, and returns when more will be.
    pub(crate) fn run_te(&mut self, now: Instant) -> Option<Instant> {
        self.te.as_ref()?;
        let satellite = self.config.ports.values().filter(|port| port.kind == PortKind::Satellite);
        let facts: Vec<_> =
            satellite.map(|port| (port.number, self.port_facts(port.number))).collect();
        let Self { te: Some(te), dataplane, routing, links, .. } = self else { return None };
        let (router, system) = (&mut te.router, system_clock(Instant::now()));
        let shown = router.ospf.clock().time(system.at);
        if !te.is_clock_guided
            && shown.since(system.shown).max(system.shown.since(shown)) > CLOCK_TOLERANCE
        {
            router.set_clock(system, now);
        }
        for &(port, facts) in &facts {
            router.set_port(port, facts, now);
        }
        router.poll(&mut Tables { dataplane, routing, fecs: &mut te.fecs }, now);
        for (port, _) in facts {
            let usage = router.lsr.usage(port);
            dataplane.set_reserved_rate(port, usage.reserved.mbps() + usage.assigned.mbps());
        }
        dataplane.schedule_ports(router.ospf.idle(), router.one_way_ports());
        te.journal.follow(&mut router.lsr);
        links.dcn.iter_mut().for_each(|dcn| dcn.set_ports(dataplane.usable()));
        let computation = self.compute_routes(now);
        self.send_te_messages(now);
        self.report_outcomes(now);
        let te = self.te.as_mut()?;
        let kept =
            || (te.kept_ways.iter().collect::<Vec<_>>(), te.kept_routes.iter().collect::<Vec<_>>());
        earliest([te.keepsake.follow(te.edition, now, kept), te.router.deadline(), computation])
    }

    /// What finds no room is sent again by its protocol.
    fn send_te_messages(&mut self, now: Instant) {
        let Some(te) = &mut self.te else { return };
        while let Some(outgoing) = te.router.next_outgoing() {
            let _ = match (outgoing, &mut self.links.dcn) {
                (Outgoing::Ground(port, source, packet), _) => {
                    te.ground.send(port, source, &packet);
                    continue;
                }
                (Outgoing::Beacon(port, body), Some(dcn)) => dcn.beacon(port, OSPF, &body),
                (Outgoing::Link(port, body), Some(dcn)) => dcn.send_by(port, OSPF, &body),
                (Outgoing::Post(to, body), Some(dcn)) if te.ways.contains_key(&to) => {
                    dcn.post(to, OSPF, &body)
                }
                (Outgoing::Stream(to, service, body), Some(dcn)) => {
                    dcn.send(to, service, &body, now)
                }
                _ => Ok(()),
            };
        }
    }

    /// Returns when to compute them, if that has to wait.
    fn compute_routes(&mut self, now: Instant) -> Option<Instant> {
        let te = self.te.as_mut()?;
        let generation = te.router.ospf.generation();
        if generation == te.computed.0 && te.expiry.is_none_or(|time| now < time) {
            return te.expiry;
        } else if now < te.computed.1 {
            return Some(te.computed.1);
        }
        let (started, topology) = (Instant::now(), te.router.topology(now));
        let ways = topology.management(self.config.spec.id).into_iter();
        te.ways = ways.map(|(node, (_, port))| (node, port)).collect();
        self.links.dcn.iter_mut().for_each(|dcn| dcn.routes = te.ways.clone());
        let (old, old_routes): (_, Vec<_>) =
            (te.kept_ways.iter().collect(), te.kept_routes.iter().collect());
        te.kept_ways.renew(te.ways.clone(), |_| true, now);
        if self.config.spec.gateway {
            let routes = te.router.ospf.routes(&topology);
            let is_cut_off =
                |next_hop| matches!(next_hop, NextHop::Node(node) if !te.ways.contains_key(&node));
            te.kept_routes.renew(
                routes.iter().map(|(prefix, route)| (prefix, route.next_hop)),
                is_cut_off,
                now,
            );
        }
        te.edition += u64::from(
            !te.kept_ways.iter().eq(BTreeMap::clone(&old)) || !te.kept_routes.iter().eq(old_routes),
        );
        te.expiry = earliest([te.kept_ways.deadline(), te.kept_routes.deadline()]);
        te.computed = (generation, now + COMPUTE_EVERY.max(10 * started.elapsed()));
        self.install_ways(&old);
        self.te.as_ref()?.expiry
    }

    /// Puts OSPF's routes in the tables, and the ways that differ from `old`.
    fn install_ways(&mut self, old: &BTreeMap<NodeId, Port>) {
        let Self { te: Some(te), dataplane, routing, .. } = self else { return };
        if dataplane.spec().gateway {
            Tables { dataplane, routing, fecs: &mut te.fecs }.set_routes(&te.kept_routes);
        }
        let nodes = old.keys().copied().chain(te.kept_ways.iter().map(|(node, _)| node));
        let changed: BTreeSet<NodeId> =
            nodes.filter(|&node| old.get(&node).copied() != te.kept_ways.get(node)).collect();
        for node in changed {
            let _ =
                self.install(Key::Destination(Some(node))).inspect_err(|error| warn!("{error}"));
        }
    }
}
