//! A stage under its lock, and copying between its slots and the packet.

use core::{
    ffi::c_void,
    ops::{Deref, DerefMut, RangeInclusive},
};

use aya_ebpf::helpers::generated::{bpf_jiffies64, bpf_loop};
use orbway_wire::{
    DropReason, NodeId,
    shared::{Shared, Word},
    stage::{SLOT_LEN, Slot, Stage, StageCounts},
};
use zerocopy::native_endian::U64;

use crate::{
    maps::{STAGE_COUNTS, STAGES, setting},
    packet::{Packet, opaque},
};

/// The most turns that the kernel lets a loop take: some milliseconds.
const MAX_SPINS: u32 = 1 << 23;

/// A short packet is copied as two of these, which overlap. The helper's calls would take longer.
type Half = [U64; 5];
/// The lengths that are short. They take in every bare TCP acknowledgement.
const SHORT: RangeInclusive<usize> = size_of::<Half>()..=2 * size_of::<Half>();

/// Word by word: an assignment would become a call to `memmove`.
#[inline(always)]
fn copy_half(from: &Half, to: &mut Half) {
    for (from, to) in from.iter().zip(to) {
        to.set(opaque(from.get() as usize) as u64);
    }
}

/// The kernel's coarsest clock, which takes no call to read. It ticks 100 to 1,000 times a second.
#[inline(always)]
pub fn jiffies() -> u64 {
    // SAFETY: the helper takes no argument.
    unsafe { bpf_jiffies64() }
}

/// A stage's key in its maps. Those that pack come first.
#[derive(Clone, Copy)]
pub struct StageId(pub u32);

impl StageId {
    /// The stage that packs what comes by this packet's receive queue, as all of its flow does.
    #[inline(always)]
    pub fn packing(packet: &Packet) -> Self {
        Self(packet.receive_queue() & Self::mask())
    }

    /// The stage that unpacks all frames of `origin`.
    #[inline(always)]
    pub fn unpacking(origin: NodeId) -> Self {
        Self(u32::from(setting!(stages)) + (u32::from(origin.0) & Self::mask()))
    }

    #[inline(always)]
    fn mask() -> u32 {
        u32::from(setting!(stages)).wrapping_sub(1)
    }

    /// Whether its pump runs. A packet that went round the stage then might overtake one in it.
    #[inline(always)]
    pub fn is_pumping(self) -> bool {
        self.pumps() != 0
    }

    /// How many pumps it has running: 0 or 1.
    #[inline(always)]
    pub fn pumps(self) -> u32 {
        STAGES.get(self.0).map_or(0, |stage| stage.is_pumping.read() as u32)
    }

    #[inline(always)]
    pub fn open_lanes(self) -> u64 {
        STAGES.get(self.0).map_or(0, |stage| stage.open_lanes.read())
    }

    /// The stage, for a function whose caller holds the lock.
    ///
    /// # Safety
    ///
    /// This CPU must hold the lock, and not use another reference to the stage meanwhile.
    #[inline(always)]
    pub unsafe fn held(self) -> Option<Held> {
        // SAFETY: the caller's promise.
        let stage = unsafe { &mut *STAGES.get_ptr_mut(self.0)? };
        Some(Held { id: self, stage })
    }

    #[inline(always)]
    pub fn try_lock(self) -> Option<Locked> {
        if !STAGES.get(self.0)?.lock.exchange_if(0, 1) {
            return None;
        }
        // SAFETY: the lock has just been taken.
        unsafe { self.held() }.map(Locked)
    }

    /// Waits for the lock. Its holder is an XDP program on another CPU, which soon ends.
    #[inline(always)]
    pub fn lock(self) -> Result<Locked, DropReason> {
        let lock = &STAGES.get(self.0).ok_or(DropReason::StageFull)?.lock;
        if !lock.exchange_if(0, 1) && orbway_wait_for_lock(self.0) == 0 {
            return Err(DropReason::StageFull);
        }
        // SAFETY: the lock has just been taken.
        unsafe { self.held() }.map(Locked).ok_or(DropReason::StageFull)
    }
}

/// Takes a lock that is held. Returns 1 if it did.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_wait_for_lock(id: u32) -> u32 {
    struct Wait {
        lock: &'static Shared<u64>,
        is_taken: u64,
    }

    extern "C" fn try_once(_: u32, wait: &mut Wait) -> u64 {
        if wait.lock.read() == 0 && wait.lock.exchange_if(0, 1) {
            wait.is_taken = 1;
            return 1;
        }
        0
    }

    let Some(stage) = STAGES.get(id) else { return 0 };
    let mut wait = Wait { lock: &stage.lock, is_taken: 0 };
    // SAFETY: the callback has the type that the helper calls, and takes a `Wait`.
    unsafe { bpf_loop(MAX_SPINS, try_once as *mut c_void, (&raw mut wait).cast(), 0) };
    wait.is_taken as u32
}

/// A stage whose lock this CPU holds.
pub struct Held {
    pub id: StageId,
    stage: &'static mut Stage,
}

/// The same, which gives the lock back when it is dropped.
pub struct Locked(Held);

impl Drop for Locked {
    #[inline(always)]
    fn drop(&mut self) {
        // An exchange comes after all earlier writes, which a plain store does only on x86.
        self.0.stage.lock.exchange_if(1, 0);
    }
}

impl Held {
    /// Its counts, which are kept only where `packing` is on.
    #[inline(always)]
    pub fn counts(&self) -> Option<&'static StageCounts> {
        if setting!(packing) != 0 { STAGE_COUNTS.get(self.id.0) } else { None }
    }

    /// `value`, with all that the verifier knew of it forgotten. It then takes each turn of a loop
    /// to start from one state, and not from one for every way through the earlier turns.
    #[inline(always)]
    pub fn unknown(&self, value: usize) -> usize {
        self.stage.scratch.overwrite(value as u64);
        self.stage.scratch.read() as usize
    }

    /// Where octet `at` of `slot` is. A whole slot's length may be read or written from there.
    #[inline(always)]
    fn address(&mut self, slot: Slot, at: usize) -> *mut u8 {
        let offset = opaque(slot.0.into()) % 256 * SLOT_LEN + opaque(at) % SLOT_LEN;
        self.stage.octets.0.as_mut_ptr().cast::<u8>().wrapping_add(offset)
    }

    /// The `T` at `at` in `slot`. Past the slot's length it holds octets that mean nothing.
    #[inline(always)]
    pub fn view<T>(&mut self, slot: Slot, at: usize) -> &mut T
    where
        T: zerocopy::FromBytes + zerocopy::IntoBytes + zerocopy::Unaligned,
    {
        const { assert!(size_of::<T>() <= SLOT_LEN) };
        // SAFETY: the octets are in the stage, and any octets are a `T`.
        unsafe { &mut *self.address(slot, at).cast() }
    }

    /// Adds `len` octets from `offset` in the packet to what `slot` holds.
    #[inline(always)]
    pub fn append(
        &mut self,
        slot: Slot,
        packet: &mut Packet,
        offset: usize,
        len: usize,
    ) -> Result<(), DropReason> {
        let at = usize::from(self.slots.item(slot).len);
        if at + len > SLOT_LEN {
            return Err(DropReason::TooBig);
        }
        // SAFETY: a slot's length can be written there.
        unsafe { packet.copy_out(offset, self.address(slot, at), bounded(len)) }?;
        self.slots.item(slot).len = (at + len) as u16;
        Ok(())
    }

    /// [`Self::append`], with no call for a short packet. It must fit.
    #[inline(always)]
    pub fn append_short_or_long(
        &mut self,
        slot: Slot,
        packet: &mut Packet,
        offset: usize,
        len: usize,
    ) -> Result<(), DropReason> {
        if !SHORT.contains(&len) {
            return self.append(slot, packet, offset, len);
        }
        let at = usize::from(self.slots.item(slot).len);
        for start in [0, len - size_of::<Half>()] {
            copy_half(packet.view_within_frame(offset + start)?, self.view(slot, at + start));
        }
        self.slots.item(slot).len = (at + len) as u16;
        Ok(())
    }

    /// Copies `len` octets from `at` in `slot` to `offset` in the packet.
    #[inline(always)]
    pub fn copy_to(
        &mut self,
        (slot, at): (Slot, usize),
        packet: &mut Packet,
        offset: usize,
        len: usize,
    ) -> Result<(), DropReason> {
        if SHORT.contains(&len) {
            for start in [0, len - size_of::<Half>()] {
                copy_half(self.view(slot, at + start), packet.view_within_frame(offset + start)?);
            }
            return Ok(());
        }
        // SAFETY: a slot's length can be read there.
        unsafe { packet.copy_in(offset, self.address(slot, at), bounded(len)) }
    }
}

/// `len`, which is from 1 to a slot's length, so that the verifier sees that.
#[inline(always)]
fn bounded(len: usize) -> u32 {
    (opaque(len.wrapping_sub(1)) % SLOT_LEN + 1) as u32
}

impl Deref for Held {
    type Target = Stage;

    #[inline(always)]
    fn deref(&self) -> &Stage {
        self.stage
    }
}

impl DerefMut for Held {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Stage {
        self.stage
    }
}

impl Deref for Locked {
    type Target = Held;

    #[inline(always)]
    fn deref(&self) -> &Held {
        &self.0
    }
}

impl DerefMut for Locked {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Held {
        &mut self.0
    }
}
