//! Logical locations. On a polar grid, the destinations and sessions that an operator adds belong to
//! the location and not to the satellite. When a satellite moves on, it sends them over the DCN to
//! the one that follows it.

use orbway_link::dcn::ServiceKind;
use orbway_wire::NodeId;
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::{
    control::{Call, Reply},
    entry::Entry,
    error::{Error, Result},
    plan::Place,
    protocol::{Context, Event, Protocol},
    source::Source,
};

/// The entries of one location.
#[derive(Serialize, Deserialize)]
struct HandoverMessage {
    /// The receiver fills that location after this many moves.
    moves: u64,
    entries: Vec<Entry>,
}

pub struct Handover {
    /// For the location that this satellite is about to fill.
    early: Option<HandoverMessage>,
}

impl Protocol for Handover {
    fn start(cx: &mut Context) -> Result<Option<Self>> {
        Ok(cx.config.dcn_key.is_some().then_some(Self { early: None }))
    }

    fn handle_event(&mut self, event: &Event, cx: &mut Context) {
        match event {
            Event::Message(ServiceKind::Handover, message) => {
                match serde_json::from_slice(&message.body) {
                    Ok(message) => self.handle_message(message, cx),
                    Err(error) => {
                        warn!(from = %message.from, %error, "unreadable handover message")
                    }
                }
            }
            &Event::Moved { before, moves } => {
                if let Some(before) = before
                    && before < moves
                {
                    hand_over(before, cx);
                }
                if let Some(message) = self.early.take() {
                    self.handle_message(message, cx);
                }
            }
            _ => {}
        }
    }
}

impl Handover {
    /// Takes up entries from the satellite ahead, at once or when this one gets there.
    fn handle_message(&mut self, message: HandoverMessage, cx: &mut Context) {
        match cx.ports.place.as_ref().map(|place| place.moves) {
            Some(moves) if moves < message.moves => self.early = Some(message),
            // This one has left that location already.
            Some(moves) if moves > message.moves => {
                if let Err(error) =
                    send(&HandoverMessage { moves: message.moves + 1, ..message }, cx)
                {
                    warn!("a location's entries are not passed on: {error}");
                }
            }
            _ => {
                for entry in message.entries {
                    cx.calls.push_back(Call::Add {
                        entry,
                        reply: Reply::logged("an entry was not taken over"),
                    });
                }
            }
        }
    }
}

/// Passes on the entries that this satellite had after `before` moves.
fn hand_over(before: u64, cx: &mut Context) {
    let of_location = cx.tables.manual_entries().filter(|(entry, source)| {
        *source == Source::Static
            && matches!(entry, Entry::Destination { .. } | Entry::Session { .. })
    });
    let message = HandoverMessage {
        moves: before + 1,
        entries: of_location.map(|(entry, _)| entry.clone()).collect(),
    };
    if message.entries.is_empty() {
        return;
    }
    if let Err(error) = send(&message, cx) {
        return warn!("this location's entries stay here: {error}");
    }
    for entry in message.entries {
        cx.calls.push_back(Call::Delete {
            key: entry.key(),
            reply: Reply::logged("an entry that was handed over stays"),
        });
    }
}

/// Sends `message` to the satellite that follows this one.
fn send(message: &HandoverMessage, cx: &mut Context) -> Result<()> {
    let (Some(Place { grid, start, .. }), Some(dcn)) = (&cx.ports.place, &mut cx.dcn.protocol)
    else {
        return Err(Error::failed("this node is on no grid"));
    };
    let follower = grid.moved(*start, u64::from(grid.per_plane()) - 1);
    let body = serde_json::to_vec(message).map_err(Error::failed)?;
    dcn.send(
        NodeId(1 + grid.index(follower) as u16),
        ServiceKind::Handover.service(),
        &body,
        cx.now,
    )
    .map_err(Error::failed)
}
