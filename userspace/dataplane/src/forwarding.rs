//! Writing the forwarding tables. Each method either makes its change or leaves all as it was.

use std::{collections::HashSet, net::IpAddr};

use aya::{maps::MapError, sys::SyscallError};
use orbway_routes::{Prefix, PrefixTable};
use orbway_wire::{
    Label, Mac, NodeId, PathSlot, Port, PortSet, SessionId, TunnelId,
    entry::{Directions, NextHop, Replication, Swap},
    fib::NextHopSlot,
    ip::{Address, Family},
    tables::{self, GroupKey, NeighbourKey},
};
use serde::{Deserialize, Serialize};

use crate::{Dataplane, Error, PathKey, Result, fib::Selected, sys::Plain};

/// What a gateway does with the packets of some prefixes: a [`NextHop`] without its counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Gives them to this machine.
    Local,
    /// Lets the kernel forward them.
    Kernel,
    /// Drops them.
    Blackhole,
    /// Waits for a router's MAC address.
    Unresolved,
    /// Sends them to their destinations on this port's link.
    OnLink(Port),
    /// Sends them by this port to this router.
    Router(Port, Mac),
    /// Pushes this label and sends them by this port.
    Push(Label, Port),
    /// Sends them as datagrams to this node.
    Datagram(NodeId),
    /// Sends them into this tunnel.
    Tunnel(TunnelId),
}

/// The IP multicast packets that enter a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Group {
    /// Their destination.
    pub group: IpAddr,
    /// Their sender, or `None` for any.
    pub source: Option<IpAddr>,
}

/// The next-hop slots that are not in use.
#[derive(Default)]
pub struct NextHops {
    highest: u16,
    free: Vec<NextHopSlot>,
    /// A packet may still be on its way to these.
    retired: Vec<NextHopSlot>,
    /// Slots whose entries name counters that have been released.
    stale: HashSet<NextHopSlot>,
}

impl Dataplane {
    /// Sets or removes the LFIB entry of `incoming`.
    pub fn set_label(&mut self, incoming: Label, out: Option<(Label, Port)>) -> Result<()> {
        // The express path relies on there being no entry for a frame that ends here.
        let new = match out.filter(|_| incoming != Label::DELIVER) {
            Some((label, port)) => {
                Some(Swap { label, port, path: self.paths.acquire(PathKey::InLabel(incoming))? })
            }
            None => None,
        };
        let entry = &self.tables.labels[usize::from(incoming.0)];
        let old = entry.get();
        entry.set(new);
        if let Some(old) = old {
            self.paths.release(old.path);
        }
        Ok(())
    }

    /// Sets or removes the ports towards `node`.
    pub fn set_destination(&mut self, node: NodeId, directions: Option<Directions>) {
        self.tables.destinations[usize::from(node.0)]
            .set(directions.filter(|_| node != self.spec.id));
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
            self.paths.release(old.path);
        }
        Ok(())
    }

    fn replication(
        &mut self,
        session: SessionId,
        ports: PortSet,
        parent: Option<Port>,
    ) -> Result<Replication> {
        let path = self.paths.acquire(PathKey::Session(session))?;
        let fanout = self.acquire_fanout(ports).inspect_err(|_| self.paths.release(path))?;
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

    /// Sets or removes the MAC address of a host on a ground link.
    pub fn set_neighbour(&mut self, port: Port, address: IpAddr, mac: Option<Mac>) -> Result<()> {
        let key = Plain(NeighbourKey::new(port, Family::of(address), address.into()));
        let result = match mac {
            Some(mac) => self.neighbours.insert(key, mac.word(), 0),
            None => self.neighbours.remove(&key),
        };
        hash_map_result(result, "neighbours", tables::NEIGHBOURS)
    }

    /// A slot for routes to point at.
    pub fn add_next_hop(&mut self, action: Action) -> Result<NextHopSlot> {
        let limit = NextHopSlot::COUNT - 1;
        let slots = &mut self.next_hops;
        if slots.free.is_empty() && usize::from(slots.highest) < limit {
            slots.highest += 1;
            slots.free.push(NextHopSlot(slots.highest));
        } else if slots.free.is_empty() && !slots.retired.is_empty() {
            self.fanouts.wait_for_packets()?;
            slots.free.append(&mut slots.retired);
        }
        let slot = slots.free.pop().ok_or(Error::Full { what: "distinct route targets", limit })?;
        self.set_next_hop(slot, action).inspect_err(|_| self.next_hops.free.push(slot))?;
        Ok(slot)
    }

    /// Changes what happens to the packets of every route that points at `slot`.
    pub fn set_next_hop(&mut self, slot: NextHopSlot, action: Action) -> Result<()> {
        let new = match action {
            Action::Local => NextHop::Local,
            Action::Kernel => NextHop::Kernel,
            Action::Blackhole => NextHop::Blackhole,
            Action::Unresolved => NextHop::Unresolved,
            Action::OnLink(port) => NextHop::OnLink { port },
            Action::Router(port, mac) => NextHop::Router { port, mac },
            Action::Push(label, port) => {
                NextHop::Push { port, label, path: self.paths.acquire(PathKey::Push(label, port))? }
            }
            Action::Tunnel(id) => {
                NextHop::Tunnel { path: self.paths.acquire(PathKey::Tunnel(id))? }
            }
            Action::Datagram(node) => {
                NextHop::Datagram { node, path: self.paths.acquire(PathKey::Datagram(node))? }
            }
        };
        let entry = &self.tables.next_hops[slot.index()];
        let old = entry.get();
        entry.set(new);
        if !self.next_hops.stale.remove(&slot) {
            self.paths.release(path_of(old));
        }
        Ok(())
    }

    /// Frees a slot that no route points at any more.
    pub fn remove_next_hop(&mut self, slot: NextHopSlot) {
        // The entry stays, for a packet that found the slot a moment ago.
        self.paths.release(path_of(self.tables.next_hops[slot.index()].get()));
        self.next_hops.stale.insert(slot);
        self.next_hops.retired.push(slot);
    }

    /// Brings the FIB up to date after `table` changed at `prefix` and nowhere else.
    pub fn update_route<T: Selected>(
        &mut self,
        table: &PrefixTable<T>,
        prefix: Prefix,
    ) -> Result<()> {
        self.fib.update(table, prefix, &self.tables.fib)
    }

    /// Compiles `table` beside the FIB in use, calls `commit`, and if that succeeds switches every
    /// packet over with one store.
    pub fn replace_routes<T: Selected, E: From<Error>>(
        &mut self,
        table: &PrefixTable<T>,
        commit: impl FnOnce() -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        self.fib.replace(table, &self.tables.fib, commit)
    }

    /// The kernel memory that the FIB takes, in bytes.
    pub fn fib_memory(&self) -> usize {
        self.fib.memory()
    }
}

fn path_of(next_hop: NextHop) -> PathSlot {
    match next_hop {
        NextHop::Push { path, .. } | NextHop::Datagram { path, .. } | NextHop::Tunnel { path } => {
            path
        }
        _ => PathSlot::SCRATCH,
    }
}

/// Names the limit of a full map, and takes the removal of an absent key as done.
fn hash_map_result(
    result: std::result::Result<(), MapError>,
    what: &'static str,
    limit: usize,
) -> Result<()> {
    match &result {
        Err(MapError::SyscallError(SyscallError { io_error, .. })) => match io_error.raw_os_error()
        {
            Some(libc::ENOENT) => Ok(()),
            Some(libc::E2BIG) => Err(Error::Full { what, limit }),
            _ => Ok(result?),
        },
        _ => Ok(result?),
    }
}
