//! The one owner of each port's state: its carrier, its checks, its planned link and its rate.
//!
//! Protocols tell this what they have found, and ask it how a port is. It publishes the result to the
//! data plane, whose sets of ports nothing else changes.

use std::collections::BTreeMap;

use orbway_dataplane::{Dataplane, PortKind, PortPlan};
use orbway_ospf::Condition;
use orbway_wire::{Port, PortSet};
use tracing::info;

use crate::{
    config::Config,
    control::PortState,
    error::Result,
    plan::{Place, PlannedLink},
};

/// What an operator should know of a port's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    OneWay,
    Unconfirmed,
    NoCarrier,
    MtuTooSmall,
    ReceiveFailure,
    Unanswered,
}

impl Reason {
    pub fn words(self) -> &'static str {
        match self {
            Self::OneWay => "one-way",
            Self::Unconfirmed => "unconfirmed",
            Self::NoCarrier => "no carrier",
            Self::MtuTooSmall => "MTU too small",
            Self::ReceiveFailure => "hears nothing",
            Self::Unanswered => "not heard",
        }
    }
}

#[derive(Default)]
pub struct Ports {
    /// Where this satellite is in a polar grid, which decides who its neighbours are.
    pub place: Option<Place>,
    /// Those that have a link only when the flight plan gives them one.
    planned: PortSet,
    links: BTreeMap<Port, PlannedLink>,
    /// In megabits a second.
    rates: BTreeMap<Port, f64>,
    /// Those that hear no checks from their neighbours.
    receive_failures: PortSet,
    /// Those that the link plan leaves idle.
    unscheduled: PortSet,
}

impl Ports {
    pub fn new(config: &Config, dataplane: &mut Dataplane) -> Self {
        let planned = config.ports.values().filter(|port| port.planned == Some(true));
        let mut ports =
            Self { planned: planned.map(|port| port.number).collect(), ..Self::default() };
        dataplane.set_classes(config.classes);
        for port in config.ports.values() {
            ports.rates.extend(port.bandwidth_mbps.map(|mbps| (port.number, mbps)));
            if port.kind == PortKind::Satellite {
                dataplane.set_rate(port.number, port.bandwidth_mbps);
            }
        }
        // The verdicts of the last daemon's checks last only if this one goes on checking.
        if config.oam_interval.is_none() {
            dataplane.set_silent(PortSet::default());
        }
        ports.set_links(dataplane, Vec::new());
        ports
    }

    /// Reads each port's carrier, address and MTU from the kernel.
    pub fn reread(&mut self, dataplane: &mut Dataplane) -> Result<()> {
        let before = up(dataplane);
        let interfaces = dataplane.netlink().interfaces()?;
        dataplane.refresh_ports(&interfaces);
        for port in PortSet(before.0 ^ up(dataplane).0).iter() {
            let up = !before.contains(port);
            info!(port = port.number(), up, "port {port} is {}", if up { "up" } else { "down" });
        }
        Ok(())
    }

    /// Takes the verdicts of the continuity checks.
    pub fn set_checks(
        &mut self,
        dataplane: &mut Dataplane,
        unanswered: PortSet,
        receive_failures: PortSet,
    ) {
        let changed = PortSet(unanswered.0 ^ dataplane.silent().0);
        for port in changed.within(dataplane.connected()).iter() {
            let up = !unanswered.contains(port);
            let state = if up { "up" } else { "down: its checks go unanswered" };
            info!(port = port.number(), up, "port {port} is {state}");
        }
        self.receive_failures = receive_failures;
        dataplane.set_silent(unanswered);
    }

    /// Takes the ports that the link plan leaves idle, and those that can send although they hear nothing.
    pub fn set_schedule(&mut self, dataplane: &mut Dataplane, idle: PortSet, one_way: PortSet) {
        self.unscheduled = idle;
        dataplane.schedule_ports(idle, one_way);
    }

    /// Takes every link of the planned ports. Returns those that have ended.
    pub fn set_links(
        &mut self,
        dataplane: &mut Dataplane,
        links: Vec<PlannedLink>,
    ) -> Vec<PlannedLink> {
        let those = |test: fn(&PlannedLink) -> bool| -> PortSet {
            links.iter().filter(|link| test(link)).map(|link| link.port).collect()
        };
        dataplane.plan_ports(PortPlan {
            idle: self.planned.without(those(|_| true)),
            grid: those(|link| link.in_grid),
            twisted: those(|link| link.twisted),
        });
        let old = std::mem::replace(
            &mut self.links,
            links.into_iter().map(|link| (link.port, link)).collect(),
        );
        let ended: Vec<PlannedLink> =
            old.into_values().filter(|old| self.link(old.port) != Some(old)).collect();
        // A new link is up until shown otherwise.
        let renewed: PortSet = ended.iter().map(|link| link.port).collect();
        self.receive_failures = self.receive_failures.without(renewed);
        dataplane.set_silent(dataplane.silent().without(renewed));
        ended
    }

    pub fn link(&self, port: Port) -> Option<&PlannedLink> {
        self.links.get(&port)
    }

    pub fn set_rate(&mut self, dataplane: &mut Dataplane, port: Port, mbps: Option<f64>) {
        match mbps {
            Some(mbps) => self.rates.insert(port, mbps),
            None => self.rates.remove(&port),
        };
        dataplane.set_rate(port, mbps);
    }

    /// Its megabits a second, if it has a limit.
    pub fn rate(&self, port: Port) -> Option<f64> {
        self.rates.get(&port).copied()
    }

    /// How a satellite port's link is, whatever the link plan says.
    pub fn condition(&self, dataplane: &Dataplane, port: Port) -> Condition {
        if !dataplane.linked().contains(port) {
            Condition::Absent
        } else if self.receive_failures.contains(port) {
            Condition::ReceiveFailure
        } else if dataplane.silent().contains(port) {
            Condition::Unanswered
        } else {
            Condition::Up
        }
    }

    pub fn state(&self, dataplane: &Dataplane, port: Port) -> (PortState, Option<Reason>) {
        let has_carrier = dataplane.ports().get(&port).is_some_and(|wired| wired.interface.running);
        if dataplane.is_up(port) && dataplane.silent().contains(port) {
            (PortState::Up, Some(Reason::OneWay))
        } else if self.unscheduled.contains(port) {
            (PortState::Idle, None)
        } else if dataplane.is_up(port) {
            (PortState::Up, None)
        } else if self.planned.contains(port) && self.link(port).is_none() {
            (PortState::Idle, None)
        } else if !has_carrier {
            (PortState::Down, Some(Reason::NoCarrier))
        } else if !dataplane.connected().contains(port) {
            (PortState::Down, Some(Reason::MtuTooSmall))
        } else if self.receive_failures.contains(port) {
            (PortState::Down, Some(Reason::ReceiveFailure))
        } else {
            (PortState::Down, Some(Reason::Unanswered))
        }
    }
}

fn up(dataplane: &Dataplane) -> PortSet {
    dataplane.ports().keys().copied().filter(|&port| dataplane.is_up(port)).collect()
}
