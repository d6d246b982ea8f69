//! Writing the forwarding tables. Each method either makes its change or leaves all as it was.

use std::net::IpAddr;

use orbway_routes::{Prefix, PrefixTable};
use orbway_wire::{
    Label, Mac, NodeId, Port, PortSet, SessionId,
    entry::{Directions, Replication, Swap},
    fib::NextHopSlot,
    ip::Address,
    tables::{self, GroupKey},
};
use serde::{Deserialize, Serialize};

use crate::{
    Action, Dataplane, Error, PathKey, Result,
    fib::Selected,
    sys::{Plain, hash_map_result},
};

/// The IP multicast packets that enter a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Group {
    /// Their destination.
    pub group: IpAddr,
    /// Their sender, or `None` for any.
    pub source: Option<IpAddr>,
}

impl Dataplane {
    /// Sets or removes the LFIB entry of `incoming`.
    pub fn set_label(&mut self, incoming: Label, out: Option<(Label, Port)>) -> Result<()> {
        // The express path relies on there being no entry for a frame that ends here.
        let out = if incoming == Label::DELIVER { None } else { out };
        let new = match out {
            Some((label, port)) => {
                let path = self.paths.lock().acquire(PathKey::InLabel(incoming))?;
                Some(Swap { label, port, path })
            }
            None => None,
        };
        let entry = &self.tables.labels[usize::from(incoming.0)];
        let old = entry.get();
        entry.set(new);
        if let Some(old) = old {
            self.paths.lock().release(old.path);
        }
        Ok(())
    }

    /// Sets or removes the ports towards `node`.
    pub fn set_destination(&mut self, node: NodeId, directions: Option<Directions>) {
        let directions = if node == self.spec.id { None } else { directions };
        self.tables.destinations[usize::from(node.0)].set(directions);
    }

    /// Sets or removes a session's direction flags. `starts_here`, which says that a [`Group`]
    /// enters it, makes no difference.
    pub fn set_session(
        &mut self,
        session: SessionId,
        ports: Option<PortSet>,
        starts_here: bool,
    ) -> Result<()> {
        self.set_branch(session, ports, starts_here, None)
    }

    /// The same, for a session whose frames are taken only from `parent`, if it has one.
    pub fn set_branch(
        &mut self,
        session: SessionId,
        ports: Option<PortSet>,
        _starts_here: bool,
        parent: Option<Port>,
    ) -> Result<()> {
        let new = ports.map(|ports| self.replication(session, ports, parent)).transpose()?;
        let entry = &self.tables.sessions[usize::from(session.0)];
        let old = entry.get();
        entry.set(new);
        if let Some(old) = old {
            self.fanouts.release(old.fanout);
            self.paths.lock().release(old.path);
        }
        Ok(())
    }

    fn replication(
        &mut self,
        session: SessionId,
        ports: PortSet,
        parent: Option<Port>,
    ) -> Result<Replication> {
        let path = self.paths.lock().acquire(PathKey::Session(session))?;
        let fanout = self.acquire_fanout(ports).inspect_err(|_| self.paths.lock().release(path))?;
        Ok(Replication { fanout, path, parent: parent.unwrap_or(Port::HOST) })
    }

    /// Sends a group's packets into `session`, or with `None` stops.
    pub fn set_group(&mut self, group: Group, session: Option<SessionId>) -> Result<()> {
        let source = group.source.map(Address::from).unwrap_or_default();
        let key = Plain(GroupKey { group: group.group.into(), source });
        let result = match session {
            Some(session) => self.groups.insert(key, session.0, 0),
            None => self.groups.remove(&key),
        };
        hash_map_result(result, "multicast groups", tables::GROUPS)
    }

    /// See [`RouteWriter::set_neighbour`](crate::RouteWriter::set_neighbour).
    pub fn set_neighbour(&mut self, port: Port, address: IpAddr, mac: Option<Mac>) -> Result<()> {
        self.route_writer.set_neighbour(port, address, mac)
    }

    /// See [`RouteWriter::add_next_hop`](crate::RouteWriter::add_next_hop).
    pub fn add_next_hop(&mut self, action: Action) -> Result<NextHopSlot> {
        self.route_writer.add_next_hop(action)
    }

    /// See [`RouteWriter::set_next_hop`](crate::RouteWriter::set_next_hop).
    pub fn set_next_hop(&mut self, slot: NextHopSlot, action: Action) -> Result<()> {
        self.route_writer.set_next_hop(slot, action)
    }

    /// See [`RouteWriter::remove_next_hop`](crate::RouteWriter::remove_next_hop).
    pub fn remove_next_hop(&mut self, slot: NextHopSlot) {
        self.route_writer.remove_next_hop(slot);
    }

    /// See [`RouteWriter::update_route`](crate::RouteWriter::update_route).
    pub fn update_route<T: Selected>(
        &mut self,
        table: &PrefixTable<T>,
        prefix: Prefix,
    ) -> Result<()> {
        self.route_writer.update_route(table, prefix)
    }

    /// See [`RouteWriter::replace_routes`](crate::RouteWriter::replace_routes).
    pub fn replace_routes<T: Selected, E: From<Error>>(
        &mut self,
        table: &PrefixTable<T>,
        commit: impl FnOnce() -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        self.route_writer.replace_routes(table, commit)
    }

    /// The kernel memory that the FIB takes, in bytes.
    pub fn fib_memory(&self) -> usize {
        self.route_writer.fib_memory()
    }
}
