//! Logical locations: on a polar grid, a tree stays where it is while the satellites move through it.
//!
//! A satellite that moves on hands its entries to the one behind it. It keeps its links to the
//! ground, so for those it becomes a short branch of the location that it has left.

use std::time::{Duration, Instant};

use orbway_orbit::{DOWNLINK, Direction};
use orbway_wire::{Port, PortSet};

use crate::{
    MAX_TREES,
    message::{Message, TreeEntry},
    router::Turn,
};

const BEHIND: Port = Direction::Up.port();
const AHEAD: Port = Direction::Down.port();
/// How far apart two satellites may learn of one move.
const MAX_MOVE_SKEW: Duration = Duration::from_millis(1500);

#[derive(Default)]
pub struct Moves {
    count: Option<u64>,
    /// The entries of the location that this satellite is about to fill.
    waiting: Vec<TreeEntry>,
    settled_at: Option<Instant>,
}

impl Moves {
    /// Whether the neighbours' entries can be expected to match this node's.
    pub fn is_settled(&self, now: Instant) -> bool {
        self.settled_at.is_none_or(|time| time <= now)
    }
}

impl Turn<'_> {
    pub fn move_on(&mut self, moves: u64) {
        let Some(before) = self.router.moves.count.replace(moves).filter(|&before| before < moves)
        else {
            return;
        };
        self.router.moves.settled_at = Some(self.now + MAX_MOVE_SKEW);
        let entries = self.router.entries.values();
        let entries: Vec<_> =
            entries.filter_map(|entry| Some((entry.tree, entry.parent?, entry.children))).collect();
        let mut handed_over = Vec::new();
        for (tree, parent, children) in entries {
            let (below, beside): (Vec<Port>, Vec<Port>) =
                children.iter().partition(|&port| port >= DOWNLINK);
            let is_fed_from_below = parent >= DOWNLINK;
            let mut kept = PortSet::from_iter(below);
            let mut passed = PortSet::from_iter(beside);
            if is_fed_from_below {
                kept = kept.with(BEHIND, true);
                passed = passed.with(AHEAD, false);
            } else if kept != PortSet::default() {
                passed = passed.with(AHEAD, parent != AHEAD);
            }
            handed_over.push(TreeEntry {
                tree,
                parent: if is_fed_from_below { AHEAD } else { parent },
                children: passed,
            });
            if kept == PortSet::default() {
                self.remove(tree);
            }
            self.change(tree, |entry| {
                (entry.parent, entry.children) =
                    (Some(if is_fed_from_below { parent } else { BEHIND }), kept)
            });
        }
        for some in handed_over.chunks(Message::BATCH) {
            self.send(BEHIND, Message::Parcel { moves: before + 1, entries: some.into() });
        }
        let waiting = std::mem::take(&mut self.router.moves.waiting);
        self.handle_handover(before + 1, waiting);
    }

    pub fn handle_handover(&mut self, moves: u64, entries: Vec<TreeEntry>) {
        let own = &mut self.router.moves;
        if own.count == Some(moves.wrapping_sub(1)) {
            own.settled_at = Some(self.now + MAX_MOVE_SKEW);
            own.waiting.extend(entries);
            return own.waiting.truncate(MAX_TREES);
        }
        // One that comes too late is dropped, and the members join again.
        if own.count != Some(moves) {
            return;
        }
        for TreeEntry { tree, parent, children } in entries {
            if self.entry(tree).is_none() {
                self.create(tree, Some(parent), children);
            }
            self.change(tree, |entry| {
                entry.parent = entry.parent.map(|own| if own >= DOWNLINK { own } else { parent });
                entry.children = PortSet(entry.children.0 | children.0);
            });
        }
    }
}
