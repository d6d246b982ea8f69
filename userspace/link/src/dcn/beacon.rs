//! Short messages to a neighbour that need no answer, and so cross a link that works one way only.

use std::collections::VecDeque;

use hmac::Mac;
use orbway_wire::{NodeId, frame::Dcn};

use super::{Key, Service};

const SEGMENT: usize = 30;
/// The number of a beacon's first segment. It has up to four.
pub const FIRST: u16 = 12;
/// Its length, service, sender and number.
const HEADER: usize = 12;
const CODE: usize = 10;
/// The longest body.
pub const MAX_LEN: usize = 4 * SEGMENT - HEADER - CODE;
/// Keeps a beacon's code apart from a block's and a status's.
const DOMAIN: [u64; 3] = [0, u64::MAX, 0];
const MAX_WAITING: usize = 64;

/// The beacons of one port.
#[derive(Default)]
pub struct Beacons {
    pub waiting: VecDeque<Dcn>,
    arriving: Vec<u8>,
    /// The last sender, and the number of its last beacon.
    last: Option<(NodeId, u64)>,
}

/// A beacon's sender, service and body.
pub type Beacon = (NodeId, Service, Vec<u8>);

/// A beacon that has another key, or has been here before.
pub struct Forged;

impl Beacons {
    /// `number` must be greater than any that this node has used. False if too many are waiting.
    pub fn send(
        &mut self,
        key: &Key,
        (from, number): (NodeId, u64),
        service: Service,
        body: &[u8],
    ) -> bool {
        let start = [body.len() as u8, service.0];
        let mut bytes = [&start[..], &from.0.to_be_bytes(), &number.to_be_bytes(), body].concat();
        bytes.extend(key.sign::<CODE>(DOMAIN, &bytes));
        bytes.resize(bytes.len().next_multiple_of(SEGMENT), 0);
        let fields = (FIRST..).zip(bytes.as_chunks().0);
        let fields =
            fields.map(|(index, &segment)| Dcn { position: (index << 12).into(), segment });
        let has_room = self.waiting.len() < MAX_WAITING;
        if has_room {
            self.waiting.extend(fields);
        }
        has_room
    }

    /// Takes in a segment. Returns the beacon that it completes.
    pub fn receive(&mut self, key: &Key, field: &Dcn) -> Option<Result<Beacon, Forged>> {
        let index = usize::from((field.position.get() >> 12) - FIRST);
        if index * SEGMENT != self.arriving.len() {
            self.arriving.clear();
        }
        if index * SEGMENT == self.arriving.len() {
            self.arriving.extend(field.segment);
        }
        let &[length, service, high, low, ref number @ ..] =
            self.arriving.first_chunk::<HEADER>()?;
        let (signed, rest) = self.arriving.split_at_checked(HEADER + usize::from(length))?;
        let is_signed = key.over(DOMAIN, signed).verify_truncated_left(rest.get(..CODE)?).is_ok();
        let from = NodeId(u16::from_be_bytes([high, low]));
        let number = u64::from_be_bytes(*number);
        let body = signed[HEADER..].to_vec();
        self.arriving.clear();
        if !is_signed || self.last.is_some_and(|last| last.0 == from && last.1 >= number) {
            return Some(Err(Forged));
        }
        self.last = Some((from, number));
        Some(Ok((from, Service(service), body)))
    }
}
