//! Filling data fields.

use thiserror::Error;

use super::{
    ALL_BITS, Kind, POINTER_LEN,
    mpdu::NO_START,
    packet::{self, Length, SPACE_LENGTHS},
};

/// Why some input is not sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error)]
pub enum Refusal {
    /// The packet service takes only packets.
    #[error("it is not whole CCSDS packets")]
    NotPackets,
    /// Virtual channel access takes only data fields of this length.
    #[error("it is not whole data fields of {0} octets")]
    NotFields(usize),
}

/// One flow's end where frames start. Each method gives `emit` the data fields that are full.
pub struct Sender {
    kind: Kind,
    field_len: usize,
    /// The data field that is being filled. It is never full between calls.
    field: Vec<u8>,
    /// The start of a stream's next packet or field.
    stream: Vec<u8>,
}

type Emit<'a> = &'a mut dyn FnMut(&[u8]);

impl Sender {
    /// One for data fields of `field_len` octets.
    pub fn new(kind: Kind, field_len: usize) -> Self {
        Self { kind, field_len, field: Vec::new(), stream: Vec::new() }
    }

    /// Whether [`Self::flush`] has something to send.
    pub fn is_waiting(&self) -> bool {
        !self.field.is_empty()
    }

    /// Sends one packet, one field, or any amount of a bitstream.
    pub fn push(&mut self, mut unit: &[u8], emit: Emit<'_>) {
        let empty = match self.kind {
            Kind::Access => return emit(unit),
            Kind::Bitstream => ALL_BITS,
            Kind::Ip | Kind::Packet => NO_START,
        };
        let mut is_start = empty == NO_START;
        while !unit.is_empty() {
            if self.field.is_empty() {
                self.field.extend(empty.to_be_bytes());
            }
            if std::mem::take(&mut is_start) && self.field.starts_with(&NO_START.to_be_bytes()) {
                self.set_pointer(self.field.len() - POINTER_LEN);
            }
            let (part, rest) = unit.split_at(unit.len().min(self.field_len - self.field.len()));
            self.field.extend(part);
            unit = rest;
            if self.field.len() == self.field_len {
                emit(&self.field);
                self.field.clear();
            }
        }
    }

    fn set_pointer(&mut self, pointer: usize) {
        self.field[..POINTER_LEN].copy_from_slice(&(pointer as u16).to_be_bytes());
    }

    /// The length of the unit that `bytes` start with, if all of it is there.
    fn whole_unit(&self, bytes: &[u8]) -> Result<Option<usize>, Refusal> {
        let length = match (self.kind, packet::length(bytes)) {
            (Kind::Bitstream, _) => bytes.len().max(1),
            (Kind::Access, _) => self.field_len,
            (_, Length::Known(length)) if length <= SPACE_LENGTHS[1] => length,
            (_, Length::Unknown) => return Ok(None),
            _ => return Err(Refusal::NotPackets),
        };
        Ok((length <= bytes.len()).then_some(length))
    }

    fn refusal(&self) -> Refusal {
        if self.kind == Kind::Access {
            Refusal::NotFields(self.field_len)
        } else {
            Refusal::NotPackets
        }
    }

    /// Sends all of a datagram, or none of it.
    pub fn push_datagram(&mut self, mut bytes: &[u8], emit: Emit<'_>) -> Result<(), Refusal> {
        let mut units = Vec::new();
        while !bytes.is_empty() {
            let length = self.whole_unit(bytes)?.ok_or(self.refusal())?;
            units.extend(bytes.split_off(..length));
        }
        for unit in units {
            self.push(unit, emit);
        }
        Ok(())
    }

    /// Sends the next octets of a stream. After a refusal, the stream cannot go on.
    pub fn push_stream(&mut self, bytes: &[u8], emit: Emit<'_>) -> Result<(), Refusal> {
        let mut stream = std::mem::take(&mut self.stream);
        stream.extend(bytes);
        let mut rest = &stream[..];
        while let Some(unit) = self.whole_unit(rest)?.and_then(|length| rest.split_off(..length)) {
            self.push(unit, emit);
        }
        self.stream = rest.into();
        Ok(())
    }

    /// Ends a stream. It must not end within a packet or a field.
    pub fn end_stream(&mut self) -> Result<(), Refusal> {
        if std::mem::take(&mut self.stream).is_empty() { Ok(()) } else { Err(self.refusal()) }
    }

    /// Sends the field that is partly full. With `may_be_short` an M_PDU is not filled up.
    pub fn flush(&mut self, may_be_short: bool, emit: Emit<'_>) {
        let spare = self.field_len - self.field.len();
        match self.kind {
            _ if self.field.is_empty() => return,
            Kind::Bitstream => {
                self.set_pointer((self.field.len() - POINTER_LEN) * 8 - 1);
                self.field.resize(self.field_len, 0);
            }
            _ if may_be_short => {}
            Kind::Ip => return self.push(&packet::idle_encapsulation(spare), emit),
            // Where no idle packet fits, one runs on through the next field.
            _ => {
                let more = if spare < SPACE_LENGTHS[0] { self.field_len - POINTER_LEN } else { 0 };
                return self.push(&packet::idle_space_packet(spare + more), emit);
            }
        }
        emit(&self.field);
        self.field.clear();
    }
}
