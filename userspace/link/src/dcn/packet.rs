//! What nodes pass on to each other.

use orbway_wire::NodeId;
use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout,
    network_endian::{U16, U32, U64},
};

use super::Service;

/// The most that follows a header.
pub const MAX_BODY: usize = 16 << 10;
const FLOODED: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A whole message that is not acknowledged from end to end.
    Single = 1,
    /// A part of a stream's message, with more to come.
    Part = 2,
    /// Its last part.
    Last = 3,
    /// Acknowledges a stream's parts. Its body is the incarnation that sent them.
    Acknowledgement = 4,
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Header {
    kind: u8,
    service: u8,
    hop_limit: u8,
    source: U16,
    destination: U16,
    incarnation: U64,
    /// New for each packet of the source, even one that it sends again.
    serial: U32,
    number: U32,
    oldest: U32,
}

impl Header {
    pub fn new(
        kind: Kind,
        service: Service,
        (from, to): (NodeId, NodeId),
        incarnation: u64,
        serial: u32,
    ) -> Self {
        Self {
            kind: kind as u8,
            service: service.0,
            hop_limit: u8::MAX,
            source: from.0.into(),
            destination: to.0.into(),
            incarnation: incarnation.into(),
            serial: serial.into(),
            number: U32::ZERO,
            oldest: U32::ZERO,
        }
    }

    pub fn split(packet: &[u8]) -> Option<(Self, &[u8])> {
        Self::read_from_prefix(packet).ok().filter(|(_, body)| body.len() <= MAX_BODY)
    }

    pub fn with(&self, body: &[u8]) -> Vec<u8> {
        [self.as_bytes(), body].concat()
    }

    pub fn kind(&self) -> Option<Kind> {
        let all = [Kind::Single, Kind::Part, Kind::Last, Kind::Acknowledgement];
        all.into_iter().find(|&kind| kind as u8 == self.kind & !FLOODED)
    }

    pub fn is_flooded(&self) -> bool {
        self.kind & FLOODED != 0
    }

    pub fn set_flooded(&mut self) {
        self.kind |= FLOODED;
    }

    pub fn service(&self) -> Service {
        Service(self.service)
    }

    pub fn source(&self) -> NodeId {
        NodeId(self.source.get())
    }

    pub fn destination(&self) -> NodeId {
        NodeId(self.destination.get())
    }

    pub fn incarnation(&self) -> u64 {
        self.incarnation.get()
    }

    /// What tells it from every other packet.
    pub fn identity(&self) -> (NodeId, u64, u32) {
        (self.source(), self.incarnation(), self.serial.get())
    }

    /// A part's number, and that of the oldest that its sender still has.
    pub fn numbers(&self) -> (u32, u32) {
        (self.number.get(), self.oldest.get())
    }

    pub fn set_numbers(&mut self, number: u32, oldest: u32) {
        self.number = number.into();
        self.oldest = oldest.into();
    }

    /// False if it may go no further.
    pub fn spend_hop(&mut self) -> bool {
        self.hop_limit = self.hop_limit.saturating_sub(1);
        self.hop_limit > 0
    }
}
