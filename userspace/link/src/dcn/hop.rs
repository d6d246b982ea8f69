//! Packets to and from one neighbour, in blocks of ten DCN fields.
//!
//! The two ends first trade nonces. Every block's authentication code covers both and the block's
//! full number, so nothing recorded earlier or on another link is accepted.

use std::{
    collections::{BTreeMap, VecDeque},
    time::{Duration, Instant},
};

use hmac::{Hmac, Mac, digest::KeyInit};
use orbway_wire::{NodeId, frame::Dcn};
use sha2::{Digest, Sha256};
use zerocopy::{
    FromBytes, Immutable, IntoBytes,
    network_endian::{U16, U64},
    transmute,
};

use super::Counters;
use crate::CRC16;

const SEGMENTS: usize = 10;
const SEGMENT: usize = 30;
/// The segment number of a [`Status`].
const STATUS: u16 = 11;
const NUMBERS: u64 = 1 << 12;
const WINDOW: u64 = 15;
const MAX_QUEUED: usize = 1 << 20;
const TIMEOUTS: [Duration; 3] =
    [Duration::from_millis(20), Duration::from_millis(250), Duration::from_secs(4)];

/// The secret that a network's nodes share.
#[derive(Clone)]
pub struct Key(Hmac<Sha256>);

impl Key {
    /// The key for a secret of any length.
    pub fn new(secret: &[u8]) -> Self {
        let mut block = [0; 64];
        block[..32].copy_from_slice(&Sha256::digest(secret));
        Self(KeyInit::new(&block.into()))
    }

    pub(super) fn over(&self, numbers: [u64; 3], bytes: &[u8]) -> Hmac<Sha256> {
        self.0
            .clone()
            .chain_update(numbers.map(u64::to_be_bytes).as_flattened())
            .chain_update(bytes)
    }

    pub(super) fn sign<const N: usize>(&self, numbers: [u64; 3], bytes: &[u8]) -> [u8; N] {
        let code = self.over(numbers, bytes).finalize().into_bytes();
        std::array::from_fn(|index| code[index])
    }
}

impl std::fmt::Debug for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Key")
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Block {
    length: U16,
    data: [u8; Block::ROOM],
    code: [u8; 12],
    crc: U16,
}

impl Block {
    const ROOM: usize = SEGMENTS * SEGMENT - 16;

    fn signed(&self) -> &[u8] {
        &self.as_bytes()[..2 + Self::ROOM]
    }

    fn checksum(&self) -> u16 {
        CRC16.checksum(&self.as_bytes()[..SEGMENTS * SEGMENT - 2])
    }
}

/// One field that sets up a session, or acknowledges its blocks.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Status {
    node: U16,
    nonce: U64,
    /// The other end's nonce, or zero.
    echo: U64,
    /// The top bit marks an offer. Bit N says that the Nth block after the expected one is here.
    flags: U16,
    code: [u8; 10],
}

const OFFER: u16 = 1 << 15;

struct Unacknowledged {
    block: Block,
    /// When it was first sent, if it has not been sent again.
    timed_from: Option<Instant>,
}

/// The state of two ends that know each other's nonces.
#[derive(Default)]
struct Session {
    neighbour: u16,
    nonce: u64,
    echo: u64,
    next: u64,
    unacknowledged: BTreeMap<u64, Unacknowledged>,
    /// The blocks to send, and the next segment of the first.
    sending: (VecDeque<u64>, usize),
    expected: u64,
    /// The segments that are here, and which they are. With all bits set, a block has been verified.
    arriving: BTreeMap<u64, ([[u8; SEGMENT]; SEGMENTS], u16)>,
    /// What has arrived of the next packets, each behind its length.
    received: Vec<u8>,
}

pub struct Hop {
    id: NodeId,
    random: fastrand::Rng,
    /// Our nonce for the next session.
    fresh: u64,
    session: Option<Session>,
    /// The packets to send, each behind its length, and how much of the first has gone.
    queue: (VecDeque<Vec<u8>>, usize),
    queued: usize,
    owes_status: bool,
    /// The nonce of an end that we have no session with.
    owes_offer: Option<u64>,
    round_trip: Option<Duration>,
    /// The least of the recent round trips.
    pub fastest: Option<Duration>,
    /// Timeouts since the neighbour was last heard.
    backoff: u32,
    retry_at: Option<Instant>,
}

/// The number from `first` on whose low bits are `position`'s.
fn widen(position: u16, first: u64) -> u64 {
    first + u64::from(position).wrapping_sub(first) % NUMBERS
}

fn field(segment: u16, number: u64, bytes: [u8; SEGMENT]) -> Dcn {
    Dcn { position: (segment << 12 | (number % NUMBERS) as u16).into(), segment: bytes }
}

impl Hop {
    pub fn new(id: NodeId, mut random: fastrand::Rng) -> Self {
        let fresh = random.u64(1..);
        Self {
            id,
            random,
            fresh,
            session: None,
            queue: (VecDeque::new(), 0),
            queued: 0,
            owes_status: false,
            owes_offer: None,
            round_trip: None,
            fastest: None,
            backoff: 0,
            retry_at: None,
        }
    }

    pub fn neighbour(&self) -> Option<NodeId> {
        self.session.as_ref().map(|session| NodeId(session.neighbour))
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.retry_at
    }

    /// False if too much is waiting.
    pub fn send(&mut self, packet: Vec<u8>) -> bool {
        let has_room = self.queued + packet.len() <= MAX_QUEUED;
        if has_room {
            self.queued += packet.len() + 2;
            self.queue.0.push_back([&(packet.len() as u16).to_be_bytes()[..], &packet].concat());
        }
        has_room
    }

    pub fn poll(&mut self, key: &Key, counters: &mut Counters, now: Instant) {
        let is_late = self.retry_at.take_if(|&mut time| time <= now).is_some();
        let Some(session) = &mut self.session else {
            if self.queued > 0 && self.retry_at.is_none() {
                self.backoff += u32::from(is_late);
                (self.owes_status, self.retry_at) = (true, Some(now + self.timeout()));
            }
            return;
        };
        if is_late && session.sending.0.is_empty() {
            counters.blocks_resent += session.unacknowledged.len() as u64;
            for block in session.unacknowledged.values_mut() {
                block.timed_from = None;
            }
            session.sending.0.extend(session.unacknowledged.keys());
            // If the neighbour has restarted, this makes it offer a new session.
            self.owes_status = true;
            self.backoff += 1;
        }
        let oldest = session.unacknowledged.keys().next().copied().unwrap_or(session.next);
        while self.queued > 0 && session.next < oldest + WINDOW {
            let mut block: Block = zerocopy::FromZeros::new_zeroed();
            let (packets, gone) = &mut self.queue;
            let mut length = 0;
            while length < Block::ROOM
                && let Some(packet) = packets.front()
            {
                let count = (packet.len() - *gone).min(Block::ROOM - length);
                block.data[length..][..count].copy_from_slice(&packet[*gone..][..count]);
                length += count;
                *gone += count;
                if *gone == packet.len() {
                    self.queued -= packet.len();
                    *gone = 0;
                    packets.pop_front();
                }
            }
            block.length.set(length as u16);
            block.code = key.sign([session.nonce, session.echo, session.next], block.signed());
            block.crc.set(block.checksum());
            session
                .unacknowledged
                .insert(session.next, Unacknowledged { block, timed_from: Some(now) });
            session.sending.0.push_back(session.next);
            session.next += 1;
        }
        self.retry_at = if session.unacknowledged.is_empty() {
            None
        } else {
            self.retry_at.or(Some(now + self.timeout()))
        };
    }

    fn timeout(&self) -> Duration {
        let [least, unmeasured, most] = TIMEOUTS;
        let usual = self.round_trip.map_or(unmeasured, |round_trip| round_trip * 3 / 2 + least);
        // One timeout is ordinary loss.
        (usual * (1 << self.backoff.saturating_sub(2).min(8))).min(most)
    }

    pub fn next_segment(&mut self, key: &Key) -> Option<Dcn> {
        let status = |nonce: u64, echo: u64, expected: u64, flags: u16| {
            let node = self.id.0.into();
            let code = [0; 10];
            let mut status =
                Status { node, nonce: nonce.into(), echo: echo.into(), flags: flags.into(), code };
            status.code = key.sign([0, 0, expected], &status.as_bytes()[..20]);
            Some(field(STATUS, expected, transmute!(status)))
        };
        if let Some(echo) = self.owes_offer.take() {
            return status(self.fresh, echo, 0, OFFER);
        }
        let owes_status = std::mem::take(&mut self.owes_status);
        let Some(session) = &mut self.session else {
            return if owes_status { status(self.fresh, 0, 0, 0) } else { None };
        };
        if owes_status {
            let here = session.arriving.iter().filter(|(_, (_, present))| *present == u16::MAX);
            let flags = here.map(|(number, _)| 1 << (number - session.expected)).sum();
            return status(session.nonce, session.echo, session.expected, flags);
        }
        let (numbers, index) = &mut session.sending;
        while let Some(&number) = numbers.front() {
            if *index < SEGMENTS
                && let Some(sent) = session.unacknowledged.get(&number)
            {
                let segments: [[u8; SEGMENT]; SEGMENTS] = transmute!(sent.block);
                *index += 1;
                return Some(field(*index as u16, number, segments[*index - 1]));
            }
            numbers.pop_front();
            *index = 0;
        }
        None
    }

    /// Returns the packets that are now whole.
    pub fn receive(
        &mut self,
        field: &Dcn,
        key: &Key,
        counters: &mut Counters,
        now: Instant,
    ) -> Vec<Vec<u8>> {
        let position = field.position.get();
        match (position >> 12, &mut self.session) {
            (STATUS, _) => {
                self.handle_status(transmute!(field.segment), position, key, counters, now)
            }
            (segment @ 1..=10, Some(session)) => {
                self.owes_status |=
                    session.handle_segment(usize::from(segment) - 1, field, key, counters);
                return session.packets();
            }
            _ => {}
        }
        Vec::new()
    }

    fn handle_status(
        &mut self,
        status: Status,
        position: u16,
        key: &Key,
        counters: &mut Counters,
        now: Instant,
    ) {
        let nonce = status.nonce.get();
        let echo = status.echo.get();
        let flags = status.flags.get();
        let current =
            self.session.as_mut().filter(|session| (session.nonce, session.echo) == (echo, nonce));
        let oldest = |session: &&mut Session| {
            session.unacknowledged.keys().next().map_or(session.next, |&n| n)
        };
        let expected =
            widen(position, current.as_ref().map_or(0, oldest).saturating_sub(NUMBERS / 2));
        let is_signed = key
            .over([0, 0, expected], &status.as_bytes()[..20])
            .verify_truncated_left(&status.code)
            .is_ok();
        if !is_signed || status.node == self.id.0 {
            counters.bad_key += 1;
            // It may be of a session that we have forgotten, whose full numbers we cannot know.
            // An offer gives nothing away.
            if current.is_none() && flags & OFFER == 0 {
                self.owes_offer = Some(nonce);
            }
            return;
        }
        if let Some(session) = current {
            let is_here = |number: u64| {
                number < expected
                    || (number - expected < WINDOW && flags >> (number - expected) & 1 == 1)
            };
            let mut done = Vec::new();
            session.unacknowledged.retain(|&number, sent| {
                done.extend(is_here(number).then_some(sent.timed_from));
                !is_here(number)
            });
            if let Some(sample) = done.iter().flatten().map(|&sent| now - sent).max() {
                self.fastest =
                    Some(self.fastest.map_or(sample, |least| sample.min(least + least / 32)));
                self.round_trip =
                    Some(self.round_trip.map_or(sample, |usual| (usual * 3 + sample) / 4));
            }
            if !done.is_empty() {
                self.backoff = 0;
                self.retry_at = None;
            }
            self.owes_status |= flags & OFFER != 0;
        } else if echo == self.fresh {
            self.session = Some(Session {
                neighbour: status.node.get(),
                nonce: echo,
                echo: nonce,
                ..Session::default()
            });
            self.fresh = self.random.u64(1..);
            self.queue.1 = 0;
            self.owes_status = true;
            self.owes_offer = None;
            self.backoff = 0;
            self.retry_at = None;
        } else if flags & OFFER != 0
            && let Some(session) = self.session.as_ref()
        {
            // The other end answers our session with an offer, so it has lost that session.
            if session.nonce == echo {
                self.owes_offer = Some(nonce);
            }
        } else if self.session.as_ref().is_some_and(|session| session.echo == nonce) {
            self.owes_status = true;
        } else if flags & OFFER == 0 {
            self.owes_offer = Some(nonce);
        }
    }
}

impl Session {
    /// Whether the sender should be told how far we are.
    fn handle_segment(
        &mut self,
        index: usize,
        field: &Dcn,
        key: &Key,
        counters: &mut Counters,
    ) -> bool {
        let number = widen(field.position.get(), self.expected);
        if number >= self.expected + WINDOW {
            return index.is_multiple_of(3);
        }
        let (segments, present) = self.arriving.entry(number).or_default();
        if *present == u16::MAX {
            return index.is_multiple_of(3);
        }
        segments[index] = field.segment;
        *present |= 1 << index;
        if present.count_ones() < SEGMENTS as u32 {
            return false;
        }
        let block: Block = transmute!(*segments);
        let code = key.over([self.echo, self.nonce, number], block.signed());
        *present = 0;
        if block.crc != block.checksum() {
            counters.bad_crc += 1;
        } else if code.verify_truncated_left(&block.code).is_err() {
            counters.bad_key += 1;
        } else {
            *present = u16::MAX;
        }
        while let Some(first) = self
            .arriving
            .first_entry()
            .filter(|first| *first.key() == self.expected && first.get().1 == u16::MAX)
        {
            let block: Block = transmute!(first.remove().0);
            self.received.extend(block.data.iter().take(block.length.get().into()));
            self.expected += 1;
        }
        true
    }

    fn packets(&mut self) -> Vec<Vec<u8>> {
        let mut packets = Vec::new();
        let mut rest = &self.received[..];
        while let Some((packet, after)) = rest
            .split_first_chunk()
            .and_then(|(&length, after)| after.split_at_checked(u16::from_be_bytes(length).into()))
        {
            packets.push(packet.to_vec());
            rest = after;
        }
        self.received.drain(..self.received.len() - rest.len());
        packets
    }
}
