//! Where packets wait in the kernel to be packed, and frames to be unpacked.
//!
//! XDP gives one verdict on one buffer. To make one frame of many packets, or many packets of one
//! frame, a program copies what it has into a stage. Empty buffers then come round a veth pair,
//! the loop, and each takes one frame or one packet out. `docs/packing.md` tells the whole of it.
//!
//! A new daemon takes the stages over with what they hold, so a change of layout here needs a new
//! version in the maps' names.

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, little_endian::U32};

use crate::{Port, class::Class, frame::Forwarding, ip::Address, shared::Shared};

/// The most stages that a node has in each direction.
pub const MAX_STAGES: usize = 4;
/// How many frames a stage can be filling at once.
pub const LANES: usize = 64;
/// How many frames, or runs of packets, a stage holds.
pub const SLOTS: usize = 256;
/// The octets of a slot: the longest packet zone, or the longest packet.
pub const SLOT_LEN: usize = 2048;
/// How many parts of packets a stage keeps while it waits for the other parts.
pub const FRAGMENTS: usize = SLOTS / 2;
/// How many flows' sequence numbers a stage follows.
pub const FLOWS: usize = 64;

/// How many carriers a pump can call at once. The most is NAPI's budget.
pub const BATCHES: [u32; 15] = [1, 2, 3, 4, 6, 8, 10, 13, 16, 20, 25, 32, 40, 50, 64];

/// The key of the device map that makes a batch of `BATCHES[size]` carriers for `port`. Those for
/// the host's port come round the loop, and can then go anywhere.
#[inline(always)]
pub const fn batch_key(port: Port, size: usize) -> u32 {
    (port.index() * BATCHES.len() + size) as u32
}

/// How many such keys there are.
pub const BATCH_KEYS: usize = Port::COUNT * BATCHES.len();

/// What is at the start of a buffer that goes round the loop.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Token {
    /// The stage that it serves.
    pub stage: U32,
    /// [`Pump::generation`] when it was made.
    pub generation: U32,
    spare: U32,
    /// [`Self::MARK`], where a packet has its EtherType.
    pub mark: [u8; 2],
}

impl Token {
    /// Tells a token from a packet: it is a length, and of nothing.
    pub const MARK: [u8; 2] = [0; 2];
}

/// The number of a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Slot(pub u8);

/// What a slot holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Content {
    /// The packet zone of a frame to send. A multicast frame goes to all of its session's ports.
    Frame = 0,
    /// The same for a multicast frame that goes only to the satellite ports.
    RelayedFrame = 1,
    /// Whole Encapsulation Packets, to deliver.
    Packets = 2,
}

/// What is known of a slot's octets.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Item {
    /// That of the frame that they go in, or came in.
    pub forwarding: Forwarding,
    /// What they are.
    pub content: Content,
    /// The class of a frame.
    pub class: Class,
    /// The port that they came by.
    pub input: Port,
    /// The port that a unicast frame leaves by.
    pub output: Port,
    /// How many there are.
    pub len: u16,
    /// A frame's first header pointer, or where the next of some packets starts.
    pub pointer: u16,
    /// How many buffers it still takes to empty the slot.
    pub buffers: u16,
}

/// The frames of one path and class. They are a flow of their own.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Lane {
    /// When the open frame must leave.
    pub deadline: u64,
    /// When the lane was last in use.
    pub last_used: u64,
    /// What tells the open frame's path, class and port from all others.
    pub key: u64,
    /// The next frame's number.
    pub sequence: u32,
    /// The flow's number, or zero before its first frame.
    pub flow: u16,
    /// How many octets of idle fill the lane has earned, to keep packets whole with.
    pub credit: u16,
    /// How many packets have come with no pause between them. It stops growing at a small number.
    pub streak: u16,
    /// How many packets the open frame holds, in whole or in part.
    pub packets: u16,
    /// The open frame.
    pub slot: Slot,
    /// Whether it waits for more packets.
    pub is_held: bool,
}

/// A run of octets of one packet that spans frames.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Fragment {
    /// The identity of the frame that it starts in, or [`Self::NONE`] if the packet starts with it.
    pub first: u64,
    /// That of the frame that continues it, or [`Self::NONE`] if the packet ends with it.
    pub next: u64,
    /// When it was made, in jiffies.
    pub since: u64,
    /// Its octets.
    pub slot: Slot,
}

impl Fragment {
    /// The identity of no frame.
    pub const NONE: u64 = u64::MAX;
}

/// The state of the token that keeps a stage's buffers coming.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Pump {
    /// When it last came round, in jiffies.
    pub last_seen: u64,
    /// When the token that waits in the clock was last seen, in jiffies. Zero if none does.
    pub alarm_seen: u64,
    /// No open frame must leave before this.
    pub next_deadline: u64,
    /// Grows with each start, so that the tokens of a pump that was given up for lost are dropped.
    pub generation: u32,
    /// How many carriers will come round the loop before it.
    pub looping: u32,
    /// How many are on their way straight to [`Self::port`].
    pub direct: u32,
    /// How many more times it must find nothing to do before it stops.
    pub rounds_left: u32,
    /// How many frames or packets in a row have left by [`Self::port`].
    pub run: u32,
    /// The port that the last one left by.
    pub port: Port,
    /// The last packet's route, which holds until the pump next comes round.
    pub route: LastRoute,
}

/// Where the last packet of a batch went. The next is likely of the same flow.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct LastRoute {
    /// Its destination.
    pub destination: Address,
    /// The MAC address that it was sent to, and above that its EtherType. Zero if there was none.
    pub station: u64,
}

/// The slots of a stage: those that are free, and those that are ready, oldest first.
#[repr(C)]
pub struct Slots {
    /// How many buffers it takes to empty the ready ones.
    pub buffers: u32,
    in_use: u16,
    free_count: u16,
    ready_count: u16,
    first_ready: u8,
    free: [Slot; SLOTS],
    ready: [Slot; SLOTS],
    items: [Item; SLOTS],
}

impl Slots {
    /// How many can be had.
    #[inline(always)]
    pub fn available(&self) -> usize {
        SLOTS.saturating_sub(self.in_use.into())
    }

    /// Takes a free slot, of which there must be one, and makes it empty.
    /// The last to be freed is likely in the cache.
    #[inline(always)]
    pub fn allocate(&mut self, content: Content) -> Slot {
        let slot = match self.free_count.checked_sub(1) {
            Some(last) => {
                self.free_count = last;
                self.free[usize::from(last) % SLOTS]
            }
            // All that have ever been used are in use.
            None => Slot(self.in_use as u8),
        };
        self.in_use = self.in_use.wrapping_add(1);
        let item = self.item(slot);
        item.content = content;
        item.len = 0;
        item.pointer = 0;
        item.buffers = 1;
        slot
    }

    /// Frees a slot that is not ready.
    #[inline(always)]
    pub fn release(&mut self, slot: Slot) {
        self.free[usize::from(self.free_count) % SLOTS] = slot;
        self.free_count = self.free_count.wrapping_add(1);
        self.in_use = self.in_use.wrapping_sub(1);
    }

    /// What is known of `slot`.
    #[inline(always)]
    pub fn item(&mut self, slot: Slot) -> &mut Item {
        &mut self.items[usize::from(slot.0)]
    }

    /// Puts a slot behind those that are ready.
    #[inline(always)]
    pub fn push(&mut self, slot: Slot) {
        self.ready[usize::from(self.first_ready.wrapping_add(self.ready_count as u8))] = slot;
        self.ready_count = self.ready_count.wrapping_add(1);
        self.buffers = self.buffers.wrapping_add(self.item(slot).buffers.into());
    }

    /// The oldest that is ready.
    #[inline(always)]
    pub fn front(&self) -> Option<Slot> {
        (self.ready_count != 0).then_some(self.ready[usize::from(self.first_ready)])
    }

    /// Notes that a buffer has taken its share of the oldest, and frees that after the last.
    #[inline(always)]
    pub fn advance(&mut self) {
        let Some(slot) = self.front() else { return };
        self.buffers = self.buffers.saturating_sub(1);
        let item = self.item(slot);
        item.buffers = item.buffers.saturating_sub(1);
        if item.buffers == 0 {
            self.first_ready = self.first_ready.wrapping_add(1);
            self.ready_count -= 1;
            self.release(slot);
        }
    }
}

/// The sequence number that a flow's next frame should have.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Expected {
    /// The origin and the flow's number.
    pub flow: u32,
    /// The sequence number.
    pub sequence: u32,
}

/// One stage. All zeroes is an empty one. Only the holder of its lock writes to it.
#[repr(C, align(64))]
pub struct Stage {
    /// 1 while a CPU holds the lock.
    pub lock: Shared<u64>,
    /// A bit for each lane that has an open frame.
    pub open_lanes: Shared<u64>,
    /// 1 while the pump runs. Then some of what the stage held may not have left yet.
    pub is_pumping: Shared<u64>,
    /// A number that is put here and read back has no range that the verifier knows of.
    pub scratch: Shared<u64>,
    /// Its pump.
    pub pump: Pump,
    /// How many of [`Self::fragments`] there are.
    pub fragment_count: u32,
    /// Its slots.
    pub slots: Slots,
    /// Its lanes, if it packs.
    pub lanes: [Lane; LANES],
    /// What it has of packets that span frames, if it unpacks.
    pub fragments: [Fragment; FRAGMENTS],
    /// By a hash of the flow.
    pub expected: [Expected; FLOWS],
    /// The slots' octets. The verifier bounds an offset and a length apart, so their sum needs a
    /// spare slot at the end.
    pub octets: Octets,
}

/// The octets of a stage's slots.
#[repr(C, align(64))]
pub struct Octets(pub [[u8; SLOT_LEN]; SLOTS + 2]);

/// A place where a flow's frames were missing.
#[repr(C)]
pub struct Gap {
    /// When it was seen.
    pub time: Shared<u64>,
    /// [`StageCounts::octets`] at that time.
    pub offset: Shared<u64>,
    /// Who sent them.
    pub origin: Shared<u64>,
    /// How many, or zero if that is not known.
    pub frames: Shared<u64>,
}

/// What has passed through one stage.
#[repr(C)]
pub struct StageCounts {
    /// Frames.
    pub frames: Shared<u64>,
    /// The octets of their Encapsulation Packets, without the idle ones.
    pub octets: Shared<u64>,
    /// Frames that had not come when a later one did.
    pub lost: Shared<u64>,
    /// Frames that came after a later one.
    pub late: Shared<u64>,
    /// Frames whose first header pointer was wrong.
    pub bad_pointers: Shared<u64>,
    /// Packets whose length or version was impossible.
    pub bad_lengths: Shared<u64>,
    /// Packets that were not IP.
    pub undelivered: Shared<u64>,
    /// How often frames were missing.
    pub gaps: Shared<u64>,
    /// The last of those places, by their number.
    pub last_gaps: [Gap; 16],
}
