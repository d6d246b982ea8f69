//! Joining the parts of a packet that spans frames, in whatever order the frames come.

use core::ops::Range;

use aya_ebpf::bindings::xdp_md;
use orbway_wire::{
    DropReason, Port,
    class::Class,
    counters::Bank,
    frame::Headers,
    payload::PacketHeader,
    stage::{Content, FRAGMENTS, Fragment, SLOT_LEN, Slot},
    tunnel::identity,
};
use zerocopy::native_endian::U64;

use crate::{
    encapsulation::ZONE,
    hop::{Hop, Stop},
    packet::{copy_forwarding, opaque},
    stage::{Held, StageId, jiffies},
};

/// A fragment that has waited this many jiffies is given up: a second at least.
const TIMEOUT: u64 = 1000;

/// Which part of a packet some octets of a zone are.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Part {
    Head,
    /// A whole zone in which no packet starts. The packet may end with it.
    Middle,
    Tail,
}

/// The arguments of [`orbway_reassemble`].
#[repr(C, align(8))]
struct Addition {
    start: u16,
    end: u16,
    stage: u16,
    port: Port,
    part: Part,
}

/// An empty slot for octets of the frame.
#[inline(always)]
pub fn new_slot(hop: &mut Hop, stage: &mut Held, content: Content) -> Result<Slot, DropReason> {
    let forwarding = &hop.packet.view::<Headers>(0)?.control.forwarding;
    let slot = stage.slots.allocate(content);
    let item = stage.slots.item(slot);
    (item.class, item.input) = (Class::of_field(forwarding.class()), hop.port);
    copy_forwarding(forwarding, &mut item.forwarding);
    Ok(slot)
}

/// Takes `range` of the frame's zone. If that completes a packet, its slot becomes ready.
#[inline(always)]
pub fn add(hop: &mut Hop, stage: &mut Held, part: Part, range: Range<usize>) {
    let (start, end) = (range.start as u16, range.end as u16);
    let addition = Addition { start, end, stage: stage.id.0 as u16, port: hop.port, part };
    orbway_reassemble(hop.packet.raw(), &addition);
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_reassemble(context: *mut xdp_md, addition: *const Addition) -> u32 {
    // SAFETY: `add` passes a reference.
    let Some(addition) = (unsafe { addition.as_ref() }) else { return 0 };
    // SAFETY: `add` holds the lock.
    let Some(mut stage) = (unsafe { StageId(addition.stage.into()).held() }) else { return 0 };
    Hop::resume(
        context,
        Bank::Live,
        addition.port,
        #[inline(always)]
        |hop| {
            let mut forwarding = hop.packet.view::<Headers>(0)?.control.forwarding;
            let own = identity(&forwarding).1;
            forwarding.sequence.set(forwarding.sequence.get().wrapping_add(1));
            let next = identity(&forwarding).1;

            let is_head = addition.part == Part::Head;
            let earlier = if is_head { None } else { take(&mut stage, Search::Next, own) };
            let mut fragment = match earlier {
                Some(fragment) => fragment,
                None => Fragment {
                    first: if is_head { Fragment::NONE } else { own },
                    next,
                    since: jiffies(),
                    slot: new_slot(hop, &mut stage, Content::Packets)?,
                },
            };
            fragment.next = if addition.part == Part::Tail { Fragment::NONE } else { next };
            match extend(hop, &mut stage, &mut fragment, addition) {
                Ok(Progress::Complete) => stage.slots.push(fragment.slot),
                Ok(Progress::Waiting) => keep(hop, &mut stage, fragment),
                Err(reason) => {
                    stage.slots.release(fragment.slot);
                    if let Some(counts) = stage.counts() {
                        counts.bad_lengths.count(1);
                    }
                    return Err(reason.into());
                }
            }
            Err(Stop::CONSUMED)
        },
    )
}

enum Progress {
    Waiting,
    Complete,
}

/// Adds the new octets to `fragment`, and then those that were waiting for them.
#[inline(always)]
fn extend(
    hop: &mut Hop,
    stage: &mut Held,
    fragment: &mut Fragment,
    addition: &Addition,
) -> Result<Progress, DropReason> {
    const WRONG: DropReason = DropReason::BadEncapsulation;
    let start = usize::from(addition.start);
    let len = usize::from(addition.end.wrapping_sub(addition.start));
    stage.append(fragment.slot, &mut hop.packet, ZONE + start, len).map_err(|_| WRONG)?;
    if fragment.next != Fragment::NONE
        && let Some(later) = take(stage, Search::First, fragment.next)
    {
        let is_joined = orbway_join_slots(stage.id.0, fragment.slot.0.into(), later.slot.0.into());
        stage.slots.release(later.slot);
        fragment.next = later.next;
        if is_joined == 0 {
            return Err(WRONG);
        }
    }
    if fragment.first != Fragment::NONE {
        return Ok(Progress::Waiting);
    }
    let len = usize::from(stage.slots.item(fragment.slot).len);
    let header = PacketHeader::read(stage.view(fragment.slot, 0)).ok_or(WRONG)?;
    let lacks_octets = len < header.header_len || len < header.packet_len;
    if lacks_octets && fragment.next != Fragment::NONE {
        Ok(Progress::Waiting)
    } else if !lacks_octets && len == header.packet_len {
        Ok(Progress::Complete)
    } else {
        Err(WRONG)
    }
}

/// Adds the octets of the slot `from` to those of `to`. Returns 1 if they fit.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_join_slots(id: u32, to: u32, from: u32) -> u32 {
    const CHUNK: usize = size_of::<U64>();
    // SAFETY: `extend` holds the lock.
    let Some(mut stage) = (unsafe { StageId(id).held() }) else { return 0 };
    let (to, from) = (Slot(to as u8), Slot(from as u8));
    let (at, len) =
        (usize::from(stage.slots.item(to).len), usize::from(stage.slots.item(from).len));
    if at + len > SLOT_LEN {
        return 0;
    }
    stage.slots.item(to).len = (at + len) as u16;
    // No helper copies from a map to a map. What is left after the whole chunks is less than one.
    for done in (0..SLOT_LEN).step_by(CHUNK) {
        if opaque(done) + CHUNK > len {
            break;
        }
        *stage.view::<U64>(to, at + done) = *stage.view(from, done);
    }
    let copied = len - len % CHUNK;
    for done in (0..CHUNK).map(|octet| copied + opaque(octet)) {
        if done >= len {
            break;
        }
        *stage.view::<u8>(to, at + done) = *stage.view(from, done);
    }
    1
}

/// What to find a fragment by.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
enum Search {
    /// [`Fragment::first`].
    First,
    /// [`Fragment::next`].
    Next,
}

impl Search {
    #[inline(always)]
    fn key(self, fragment: &Fragment) -> u64 {
        if self == Self::First { fragment.first } else { fragment.next }
    }
}

#[inline(always)]
fn take(stage: &mut Held, search: Search, frame: u64) -> Option<Fragment> {
    // One flow whose frames come in order has one fragment at most.
    let index = match stage.fragment_count {
        0 => return None,
        1 if search.key(&stage.fragments[0]) == frame => 0,
        _ => orbway_find_fragment(stage.id.0, search as u32, frame),
    };
    (index < stage.fragment_count).then(|| remove(stage, index))
}

/// The index of the fragment, or their number if there is none.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_find_fragment(id: u32, search: u32, frame: u64) -> u32 {
    // SAFETY: `take` holds the lock.
    let Some(stage) = (unsafe { StageId(id).held() }) else { return u32::MAX };
    let search = if search == Search::First as u32 { Search::First } else { Search::Next };
    let count = stage.fragment_count;
    for (index, fragment) in stage.fragments.iter().enumerate() {
        // Or the compiler joins the loop's two bounds into one that old verifiers cannot follow.
        if opaque(index) >= count as usize {
            break;
        }
        if search.key(fragment) == frame {
            return index as u32;
        }
    }
    count
}

/// Takes a fragment out. The last one takes its place.
#[inline(always)]
fn remove(stage: &mut Held, index: u32) -> Fragment {
    stage.fragment_count = stage.fragment_count.wrapping_sub(1);
    let (index, last) = (index as usize, stage.fragment_count as usize);
    let (removed, last) = (fragment_at(stage, index), fragment_at(stage, last));
    stage.fragments[opaque(index) % FRAGMENTS] = last;
    removed
}

/// A copy of a fragment, field by field. A whole one would become a call to `memmove`.
#[inline(always)]
fn fragment_at(stage: &Held, index: usize) -> Fragment {
    let Fragment { first, next, since, slot } = stage.fragments[opaque(index) % FRAGMENTS];
    Fragment { first: opaque(first as usize) as u64, next, since, slot }
}

#[inline(always)]
fn keep(hop: &mut Hop, stage: &mut Held, fragment: Fragment) {
    if stage.fragment_count as usize >= FRAGMENTS {
        give_up(hop, stage, orbway_oldest_fragment(stage.id.0));
    }
    let index = opaque(stage.fragment_count as usize) % FRAGMENTS;
    stage.fragments[index] = fragment;
    stage.fragment_count += 1;
}

/// The index of the oldest, when there are as many as there can be.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_oldest_fragment(id: u32) -> u32 {
    // SAFETY: `keep` holds the lock.
    let Some(stage) = (unsafe { StageId(id).held() }) else { return 0 };
    // With the index in the low bits of the time, the verifier has one state to follow and not many.
    let mut oldest = u64::MAX;
    for (index, fragment) in stage.fragments.iter().enumerate() {
        oldest = oldest.min(fragment.since.wrapping_mul(FRAGMENTS as u64) | index as u64);
    }
    (oldest % FRAGMENTS as u64) as u32
}

/// A packet counts as dropped here only if its start came. Else it was lost with that frame.
#[inline(always)]
fn give_up(hop: &mut Hop, stage: &mut Held, index: u32) {
    let fragment = remove(stage, index);
    stage.slots.release(fragment.slot);
    if fragment.first == Fragment::NONE {
        hop.count_dropped(DropReason::Incomplete);
    }
}

/// Looks at one fragment, a different one each jiffy, and gives it up if it is too old.
#[inline(always)]
pub fn expire_one(hop: &mut Hop, stage: &mut Held) {
    let now = jiffies();
    let Some(index) = (now as u32).checked_rem(stage.fragment_count) else { return };
    if now.wrapping_sub(stage.fragments[opaque(index as usize) % FRAGMENTS].since) > TIMEOUT {
        give_up(hop, stage, index);
    }
}
