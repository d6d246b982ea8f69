//! Logical locations. On a polar grid, the destinations and sessions that an operator adds belong to
//! the location and not to the satellite. When a satellite moves on, it sends them over the DCN to
//! the one that follows it.

use std::time::Instant;

use orbway_orbit::Location;
use orbway_wire::NodeId;
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::{Node, entry::Entry, links::HANDOVER, plan::Place, routing::Source};

/// The entries of one location.
#[derive(Serialize, Deserialize)]
pub struct Parcel {
    /// The receiver fills that location after this many moves.
    moves: u64,
    entries: Vec<Entry>,
}

impl Node {
    /// Passes on the entries that it had after `before` moves, and takes up those that wait.
    pub(crate) fn hand_over(&mut self, before: Option<u64>) {
        let now = self.plan.place.as_ref().map(|place| place.moves);
        if let Some(before) = before.filter(|_| before < now && self.links.dcn.is_some()) {
            let is_bound =
                |entry: &Entry| matches!(entry, Entry::Destination { .. } | Entry::Session { .. });
            let own = self
                .entries()
                .into_iter()
                .filter(|(entry, source)| *source == Source::Static && is_bound(entry));
            let entries: Vec<Entry> = own.map(|(entry, _)| entry).collect();
            if !entries.is_empty()
                && self.pass_on(&Parcel { moves: before + 1, entries: entries.clone() })
            {
                for entry in entries {
                    let _ = self.delete(entry.key()).inspect_err(|error| warn!("{error}"));
                }
            }
        }
        if let Some(parcel) = self.parcel.take() {
            self.take_parcel(parcel);
        }
    }

    fn pass_on(&mut self, parcel: &Parcel) -> bool {
        let (Some(Place { grid, start, .. }), Some(dcn)) = (&self.plan.place, &mut self.links.dcn)
        else {
            return false;
        };
        let follower: Location = grid.moved(*start, u64::from(grid.per_plane()) - 1);
        let body = serde_json::json!(parcel).to_string();
        let sent = dcn.send(
            NodeId(1 + grid.index(follower) as u16),
            HANDOVER,
            body.as_bytes(),
            Instant::now(),
        );
        sent.inspect_err(|refusal| warn!("this location's entries stay here: {refusal}")).is_ok()
    }

    /// Takes up entries from the satellite ahead, at once or when this one gets there.
    pub(crate) fn take_parcel(&mut self, parcel: Parcel) {
        match self.plan.place.as_ref().map(|place| place.moves) {
            Some(moves) if moves < parcel.moves => self.parcel = Some(parcel),
            // This one has left that location already.
            Some(moves) if moves > parcel.moves => {
                self.pass_on(&Parcel { moves: parcel.moves + 1, ..parcel });
            }
            _ => {
                for entry in parcel.entries {
                    let _ = self
                        .add(entry)
                        .inspect_err(|error| warn!("an entry was not taken over: {error}"));
                }
            }
        }
    }
}
