//! What nodes tell each other over the DCN. `docs/multicast.md` gives every octet.

#![allow(missing_docs, reason = "the manual describes every field")]

use std::net::IpAddr;

use bytes::{Buf, BufMut};
use orbway_wire::{NodeId, Port, PortSet, SessionId};

use crate::{Stream, Tree};

/// A member that a setup is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Wanted {
    pub node: NodeId,
    /// The satellite that it was last reached by, while the tree is still to be planned.
    pub via: Option<NodeId>,
    /// The ports that a plan has for it from here on.
    pub route: Vec<Port>,
}

/// How far a setup has come.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Walk {
    /// The nodes that it has passed, in the order of their first visits.
    pub visited: Vec<NodeId>,
    /// How many of its steps no table gave.
    pub strays: u8,
}

/// A node on a report's way up, and the microseconds of the link to its parent.
pub type Hop = (NodeId, u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    /// Join_Notification.
    Joined(NodeId),
    /// Leave_Notification.
    Left(NodeId),
    /// The first node of the report's path is a member, and the tree reaches it.
    Present,
    /// Tree_Update_Request.
    Failed,
    /// The same, for a link that still works.
    Congested,
    /// A node cannot give the tree its session id.
    Conflict,
}

/// A source's word that it has a stream, in the sessions from `first`, or with none that it has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub stream: Stream,
    pub first: Option<SessionId>,
}

/// A tree's entry at a logical location.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TreeEntry {
    pub tree: Tree,
    pub parent: Port,
    pub children: PortSet,
}

/// The earlier name of [`TreeEntry`].
#[deprecated(note = "renamed to `TreeEntry`")]
pub type Legacy = TreeEntry;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Setup {
        tree: Tree,
        walk: Walk,
        wanted: Vec<Wanted>,
    },
    Teardown(Tree),
    Refresh(Tree),
    /// Leave_Request. Without a member, the sender only has no use for this branch.
    Leave(Tree, Option<NodeId>),
    /// For the root, from parent to parent.
    Report {
        tree: Tree,
        news: News,
        path: Vec<Hop>,
    },
    /// Join_Request.
    Join {
        source: NodeId,
        stream: Stream,
        member: NodeId,
        hops: u8,
    },
    Announce(Vec<Claim>),
    /// Asks every source to announce.
    Solicit,
    /// A handover, for the satellite that fills the sender's location after so many moves.
    Parcel {
        moves: u64,
        entries: Vec<TreeEntry>,
    },
}

/// What has a form on the wire.
trait Field: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn get(bytes: &mut &[u8]) -> Option<Self>;
}

/// `TYPE as INTEGER: to it, from it`
macro_rules! numbers {
    ($($name:ty as $raw:ty: $to:expr, $from:expr;)*) => {$(
        impl Field for $name {
            fn put(&self, out: &mut Vec<u8>) {
                let to: fn(Self) -> $raw = $to;
                out.extend(to(*self).to_be_bytes());
            }

            fn get(bytes: &mut &[u8]) -> Option<Self> {
                let from: fn($raw) -> Option<Self> = $from;
                from(<$raw>::from_be_bytes(bytes.split_off(..size_of::<$raw>())?.try_into().ok()?))
            }
        }
    )*};
}

numbers! {
    u8 as u8: |n| n, Some;
    u32 as u32: |n| n, Some;
    u64 as u64: |n| n, Some;
    NodeId as u16: |id| id.0, |n| Some(NodeId(n));
    Option<NodeId> as u16: |id| id.map_or(0, |id| id.0), |n| Some((n != 0).then_some(NodeId(n)));
    SessionId as u16: |id| id.0, |n| Some(SessionId(n));
    Option<SessionId> as u16: |id| id.map_or(0, |id| id.0), |n| Some((n != 0).then_some(SessionId(n)));
    Port as u8: Port::number, |n| (usize::from(n) < Port::COUNT).then(|| Port::from_bits(n));
    PortSet as u32: |set| set.0, |n| Some(PortSet(n));
}

/// Structures, whose fields follow each other.
macro_rules! records {
    ($($name:ident { $($field:ident),* })*) => {$(
        impl Field for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn get(bytes: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: Field::get(bytes)?),* })
            }
        }
    )*};
}

records! {
    Stream { group, sender }
    Tree { source, stream, session, generation }
    Wanted { node, via, route }
    Walk { visited, strays }
    Claim { stream, first }
    TreeEntry { tree, parent, children }
}

/// Enumerations: an octet for the variant, and then its fields.
macro_rules! variants {
    ($name:ident { $($code:literal => ($($shape:tt)*) $($field:ident)*,)* }) => {
        impl Field for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {$(Self::$($shape)* => {
                    out.push($code);
                    $($field.put(out);)*
                })*}
            }

            fn get(bytes: &mut &[u8]) -> Option<Self> {
                match u8::get(bytes)? {
                    $($code => {
                        $(let $field = Field::get(bytes)?;)*
                        Some(Self::$($shape)*)
                    })*
                    _ => None,
                }
            }
        }
    };
}

variants!(News {
    1 => (Joined(node)) node,
    2 => (Left(node)) node,
    3 => (Present),
    4 => (Failed),
    5 => (Congested),
    6 => (Conflict),
});

variants!(Message {
    1 => (Setup { tree, walk, wanted }) tree walk wanted,
    2 => (Teardown(tree)) tree,
    3 => (Refresh(tree)) tree,
    4 => (Leave(tree, member)) tree member,
    5 => (Report { tree, news, path }) tree news path,
    6 => (Join { source, stream, member, hops }) source stream member hops,
    7 => (Announce(claims)) claims,
    8 => (Solicit),
    9 => (Parcel { moves, entries }) moves entries,
});

impl Field for IpAddr {
    fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::V4(v4) => out.extend([4].into_iter().chain(v4.octets())),
            Self::V6(v6) => out.extend([6].into_iter().chain(v6.octets())),
        }
    }

    fn get(bytes: &mut &[u8]) -> Option<Self> {
        match u8::get(bytes)? {
            4 => Some(Self::V4(bytes.try_get_u32().ok()?.into())),
            6 => Some(Self::V6(bytes.try_get_u128().ok()?.into())),
            _ => None,
        }
    }
}

impl Field for Hop {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn get(bytes: &mut &[u8]) -> Option<Self> {
        Some((Field::get(bytes)?, Field::get(bytes)?))
    }
}

impl<T: Field> Field for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_u16(self.len() as u16);
        for each in self.iter() {
            each.put(out);
        }
    }

    fn get(bytes: &mut &[u8]) -> Option<Self> {
        (0..bytes.try_get_u16().ok()?).map(|_| T::get(bytes)).collect()
    }
}

impl Message {
    /// How many claims, or entries of a handover, are sure to fit one packet of the DCN.
    pub(crate) const BATCH: usize = 32;

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.put(&mut out);
        out
    }

    /// What follows a message is left for later versions.
    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        Self::get(&mut bytes)
    }
}
