//! Cut links and failed nodes. Both are silent: the receiving end drops, and carriers stay up.

use std::collections::BTreeSet;

use orbway_kernel::Netlink;
use orbway_node::{Error, Result};
use orbway_wire::{Port, PortSet};
use serde::{Deserialize, Serialize};

use crate::{Role, Topology};

/// Which links between two nodes to cut or restore.
#[derive(Clone, Copy, Debug)]
pub struct Cut<'a> {
    /// One node.
    pub from: &'a str,
    /// The other.
    pub to: &'a str,
    /// Only the direction from the first to the second.
    pub one_way: bool,
    /// Only the link on this port of the first.
    pub port: Option<Port>,
}

/// What is broken in a lab.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Faults {
    /// The nodes and ports that receive nothing.
    pub deaf: BTreeSet<(usize, Port)>,
    pub failed: BTreeSet<usize>,
}

impl Faults {
    /// Records a cut or its repair. Returns the two nodes.
    pub fn set_cut(&mut self, topology: &Topology, cut: Cut<'_>, down: bool) -> Result<[usize; 2]> {
        let (from, to) = (topology.index_of(cut.from)?, topology.index_of(cut.to)?);
        let ends: Vec<_> = topology
            .links_of(from)
            .filter(|(_, near, far)| {
                far.node == to && cut.port.is_none_or(|port| port == near.port)
            })
            .flat_map(|(_, near, far)| [Some(far), (!cut.one_way).then_some(near)])
            .flatten()
            .collect();
        if ends.is_empty() {
            let on_port = cut.port.map(|port| format!(" on port {port}")).unwrap_or_default();
            return Err(Error::input(format!("{} has no link to {}{on_port}", cut.from, cut.to)));
        }
        for end in ends {
            match down {
                true => self.deaf.insert((end.node, end.port)),
                false => self.deaf.remove(&(end.node, end.port)),
            };
        }
        Ok([from, to])
    }

    /// Makes `node`, whose namespace the caller is in, drop what it should not hear.
    pub fn apply(&self, topology: &Topology, node: usize) -> Result<()> {
        let is_deaf = |port, peer| {
            self.deaf.contains(&(node, port))
                || self.failed.contains(&node)
                || self.failed.contains(&peer)
        };
        let deaf: PortSet = topology
            .links_of(node)
            .filter_map(|(_, near, far)| is_deaf(near.port, far.node).then_some(near.port))
            .collect();
        let Some((_, end, _)) = topology.links_of(node).next() else { return Ok(()) };
        let netlink = Netlink::open()?;
        let interface = netlink.interface(&end.interface)?;
        match topology.nodes[node].role {
            Role::Host => {
                orbway_dataplane::set_discarding(&netlink, &interface, deaf.contains(end.port))?
            }
            // A node that has been detached forwards nothing anyway.
            _ if interface.xdp.is_none() => {}
            _ => orbway_dataplane::cut_ports(&interface, deaf)?,
        }
        Ok(())
    }
}
