//! Which ports can send, and how.

use orbway_kernel::Interface;
use orbway_wire::entry::Directions;
use orbway_wire::{
    Mac, NodeId, Port, PortSet, entry::Station, ethernet::Ethernet, frame::LinkStart, shared::Word,
};

use crate::{Dataplane, PortKind};

/// What is known of a node's satellite ports beforehand.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PortPlan {
    /// Those that have no link now.
    pub idle: PortSet,
    /// [`Compass::grid`](orbway_wire::datagram::Compass::grid).
    pub grid: PortSet,
    /// [`Compass::twisted`](orbway_wire::datagram::Compass::twisted).
    pub twisted: PortSet,
}

impl Dataplane {
    /// Takes each port's carrier, address and MTU from a fresh list of all interfaces.
    pub fn refresh_ports(&mut self, interfaces: &[Interface]) {
        let mut up = PortSet::default();
        for (&port, wired) in &mut self.wiring.ports {
            match interfaces.iter().find(|now| now.index == wired.interface.index) {
                Some(now) => wired.interface = now.clone(),
                None => wired.interface.running = false,
            }
            let Interface { mac, running, mtu, .. } = wired.interface;
            let carries_frames = running && mtu >= self.spec.frame_length.into();
            up = up.with(port, wired.kind == PortKind::Satellite && carries_frames);
            let mtu = match wired.kind {
                PortKind::Host => self.spec.ip_mtu(),
                _ => wired.longest_packet(),
            };
            let ends = &self.tables.ports[port.index()];
            let source = mac.unwrap_or(Mac::ZERO);
            ends.own.set(Station { mac: source, mtu });
            if let Some(spec) = self.spec.ports.iter().find(|spec| spec.port == port) {
                let ether_type = self.spec.ether_type.into();
                let ethernet = Ethernet { destination: spec.peer, source, ether_type };
                let LinkStart(words) = LinkStart::new(ethernet, self.spec.spacecraft);
                for (cell, word) in ends.link_start.iter().zip(words) {
                    cell.write(word);
                }
            }
        }
        self.carrying = up;
        self.route_writer.set_ports(&self.wiring.ports);
        self.publish_ports();
    }

    /// Says which ports have a link, and what kind.
    pub fn plan_ports(&mut self, plan: PortPlan) {
        self.plan = plan;
        self.tables.grid.set(plan.grid);
        self.tables.twisted.set(plan.twisted);
        self.publish_ports();
    }

    /// The satellite ports that should have a link now, whether or not it works.
    pub fn connected(&self) -> PortSet {
        PortSet(self.carrying.0 & !self.plan.idle.0 & !self.unscheduled.0)
    }

    /// The satellite ports that have a link, whatever the link plan says.
    pub fn linked(&self) -> PortSet {
        PortSet(self.carrying.0 & !self.plan.idle.0)
    }

    /// The connected ports that work both ways.
    pub fn usable(&self) -> PortSet {
        PortSet(self.connected().0 & !self.silent().0)
    }

    /// Says which ports the link plan leaves idle, and which can send although they are silent.
    pub fn schedule_ports(&mut self, idle: PortSet, one_way: PortSet) {
        if (self.unscheduled, self.one_way) != (idle, one_way) {
            self.unscheduled = idle;
            self.one_way = one_way;
            self.publish_ports();
        }
    }

    /// The entry that datagrams for `node` follow.
    pub fn directions(&self, node: NodeId) -> Option<Directions> {
        let entry = |node: NodeId| self.tables.destinations[usize::from(node.0)].get();
        entry(node).or(entry(NodeId::DEFAULT))
    }

    /// The working port that a datagram for `node` would leave by, detours aside.
    pub fn port_towards(&self, node: NodeId) -> Option<Port> {
        let ways = self.directions(node)?;
        [ways.primary, ways.secondary].into_iter().find(|&port| self.usable().contains(port))
    }

    /// The ports whose continuity checks go unanswered.
    pub fn silent(&self) -> PortSet {
        self.links.silent.get()
    }

    /// Changes those.
    pub fn set_silent(&mut self, ports: PortSet) {
        self.links.silent.set(ports);
        self.publish_ports();
    }

    /// Tells the programs which ports they may use, and by which path.
    pub(crate) fn publish_ports(&self) {
        let tables = &self.tables;
        let up = PortSet(self.usable().0 | self.connected().0 & self.one_way.0);
        tables.satellite_up.set(up);
        let has_no_segment = |port: &Port| tables.outboxes[port.index()].waiting() == 0;
        let express: PortSet = up.iter().filter(has_no_segment).collect();
        tables.express.set(express.without(tables.metered.get()));
        tables.express_metered.set(express.within(tables.metered.get()));
    }

    /// Whether a port can send.
    pub fn is_up(&self, port: Port) -> bool {
        self.wiring.ports.get(&port).is_some_and(|wired| match wired.kind {
            PortKind::Satellite => self.tables.satellite_up.get().contains(port),
            _ => wired.interface.running,
        })
    }
}
