//! Packing: whether a packet shares a frame, how it gets into its lane, and how long the frame waits.

use aya_ebpf::bindings::{xdp_action::XDP_ABORTED, xdp_md};
use orbway_wire::{
    DropReason, SessionId,
    class::Class,
    counters::Bank,
    ethernet,
    frame::Mode,
    lease::Message,
    payload::{IP_PREFIX_LEN, POINTER_LEN, POINTER_NO_START, PacketStart},
    shared::Word,
    stage::{Content, Item, SLOT_LEN, Slot},
};

use crate::{
    copies,
    encapsulation::zone_len,
    fecf,
    hop::{Hop, Outcome, Stop},
    lane::{self, LaneId, orbway_open_lane},
    lease,
    maps::setting,
    outgoing::Outgoing,
    packet::Packet,
    queue,
    stage::{Held, Locked, StageId},
    token::{self, Due},
    tunnel,
};

/// Packets that come further apart than this many nanoseconds find the lane idle.
const PAUSE: u64 = 100_000;
/// A lane is under load after this many packets with no pause.
const LOAD: u16 = 8;
/// The most nanoseconds that a frame of a higher class waits so as to keep within its rate.
const MAX_SHAPING_DELAY: u64 = 3_000_000;
/// What the smallest IP packet takes of a zone.
const SMALLEST: usize = IP_PREFIX_LEN + 20;
/// Where a packet's Encapsulation Packet starts, once its header has replaced the Ethernet header's end.
const ENCAPSULATED: usize = ethernet::HEADER_LEN - IP_PREFIX_LEN;

/// What [`orbway_pack`] returns for a packet that is to go alone. It is no verdict.
pub const DECLINED: u32 = 0xFF;

#[inline(always)]
fn is_forced(outgoing: &Outgoing) -> bool {
    setting!(packing) != 0
        && (outgoing.flow.mode() != Mode::Multicast || outgoing.encapsulated_len() > zone_len())
}

/// Whether a frame that went straight out could overtake an earlier packet of its flow.
#[inline(always)]
pub fn is_busy(outgoing: &Outgoing, id: StageId) -> bool {
    // In this order: a lane is closed only while the pump runs.
    LaneId::of(outgoing).is_in(id.open_lanes()) || id.is_pumping()
}

/// Whether it is worth the lock to ask [`orbway_pack`].
#[inline(always)]
pub fn may_share(outgoing: &Outgoing, id: StageId) -> bool {
    if is_forced(outgoing) {
        return true;
    }
    let leaves_room = outgoing.encapsulated_len() + SMALLEST <= zone_len();
    setting!(negotiates) != 0
        && setting!(fixed) != 0
        && (leaves_room || LaneId::of(outgoing).is_in(id.open_lanes()))
}

/// Adds a unicast packet to its lane's open frame, if that still has room for another afterwards.
#[inline(always)]
pub fn slip_in(hop: &mut Hop, outgoing: &Outgoing, id: StageId) -> bool {
    let (lane_id, len) = (LaneId::of(outgoing), outgoing.encapsulated_len());
    if !lane_id.is_in(id.open_lanes()) {
        return false;
    }
    let Some(mut stage) = id.try_lock() else { return false };
    if len + SMALLEST > lane::room(&mut stage, outgoing) || write_prefix(hop, outgoing).is_err() {
        return false;
    }
    let slot = stage.lanes[lane_id.index()].slot;
    note_start(stage.slots.item(slot), outgoing);
    let is_added = stage.append_short_or_long(slot, &mut hop.packet, ENCAPSULATED, len).is_ok();
    let lane = &mut stage.lanes[lane_id.index()];
    lane.packets = lane.packets.wrapping_add(1);
    count(hop, &mut stage, outgoing);
    is_added
}

/// Notes that the packet starts at the end of what the frame holds.
#[inline(always)]
fn note_start(frame: &mut Item, outgoing: &Outgoing) {
    if frame.pointer == POINTER_NO_START {
        frame.pointer = frame.len;
    }
    frame.forwarding.raise_class(outgoing.class_field);
}

#[inline(always)]
fn count(hop: &Hop, stage: &mut Held, outgoing: &Outgoing) {
    hop.count_path(outgoing.flow.path(), outgoing.unpadded_len());
    let lane = &mut stage.lanes[LaneId::of(outgoing).index()];
    lane.streak = lane.streak.saturating_add(1);
    if let Some(counts) = stage.counts() {
        counts.octets.count(outgoing.encapsulated_len() as u64);
    }
}

/// Puts the packet into its lane, if its path may be packed. Returns the verdict on its buffer.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn orbway_pack(context: *mut xdp_md, outgoing: *const Outgoing) -> u32 {
    // SAFETY: the caller passes a reference. The verifier does not know that it is not null.
    let Some(outgoing) = (unsafe { outgoing.as_ref() }) else { return XDP_ABORTED };
    Hop::resume(
        context,
        Bank::Live,
        outgoing.input,
        #[inline(always)]
        |hop| {
            let mut stage = StageId::packing(&hop.packet).lock()?;
            if !fits_open_frame(&mut stage, outgoing) {
                return pack_with_new_frame(hop, stage, outgoing);
            }
            // The common case needs no clock, and nobody's leave: the frame has been admitted.
            begin(hop, &mut stage, outgoing)?;
            fill(&mut hop.packet, &mut stage, outgoing, 0)?;
            token::wake(hop, stage, Due::Later)
        },
    )
}

#[inline(always)]
fn fits_open_frame(stage: &mut Held, outgoing: &Outgoing) -> bool {
    outgoing.encapsulated_len() <= lane::room(stage, outgoing)
}

#[inline(always)]
fn pack_with_new_frame(hop: &mut Hop, mut stage: Locked, outgoing: &Outgoing) -> Outcome {
    let (lane_id, len, now) = (LaneId::of(outgoing), outgoing.encapsulated_len(), queue::now());
    let is_open = lane_id.is_in(stage.open_lanes.read());
    let lane = &mut stage.lanes[lane_id.index()];
    if !is_open && now.wrapping_sub(lane.last_used) > PAUSE {
        lane.streak = 0;
    }
    lane.last_used = now;
    let hold = stage
        .unknown(hold_time(hop, outgoing, stage.lanes[lane_id.index()].streak, now) as usize)
        as u64;
    let lane = &mut stage.lanes[lane_id.index()];
    let path = outgoing.flow.path();
    let is_loaded = lane.streak != 0 || hold != 0;
    let offers = !is_forced(outgoing) && is_loaded && lease::is_offer_due(path, now);
    if !is_forced(outgoing) && !lease::is_valid(path, now) {
        lane.streak = lane.streak.saturating_add(1);
        if !offers || len + Message::LEN > zone_len() {
            return Err(Stop::concluded(DECLINED));
        }
        outgoing.admit(hop, 1, fecf::frame_end())?;
        hop.count_path(path, outgoing.unpadded_len());
        let slot = add_alone(hop, &mut stage, outgoing)?;
        add_offer(hop, &mut stage, slot, outgoing, now)?;
        return token::wake(hop, stage, Due::Later);
    }

    let (credit, room) = (usize::from(lane.credit), lane::room(&mut stage, outgoing));
    let spans = !offers && credit < room;
    let unplaced = len + if offers { Message::LEN } else { 0 } - if spans { room } else { 0 };
    let frames = if unplaced <= zone_len() { 1 } else { unplaced.div_ceil(zone_len().max(1)) };
    if stage.slots.available() <= frames {
        // The pump may have been lost, and this is how it comes back.
        hop.count_dropped(DropReason::StageFull);
        return token::wake(hop, stage, Due::Later);
    }
    outgoing.admit(hop, frames, fecf::frame_end())?;
    if is_open && !spans {
        lane::close(&mut stage, lane_id);
    }
    if offers {
        orbway_open_lane(stage.id.0, outgoing, now + hold, hold);
        let slot = stage.lanes[lane_id.index()].slot;
        stage.slots.item(slot).pointer = 0;
        add_offer(hop, &mut stage, slot, outgoing, now)?;
    }
    begin(hop, &mut stage, outgoing)?;
    let (mut done, mut spanned) = (0, 0);
    // The verifier knows the zone's length, and so sees this end.
    while done < len && spanned < SLOT_LEN + zone_len() {
        if !lane_id.is_in(stage.open_lanes.read()) {
            orbway_open_lane(stage.id.0, outgoing, now + hold, hold);
        }
        done = orbway_fill_lane(hop.packet.raw(), stage.id.0, outgoing, done as u32) as usize;
        spanned += zone_len();
    }
    token::wake(hop, stage, if hold == 0 { Due::Now } else { Due::Later })
}

/// Counts a packet that is about to go into its lane, and gives it its encapsulation header.
#[inline(always)]
fn begin(hop: &mut Hop, stage: &mut Held, outgoing: &Outgoing) -> Result<(), DropReason> {
    count(hop, stage, outgoing);
    write_prefix(hop, outgoing)?;
    if outgoing.flow.mode() == Mode::Multicast {
        add_for_local_members(hop, stage, outgoing)?;
    }
    Ok(())
}

/// Copies as much as fits of the packet, from octet `done` on, into its lane's open frame.
/// Returns how much of the packet is then in the lane.
#[inline(always)]
fn fill(
    packet: &mut Packet,
    stage: &mut Held,
    outgoing: &Outgoing,
    done: usize,
) -> Result<usize, DropReason> {
    let lane_id = LaneId::of(outgoing);
    let slot = stage.lanes[lane_id.index()].slot;
    let item = stage.slots.item(slot);
    if done == 0 {
        note_start(item, outgoing);
    }
    let room = zone_len().saturating_sub(item.len.into());
    let part = room.min(outgoing.encapsulated_len().saturating_sub(done));
    stage.append(slot, packet, ENCAPSULATED + done, part)?;
    let (lane, left) = (&mut stage.lanes[lane_id.index()], room - part);
    lane.packets = lane.packets.wrapping_add(1);
    if left < SMALLEST && left <= lane.credit.into() {
        lane::close(stage, lane_id);
    }
    Ok(done + part)
}

/// [`fill`], which ends the packet if it fails.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_fill_lane(
    context: *mut xdp_md,
    id: u32,
    outgoing: *const Outgoing,
    done: u32,
) -> u32 {
    // SAFETY: the caller passes a reference, and holds the lock.
    let (Some(outgoing), Some(mut stage)) = (unsafe { (outgoing.as_ref(), StageId(id).held()) })
    else {
        return u32::MAX;
    };
    fill(&mut Packet::from_raw(context), &mut stage, outgoing, done as usize)
        .map_or(u32::MAX, |done| done as u32)
}

/// How long a frame that opens now waits for more packets.
#[inline(always)]
fn hold_time(hop: &Hop, outgoing: &Outgoing, streak: u16, now: u64) -> u64 {
    if setting!(tick) == 0 {
        return 0;
    }
    let is_loaded = streak >= LOAD && outgoing.class != Class::Control;
    let for_load = if is_loaded || setting!(always_holds) != 0 { setting!(hold) } else { 0 };
    // At a rate that is used up, a frame's time costs nothing or saves the packet from being dropped.
    let for_rate = match outgoing.class {
        Class::Reserved => tunnel::shaping_delay(outgoing.flow.path(), now).min(MAX_SHAPING_DELAY),
        _ if outgoing.is_copied() => 0,
        Class::BestEffort => {
            queue::shaping_delay(hop, outgoing.flow.output(), Class::BestEffort, now)
        }
        class => {
            queue::shaping_delay(hop, outgoing.flow.output(), class, now).min(MAX_SHAPING_DELAY)
        }
    };
    for_rate.max(for_load)
}

/// Writes the packet's encapsulation header just before it.
#[inline(always)]
fn write_prefix(hop: &mut Hop, outgoing: &Outgoing) -> Result<(), DropReason> {
    *hop.packet.view(ENCAPSULATED - POINTER_LEN)? =
        PacketStart::new(outgoing.ipe, outgoing.length as u16);
    Ok(())
}

/// Puts the packet into a new slot, which is then ready.
#[inline(always)]
fn add(
    hop: &mut Hop,
    stage: &mut Held,
    outgoing: &Outgoing,
    content: Content,
    sequence: u32,
) -> Result<Slot, DropReason> {
    if stage.slots.available() == 0 {
        return Err(DropReason::StageFull);
    }
    let slot = lane::new_slot(stage, outgoing, content, outgoing.flow.path().0, sequence);
    match stage.append(slot, &mut hop.packet, ENCAPSULATED, outgoing.encapsulated_len()) {
        Ok(()) => stage.slots.push(slot),
        Err(reason) => {
            stage.slots.release(slot);
            return Err(reason);
        }
    }
    Ok(slot)
}

/// A lane's frames go only to satellite ports, so the gateway's own members need a copy.
#[inline(always)]
fn add_for_local_members(
    hop: &mut Hop,
    stage: &mut Held,
    outgoing: &Outgoing,
) -> Result<(), DropReason> {
    let entry = hop.session(SessionId(outgoing.flow.selector()))?;
    if !copies::ports(hop, entry.fanout, copies::Reach::Local).is_empty() {
        add(hop, stage, outgoing, Content::Packets, 0)?;
    }
    Ok(())
}

/// Stages a frame for the packet alone, behind those of its lane.
#[inline(always)]
fn add_alone(hop: &mut Hop, stage: &mut Held, outgoing: &Outgoing) -> Result<Slot, DropReason> {
    write_prefix(hop, outgoing)?;
    let lane_id = LaneId::of(outgoing);
    if lane_id.is_in(stage.open_lanes.read()) {
        lane::close(stage, lane_id);
    }
    let sequence = hop.next_in_flow(outgoing.flow.path());
    add(hop, stage, outgoing, Content::Frame, sequence)
}

#[inline(always)]
fn add_offer(
    hop: &mut Hop,
    stage: &mut Held,
    slot: Slot,
    outgoing: &Outgoing,
    now: u64,
) -> Result<(), DropReason> {
    let at = stage.slots.item(slot).len;
    *stage.view(slot, at.into()) = lease::offer(&mut hop.packet, outgoing, now)?;
    stage.slots.item(slot).len = at + Message::LEN as u16;
    Ok(())
}

/// Sends a packet that has been admitted in a frame of its own, by way of the stage.
#[inline(always)]
pub fn stage_alone(hop: &mut Hop, outgoing: &Outgoing, id: StageId) -> Outcome {
    let mut stage = id.lock()?;
    if let Err(reason) = add_alone(hop, &mut stage, outgoing) {
        hop.count_dropped(reason);
    }
    token::wake(hop, stage, Due::Later)
}
