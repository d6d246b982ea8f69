//! The names of other nodes.

use std::{collections::BTreeMap, convert::Infallible, fmt, str::FromStr};

use orbway_wire::NodeId;
use serde::{Deserialize, Serialize};

/// The nodes that this one knows by name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Peers(pub BTreeMap<String, NodeId>);

/// A node as a user names it: by a name from [`Peers`], or by its id.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a node's name, or its id (1 to 65534)")]
pub enum NodeRef {
    /// By id.
    Id(NodeId),
    /// By name.
    Name(String),
}

/// A name that is not among the peers.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown node `{name}`: give an id from 1 to 65534{known}")]
pub struct UnknownNode {
    name: String,
    known: String,
}

impl Peers {
    /// The id of `node`.
    pub fn resolve(&self, node: &NodeRef) -> Result<NodeId, UnknownNode> {
        const SHOWN: usize = 8;
        match node {
            NodeRef::Id(id) => Ok(*id),
            NodeRef::Name(name) => self.0.get(name).copied().ok_or_else(|| {
                let names: Vec<&str> = self.0.keys().take(SHOWN).map(String::as_str).collect();
                let known = match self.0.len() {
                    0 => ", or name it under [peers]".into(),
                    1..=SHOWN => format!(" or one of {}", names.join(", ")),
                    _ => format!(" or one of {}, …", names.join(", ")),
                };
                UnknownNode { name: name.clone(), known }
            }),
        }
    }

    /// The name of `id` if it has one, else the id.
    pub fn name(&self, id: NodeId) -> NodeRef {
        let named = self.0.iter().find(|&(_, &peer)| peer == id);
        named.map_or(NodeRef::Id(id), |(name, _)| NodeRef::Name(name.clone()))
    }
}

impl FromStr for NodeRef {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(text.parse().map_or_else(|_| Self::Name(text.into()), Self::Id))
    }
}

impl fmt::Display for NodeRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}
