//! Taking packets out of M_PDUs.

use super::packet::{self, Length};

const POINTER_MASK: u16 = 0x7FF;
/// The first header pointer when no packet starts in the zone, and when it is all idle.
pub const NO_START: u16 = 0x7FF;
const ONLY_IDLE: u16 = 0x7FE;

/// Why some of a zone was skipped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The pointer is outside the zone, or not where the last packet ends.
    Pointer,
    /// A packet's length or version is impossible.
    Length,
}

#[derive(Default)]
pub struct Unpacker {
    /// The start of the packet that the last zone ended in. `None` if that zone was lost or faulty.
    partial: Option<Vec<u8>>,
}

impl Unpacker {
    /// Gives `deliver` each packet that ends in this zone, idle ones aside.
    pub fn take(
        &mut self,
        pointer: u16,
        zone: &[u8],
        longest: usize,
        deliver: &mut dyn FnMut(&[u8]),
    ) -> Result<(), Fault> {
        let mut deliver = |packet: &[u8]| {
            if !packet::is_idle(packet) {
                deliver(packet);
            }
        };
        let length = |bytes: &[u8]| match packet::length(bytes) {
            Length::Known(length) if length > longest => Length::Invalid,
            other => other,
        };
        let (pointer, partial) = match pointer & POINTER_MASK {
            ONLY_IDLE => return Ok(()),
            pointer => (pointer, self.partial.take()),
        };
        let start = if pointer == NO_START { zone.len() } else { pointer.into() };
        let (tail, mut rest) = zone
            .split_at_checked(start)
            .filter(|(_, rest)| pointer == NO_START || !rest.is_empty())
            .ok_or(Fault::Pointer)?;
        let mut outcome = Ok(());
        let mut buffer = Vec::new();
        if let Some(mut partial) = partial {
            let was_empty = partial.is_empty();
            partial.extend(tail);
            match length(&partial) {
                _ if was_empty => {
                    outcome = if tail.is_empty() { Ok(()) } else { Err(Fault::Pointer) }
                }
                Length::Known(length) if length == partial.len() => deliver(&partial),
                Length::Invalid => outcome = Err(Fault::Length),
                Length::Known(length) if length < partial.len() => outcome = Err(Fault::Pointer),
                _ if pointer == NO_START => {
                    self.partial = Some(partial);
                    return Ok(());
                }
                _ => outcome = Err(Fault::Pointer),
            }
            buffer = partial;
        } else if pointer == NO_START {
            return Ok(());
        }
        if pointer == NO_START {
            outcome?;
        }
        loop {
            match length(rest) {
                Length::Known(length) if length <= rest.len() => {
                    let (packet, after) = rest.split_at(length);
                    deliver(packet);
                    rest = after;
                }
                Length::Invalid => return Err(Fault::Length),
                _ => break,
            }
        }
        buffer.clear();
        buffer.extend(rest);
        self.partial = Some(buffer);
        outcome
    }
}
