//! Emptying data fields, and noticing those that never came.

use std::collections::{HashMap, VecDeque};

use orbway_wire::{
    NodeId,
    frame::{self, Forwarding},
};
use serde::{Deserialize, Serialize};

use super::{
    ALL_BITS, Kind, NO_BITS,
    mpdu::{Fault, Unpacker},
    packet::SPACE_LENGTHS,
};

/// A frame this far behind is late. One further behind is of a flow that has started anew.
const LATE: u32 = 1024;
/// How many gaps are remembered.
const LAST_GAPS: usize = 16;

/// A place where frames are missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gap {
    /// How many octets had come out before it.
    pub offset: u64,
    /// Who sent them.
    pub origin: NodeId,
    /// How many, if that is known.
    pub frames: Option<u32>,
}

/// What has happened to a channel's frames.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the manual describes every field")]
pub struct Received {
    pub frames_received: u64,
    pub octets_received: u64,
    pub frames_lost: u64,
    pub frames_late: u64,
    pub bad_pointers: u64,
    pub bad_lengths: u64,
    pub gaps: u64,
    pub last_gaps: VecDeque<Gap>,
}

#[derive(Default)]
struct Flow {
    next: u32,
    unpacker: Unpacker,
    /// The channel's count of frames when it last had one.
    heard: u64,
}

/// One channel's end where frames end.
pub struct Receiver {
    kind: Kind,
    field_len: usize,
    flows: HashMap<(NodeId, u16), Flow>,
    /// What it has seen.
    pub counts: Received,
}

impl Receiver {
    /// One for data fields of `field_len` octets.
    pub fn new(kind: Kind, field_len: usize) -> Self {
        Self { kind, field_len, flows: HashMap::new(), counts: Received::default() }
    }

    /// The most flows, and the longest packet. Their product bounds the memory.
    fn limits(&self) -> (usize, usize) {
        if self.kind == Kind::Ip {
            (16_384, frame::MAX_LEN.into())
        } else {
            (256, SPACE_LENGTHS[1])
        }
    }

    /// Gives `deliver` each packet, field or run of octets that a frame completes.
    /// Returns the gap before it, if there is one.
    pub fn take(
        &mut self,
        forwarding: &Forwarding,
        field: &[u8],
        deliver: &mut dyn FnMut(&[u8]),
    ) -> Option<Gap> {
        let (most, longest) = self.limits();
        let counts = &mut self.counts;
        let origin = NodeId(forwarding.origin.get());
        let sequence = forwarding.sequence.get();
        counts.frames_received += 1;
        let key = (origin, forwarding.flow.get());
        if self.flows.len() >= most && !self.flows.contains_key(&key) {
            let mut ages: Vec<u64> = self.flows.values().map(|flow| flow.heard).collect();
            let oldest_kept = *ages.select_nth_unstable(most / 8).1;
            self.flows.retain(|_, flow| flow.heard >= oldest_kept);
        }
        let flow = self.flows.entry(key).or_default();
        flow.heard = counts.frames_received;
        let ahead = sequence.wrapping_sub(flow.next);
        let mut alone = Unpacker::default();
        let is_late = (1..=LATE).contains(&ahead.wrapping_neg());
        let gap = (ahead != 0 && !is_late).then(|| Gap {
            offset: counts.octets_received,
            origin,
            frames: (ahead.cast_signed() > 0).then_some(ahead),
        });
        if let Some(gap) = gap {
            flow.unpacker = Unpacker::default();
            counts.gaps += 1;
            counts.frames_lost += u64::from(gap.frames.unwrap_or(0));
            counts.last_gaps.push_back(gap);
            counts.last_gaps.drain(..counts.last_gaps.len().saturating_sub(LAST_GAPS));
        }
        counts.frames_late += u64::from(is_late);
        let unpacker = match (is_late, self.kind) {
            // IP can bear a change of order, so the frame's whole packets are still of use.
            (true, Kind::Ip) => &mut alone,
            (true, _) => return None,
            (false, _) => {
                flow.next = sequence.wrapping_add(1);
                &mut flow.unpacker
            }
        };
        let mut deliver = |unit: &[u8]| {
            counts.octets_received += unit.len() as u64;
            deliver(unit);
        };
        let outcome = match (self.kind, field.split_first_chunk()) {
            (Kind::Access, _) => {
                (field.len() == self.field_len).then(|| deliver(field)).ok_or(Fault::Length)
            }
            (_, None) => Err(Fault::Length),
            (Kind::Bitstream, Some((&pointer, zone))) => {
                match u16::from_be_bytes(pointer) & ALL_BITS {
                    NO_BITS => Ok(()),
                    last_bit => {
                        let length = if last_bit == ALL_BITS {
                            zone.len()
                        } else {
                            usize::from(last_bit / 8) + 1
                        };
                        zone.get(..length).map(deliver).ok_or(Fault::Pointer)
                    }
                }
            }
            (_, Some((&pointer, zone))) => {
                unpacker.take(u16::from_be_bytes(pointer), zone, longest, &mut deliver)
            }
        };
        counts.bad_pointers += u64::from(outcome == Err(Fault::Pointer));
        counts.bad_lengths += u64::from(outcome == Err(Fault::Length));
        gap
    }
}
