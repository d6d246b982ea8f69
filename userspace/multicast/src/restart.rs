//! Going on with the trees of an earlier daemon.

use std::time::{Duration, Instant};

use orbway_wire::{Port, PortSet};
use serde::{Deserialize, Serialize};

use crate::{Network, Router, Tree};

/// How long hosts take to answer the first query, and members the first refresh.
pub const RECOVERY_TIME: Duration = Duration::from_secs(4);

/// An entry, as it is saved.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Saved {
    tree: Tree,
    parent: Option<Port>,
    children: u32,
    local: u32,
    /// At a root, where the stream comes in.
    ground: Option<Port>,
}

impl Router {
    /// A number that changes whenever [`Self::save`] would give something else.
    pub fn edition(&self) -> u64 {
        self.edition
    }

    /// What the next daemon needs. Of a root's trees, that is the one that carries the stream.
    pub fn save(&self) -> Vec<Saved> {
        let saved = self.entries.values().map(|entry| {
            let root = self.roots.get(&entry.tree.stream).filter(|root| {
                root.active.as_ref().is_some_and(|active| active.tree == entry.tree)
            });
            Saved {
                tree: entry.tree,
                parent: entry.parent,
                children: entry.children.0,
                local: entry.local.0,
                ground: root.map(|root| root.port),
            }
        });
        saved.filter(|each| each.parent.or(each.ground).is_some()).collect()
    }

    /// Takes that up.
    pub fn restore(&mut self, saved: Vec<Saved>, network: &mut dyn Network, now: Instant) {
        self.relearning_until = Some(now + RECOVERY_TIME);
        let mut turn = self.turn(network, now);
        for Saved { tree, parent, children, local, ground } in saved {
            if turn.create(tree, parent, PortSet(children)) {
                turn.change(tree, |entry| entry.local = PortSet(local));
                if let Some(port) = ground {
                    turn.adopt_root(tree, port);
                }
            }
        }
    }
}
