//! The node as multicast routing sees it.

use std::time::Duration;

use orbway_dataplane::Group;
use orbway_multicast::{Flags, Network, NextHops, Stream};
use orbway_orbit::{Location, PolarGrid};
use orbway_wire::{NodeId, Port, PortSet, SessionId};

use crate::{plan::Place, protocol::Context};

pub struct NodeNetwork<'a> {
    pub cx: &'a mut Context,
    pub started: &'a mut Vec<Stream>,
}

impl Network for NodeNetwork<'_> {
    fn up(&self) -> PortSet {
        self.cx.dataplane.usable()
    }

    fn is_congested(&self, port: Port) -> bool {
        self.cx.dataplane.is_congested(port)
    }

    fn neighbor(&self, port: Port) -> Option<(NodeId, Duration)> {
        self.cx.dcn.protocol.as_ref()?.neighbour(port)
    }

    fn ways(&self, node: NodeId) -> Option<NextHops> {
        self.cx
            .dataplane
            .directions(node)
            .map(|ways| NextHops { high: ways.primary, low: ways.secondary })
    }

    fn locate(&self, node: NodeId) -> Option<(&PolarGrid, Location)> {
        let Place { grid, moves, .. } = self.cx.ports.place.as_ref()?;
        Some((grid, grid.moved(grid.locations().nth(usize::from(node.0.checked_sub(1)?))?, *moves)))
    }

    fn set_session(&mut self, session: SessionId, flags: Option<Flags>) -> bool {
        let ports = flags.map(|flags| flags.ports);
        let parent = flags.and_then(|flags| flags.parent);
        self.cx.tables.set_tree_session(&mut self.cx.dataplane, session, ports, parent)
    }

    fn set_stream(&mut self, stream: Stream, session: Option<SessionId>) {
        let group = Group { group: stream.group, source: Some(stream.sender) };
        self.cx.tables.set_tree_group(&mut self.cx.dataplane, group, session);
        self.started.push(stream);
    }

    fn packets(&self, session: SessionId) -> u64 {
        self.cx.dataplane.session_count(session).map_or(0, |traffic| traffic.packets)
    }
}
