//! What `lab status` shows.

use std::net::IpAddr;

use serde::Serialize;

use crate::{Lab, Node, Role};

/// A node as `lab status` shows it.
#[derive(Clone, Debug, Serialize)]
pub struct NodeStatus {
    /// Its name.
    pub name: String,
    /// What it is.
    pub role: Role,
    /// Its first IPv4 address.
    pub ipv4: Option<IpAddr>,
    /// Its first IPv6 address.
    pub ipv6: Option<IpAddr>,
    /// Its daemon.
    pub pid: Option<u32>,
    /// Its id.
    pub id: Option<u16>,
    /// `up`, `killed` (forwarding without a daemon) or `failed`.
    pub state: &'static str,
    /// The neighbours that it does not hear.
    pub cut_from: Vec<String>,
}

impl Lab {
    /// Every node.
    pub fn status(&self) -> Vec<NodeStatus> {
        let topology = &self.topology;
        let faults = self.space().state().unwrap_or_default();
        let status = |(index, node): (usize, &Node)| {
            let first =
                |v4| topology.addresses_of(index).map(|net| net.addr()).find(|a| a.is_ipv4() == v4);
            let pid = self.pid(index);
            let cuts = faults.cuts.iter().filter(|&&(_, to)| to == index);
            NodeStatus {
                name: node.name.clone(),
                role: node.role,
                ipv4: first(true),
                ipv6: first(false),
                pid,
                id: node.id.map(|id| id.0),
                state: match (faults.failed.contains(&index), pid, node.role) {
                    (true, ..) => "failed",
                    (_, None, Role::Gateway | Role::Satellite) => "killed",
                    (_, None, Role::Router) if node.suite.is_some() => "killed",
                    _ => "up",
                },
                cut_from: cuts.map(|&(from, _)| topology.nodes[from].name.clone()).collect(),
            }
        };
        topology.nodes.iter().enumerate().map(status).collect()
    }
}
