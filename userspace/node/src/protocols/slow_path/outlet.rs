//! Giving data fields their headers, and sending them.

use std::time::{Duration, Instant};

use orbway_dataplane::{Framing, SlowSocket};
use orbway_link::aos::{Kind, Sender};
use orbway_wire::frame::Headers;
use zerocopy::IntoBytes;

use crate::config::Config;

/// What all of a node's flows have in common.
#[derive(Clone, Copy)]
pub struct Shape {
    pub field_len: usize,
    may_be_short: bool,
    flush: Duration,
    /// Mixed into flow numbers, so that the far end tells this daemon's flows from the last one's.
    salt: u16,
}

impl Shape {
    pub fn of(config: &Config) -> Self {
        Self {
            field_len: config.spec.data_field_len(),
            may_be_short: config.spec.framing == Framing::Short,
            flush: config.flush,
            salt: fastrand::u16(..),
        }
    }
}

/// One flow of frames that starts here.
pub struct Outlet {
    /// Those of its next frame.
    pub headers: Headers,
    sender: Sender,
    shape: Shape,
    pub frames: u64,
    /// When the frame that is partly full must go.
    pub due: Option<Instant>,
}

impl Outlet {
    pub fn new(kind: Kind, headers: Headers, shape: Shape) -> Self {
        Self { headers, sender: Sender::new(kind, shape.field_len), shape, frames: 0, due: None }
    }

    /// Lets `work` fill data fields, and sends those that are full. The flush timer of a new one runs from `now`.
    pub fn fill<T>(
        &mut self,
        socket: &mut SlowSocket,
        now: Instant,
        work: impl FnOnce(&mut Sender, &mut dyn FnMut(&[u8])) -> T,
    ) -> T {
        let before = self.frames;
        let mut headers = self.headers;
        headers.control.forwarding.flow ^= self.shape.salt;
        let outcome = work(&mut self.sender, &mut |field| {
            headers.control.forwarding.sequence.set(self.frames as u32);
            socket.send([headers.as_bytes(), field]);
            self.frames += 1;
        });
        let due = match self.due {
            Some(due) if self.frames == before => due,
            _ => now + self.shape.flush,
        };
        self.due = self.sender.is_waiting().then_some(due);
        outcome
    }

    pub fn flush(&mut self, socket: &mut SlowSocket, now: Instant) {
        let may_be_short = self.shape.may_be_short;
        self.fill(socket, now, |sender, emit| sender.flush(may_be_short, emit));
    }
}
