//! What a node tells of its trees and listeners.

#![allow(missing_docs, reason = "the manual describes every field")]

use std::net::IpAddr;

use orbway_wire::{NodeId, Port, SessionId};
use serde::{Deserialize, Serialize};

use crate::{Router, Stream, branch::Entry, root::Member};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Counters {
    pub messages_sent: u64,
    pub messages_received: u64,
    pub malformed: u64,
    /// Entries and members that found no room.
    pub refused: u64,
    pub streams_refused: u64,
    pub reports_refused: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub trees: Vec<TreeStatus>,
    pub listeners: Vec<Listener>,
    /// The streams that other gateways have announced.
    pub streams: Vec<Announced>,
    pub counters: Counters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TreeStatus {
    #[serde(flatten)]
    pub stream: Stream,
    pub source: NodeId,
    pub session: SessionId,
    pub parent: Option<Port>,
    pub children: Vec<Port>,
    pub local: Vec<Port>,
    /// The rest is known at the root, of the tree that carries the stream.
    pub members: Option<Vec<MemberStatus>>,
    pub notifications: Option<usize>,
    pub updates: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MemberStatus {
    pub node: NodeId,
    pub reached: bool,
    pub delay_ms: f64,
    /// From the root to it.
    pub path: Vec<NodeId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listener {
    pub port: Port,
    pub group: IpAddr,
    /// None for hosts that cannot be told apart, as those of IGMPv2.
    pub host: Option<IpAddr>,
    /// Whether it wants all but its sources, or only them.
    pub excludes: bool,
    pub sources: Vec<IpAddr>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Announced {
    #[serde(flatten)]
    pub stream: Stream,
    pub source: NodeId,
}

impl Router {
    fn tree_status(&self, entry: &Entry) -> TreeStatus {
        let root = self.roots.get(&entry.tree.stream);
        let active = root.and_then(|root| {
            Some((root, root.active.as_ref().filter(|active| active.tree == entry.tree)?))
        });
        let member = |(&node, member): (&NodeId, &Member)| MemberStatus {
            node,
            reached: active.is_some_and(|(_, active)| active.reached.contains(&node)),
            delay_ms: member.path.iter().map(|&(_, delay)| f64::from(delay)).sum::<f64>() / 1000.0,
            path: [self.id]
                .into_iter()
                .chain(member.path.iter().rev().map(|&(node, _)| node))
                .collect(),
        };
        TreeStatus {
            stream: entry.tree.stream,
            source: entry.tree.source,
            session: entry.tree.session,
            parent: entry.parent,
            children: entry.children.iter().collect(),
            local: entry.local.iter().collect(),
            members: active.map(|(root, _)| root.members.iter().map(member).collect()),
            notifications: active.map(|(root, _)| root.notifications),
            updates: active.map(|(root, _)| root.updates - 1),
        }
    }

    pub fn status(&self) -> Status {
        let mut trees: Vec<_> =
            self.entries.values().map(|entry| self.tree_status(entry)).collect();
        trees.sort_by_key(|tree| tree.stream);
        Status {
            trees,
            listeners: self.listeners.list(),
            streams: self
                .directory
                .streams
                .keys()
                .map(|&(source, stream)| Announced { stream, source })
                .collect(),
            counters: self.counters,
        }
    }
}
