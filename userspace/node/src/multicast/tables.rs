//! The node as multicast routing sees it.

use std::{collections::BTreeMap, time::Duration};

use orbway_dataplane::{Dataplane, Group};
use orbway_link::dcn::Dcn;
use orbway_multicast::{Flags, Network, Stream, Ways};
use orbway_orbit::{Location, PolarGrid};
use orbway_wire::{NodeId, Port, PortSet, SessionId};
use tracing::warn;

use crate::{
    entry::{Entry, Key},
    plan::Place,
};

pub struct Tables<'a> {
    pub dataplane: &'a mut Dataplane,
    pub dcn: Option<&'a Dcn>,
    pub place: Option<&'a Place>,
    /// The operator's and the configuration's entries, which come first.
    pub installed: &'a BTreeMap<Key, Entry>,
    pub started: &'a mut Vec<Stream>,
}

impl Network for Tables<'_> {
    fn up(&self) -> PortSet {
        self.dataplane.usable()
    }

    fn is_congested(&self, port: Port) -> bool {
        self.dataplane.is_congested(port)
    }

    fn neighbor(&self, port: Port) -> Option<(NodeId, Duration)> {
        self.dcn?.neighbour(port)
    }

    fn ways(&self, node: NodeId) -> Option<Ways> {
        self.dataplane.directions(node).map(|ways| Ways { high: ways.primary, low: ways.secondary })
    }

    fn locate(&self, node: NodeId) -> Option<(&PolarGrid, Location)> {
        let Place { grid, moves, .. } = self.place?;
        Some((grid, grid.moved(grid.locations().nth(usize::from(node.0.checked_sub(1)?))?, *moves)))
    }

    fn set_session(&mut self, session: SessionId, flags: Option<Flags>) -> bool {
        let (ports, parent) =
            (flags.map(|flags| flags.ports), flags.and_then(|flags| flags.parent));
        !self.installed.contains_key(&Key::Session(session))
            && self
                .dataplane
                .set_branch(session, ports, parent.is_none(), parent)
                .inspect_err(|error| warn!("{error}"))
                .is_ok()
    }

    fn set_stream(&mut self, stream: Stream, session: Option<SessionId>) {
        let group = Group { group: stream.group, source: Some(stream.sender) };
        if !self.installed.values().any(|entry| entry.group() == Some(group)) {
            let _ = self.dataplane.set_group(group, session).inspect_err(|error| warn!("{error}"));
        }
        self.started.push(stream);
    }

    fn packets(&self, session: SessionId) -> u64 {
        self.dataplane.session_count(session).map_or(0, |traffic| traffic.packets)
    }
}
