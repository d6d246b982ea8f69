//! Unpacking: sorting a frame's packet zone into whole packets and parts of packets.

use aya_ebpf::bindings::xdp_md;
use orbway_wire::{
    DropReason, NodeId, Port, SessionId,
    counters::Bank,
    frame::{Forwarding, Headers, Mode},
    lease::Message,
    payload::{self, Located, POINTER_IDLE_ONLY, POINTER_MASK, POINTER_NO_START, PacketHeader},
    shared::Word,
    stage::{Content, Expected, FLOWS, Slot},
};
use zerocopy::network_endian::U16;

use crate::{
    copies,
    encapsulation::{self, DATA_FIELD, ZONE},
    hop::{Hop, Outcome, Stop},
    maps::setting,
    queue,
    reassembly::{self, Part},
    stage::{Held, StageId},
    token::{self, Due},
};

/// The least that an IP packet takes of a zone.
const MIN_PACKET: usize = 23;
/// What one frame can need: for the end of a packet, whole ones, the start of one, and to be relayed.
const SLOTS_NEEDED: usize = 4;
/// A frame this far behind is late. One further behind is of a flow that has started anew.
const LATE: u32 = 1024;

/// What is in a frame on the IP channel that ends here.
pub enum Contents {
    /// One packet, which can keep the frame's buffer.
    One(Located),
    /// Several, parts of some, an offer, or one that must not overtake those in the stage.
    ForTheStage,
}

#[inline(always)]
pub fn inspect(hop: &mut Hop) -> Result<Contents, DropReason> {
    if setting!(unpacks) == 0 {
        return encapsulation::only_packet(&mut hop.packet).map(Contents::One);
    }
    let origin = NodeId(hop.packet.view::<Headers>(0)?.control.forwarding.origin.get());
    // With `packing` on, every frame is counted for `show services`.
    if setting!(packing) != 0 || StageId::unpacking(origin).is_pumping() {
        return Ok(Contents::ForTheStage);
    }
    let Ok(found) = encapsulation::only_packet(&mut hop.packet) else {
        return Ok(Contents::ForTheStage);
    };
    let after = hop.packet.view_within_frame::<Message>(DATA_FIELD + found.end);
    let has_offer = after.is_ok_and(|message| message.is_offer());
    Ok(if has_offer { Contents::ForTheStage } else { Contents::One(found) })
}

/// Stages a frame whose FECF has been checked and removed.
#[inline(always)]
pub fn unpack(hop: &mut Hop) -> Outcome {
    Err(Stop::concluded(orbway_unpack(hop.packet.raw(), hop.port.number().into())))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_unpack(context: *mut xdp_md, port: u32) -> u32 {
    Hop::resume(
        context,
        Bank::Live,
        Port::from_bits(port as u8),
        #[inline(always)]
        |hop| {
            let origin = hop.packet.view::<Headers>(0)?.control.forwarding.origin.get();
            let mut stage = StageId::unpacking(NodeId(origin)).lock()?;
            reassembly::expire_one(hop, &mut stage);
            if let Err(reason) = sort(hop, &mut stage) {
                hop.count_dropped(reason);
            }
            token::wake(hop, stage, Due::Later)
        },
    )
}

/// A new slot with the packet zone from `start` on.
#[inline(always)]
fn copy_zone(
    hop: &mut Hop,
    stage: &mut Held,
    content: Content,
    start: usize,
) -> Result<Slot, DropReason> {
    let (slot, len) = (reassembly::new_slot(hop, stage, content)?, hop.packet.len() - ZONE - start);
    if let Err(reason) = stage.append(slot, &mut hop.packet, ZONE + start, len) {
        stage.slots.release(slot);
        return Err(reason);
    }
    Ok(slot)
}

#[inline(always)]
fn sort(hop: &mut Hop, stage: &mut Held) -> Result<(), DropReason> {
    let pointer = hop.packet.view::<U16>(DATA_FIELD)?.get() & POINTER_MASK;
    let forwarding = &hop.packet.view::<Headers>(0)?.control.forwarding;
    let (mode, selector) = (forwarding.mode(), forwarding.selector.get());
    follow_sequence(stage, forwarding);
    let zone_len = hop.packet.len() - ZONE;
    let tail_len = match pointer {
        POINTER_IDLE_ONLY => return Err(DropReason::IdleFrame),
        POINTER_NO_START if zone_len != 0 => zone_len,
        pointer if usize::from(pointer) < zone_len => pointer.into(),
        _ => {
            if let Some(counts) = stage.counts() {
                counts.bad_pointers.count(1);
            }
            return Err(DropReason::BadEncapsulation);
        }
    };
    if stage.slots.available() < SLOTS_NEEDED {
        return Err(DropReason::StageFull);
    }
    if mode == Mode::Multicast {
        let entry = hop.session(SessionId(selector))?;
        if !copies::ports(hop, entry.fanout, copies::Reach::Satellites).is_empty() {
            let slot = copy_zone(hop, stage, Content::RelayedFrame, 0)?;
            stage.slots.item(slot).pointer = pointer;
            stage.slots.push(slot);
        }
    }
    if tail_len != 0 {
        let part = if tail_len == zone_len { Part::Middle } else { Part::Tail };
        reassembly::add(hop, stage, part, 0..tail_len);
    }
    if tail_len == zone_len {
        return Ok(());
    }

    let slot = copy_zone(hop, stage, Content::Packets, tail_len)?;
    let head = orbway_count_packets(stage.id.0, slot.0.into());
    if stage.slots.item(slot).buffers == 0 {
        stage.slots.release(slot);
    } else {
        stage.slots.push(slot);
    }
    if head == UNREADABLE {
        if let Some(counts) = stage.counts() {
            counts.bad_lengths.count(1);
        }
        return Err(DropReason::BadEncapsulation);
    }
    let head = tail_len + head as usize;
    if head < zone_len {
        reassembly::add(hop, stage, Part::Head, head..zone_len);
    }
    Ok(())
}

/// What [`orbway_count_packets`] returns if it meets something that is no packet.
const UNREADABLE: u32 = u32::MAX;

/// Sets how many buffers it takes to empty a slot: one for each whole packet, up to the last that
/// is not idle fill. Returns where the whole packets end.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_count_packets(id: u32, slot: u32) -> u32 {
    // SAFETY: `sort` holds the lock.
    let Some(mut stage) = (unsafe { StageId(id).held() }) else { return UNREADABLE };
    let slot = Slot(slot as u8);
    let item = stage.slots.item(slot);
    let len = usize::from(item.len);
    item.buffers = 0;
    // `reach` grows as if every packet were the shortest, which lets the verifier see the end.
    let (mut at, mut count, mut reach) = (0, 0, 0);
    while reach < encapsulation::zone_len() {
        (count, reach) = (count + 1, reach + MIN_PACKET);
        let octets: &[u8; 8] = stage.view(slot, at);
        let is_fill = payload::is_idle(octets[0])
            && u64::from_ne_bytes(*octets) != u64::from_ne_bytes(Message::START);
        let Some(header) = PacketHeader::read(octets) else { return UNREADABLE };
        let PacketHeader { header_len, packet_len, .. } = header;
        if at + header_len > len || at + packet_len > len {
            return at as u32;
        }
        if packet_len < header_len {
            return UNREADABLE;
        }
        if !is_fill {
            stage.slots.item(slot).buffers = count;
        }
        at = stage.unknown(at + packet_len);
        if at >= len {
            return at as u32;
        }
    }
    // Fill may be made of idle packets of one octet.
    if payload::is_idle(*stage.view(slot, at)) { len as u32 } else { UNREADABLE }
}

/// Counts the frame, and those of its flow that it shows to be missing.
#[inline(always)]
fn follow_sequence(stage: &mut Held, forwarding: &Forwarding) {
    let Some(counts) = stage.counts() else { return };
    counts.frames.count(1);
    let (origin, sequence) = (forwarding.origin.get(), forwarding.sequence.get());
    let flow = u32::from(origin) << 16 | u32::from(forwarding.flow.get());
    let expected = &mut stage.expected[(flow.wrapping_mul(0x9E37_79B9) >> 16) as usize % FLOWS];
    let ahead = if expected.flow == flow { sequence.wrapping_sub(expected.sequence) } else { 0 };
    if (1..=LATE).contains(&ahead.wrapping_neg()) {
        counts.late.count(1);
        return;
    }
    *expected = Expected { flow, sequence: sequence.wrapping_add(1) };
    if ahead != 0 {
        let missing = if ahead.cast_signed() > 0 { ahead.into() } else { 0 };
        let gap = &counts.last_gaps[counts.gaps.read() as usize % counts.last_gaps.len()];
        gap.time.overwrite(queue::now());
        gap.offset.overwrite(counts.octets.read());
        gap.origin.overwrite(origin.into());
        gap.frames.overwrite(missing);
        counts.lost.count(missing);
        counts.gaps.count(1);
    }
}
