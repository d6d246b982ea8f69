//! Packing: filling a lane's frame with packets, and deciding when it leaves.

use aya_ebpf::helpers::generated::bpf_get_prandom_u32;
use orbway_wire::{
    DropReason, SessionId,
    class::Class,
    ethernet,
    frame::{self, Mode},
    lease::Message,
    payload::{IP_PREFIX_LEN, POINTER_LEN, POINTER_NO_START, PacketStart},
    shared::Word,
    stage::{Content, Item, LANES, Lane, SLOT_LEN, Slot},
};

use crate::{
    copies,
    encapsulation::zone_len,
    fecf,
    hop::{Hop, Outcome, Stop},
    lease,
    maps::setting,
    multicast, pump, queue,
    stage::{Held, StageId},
    tunnel,
    uplink::{self, Outgoing},
};

/// Packets that come further apart than this many nanoseconds find the lane idle.
const PAUSE: u64 = 100_000;
/// A lane is under load after this many packets with no pause.
const LOAD: u16 = 8;
/// Each frame earns its lane the right to leave this part of a frame idle, so that most packets
/// stay whole and a lost frame costs only its own.
const IDLE_SHARE: usize = 32;
/// What the smallest IP packet takes of a zone.
const SMALLEST: usize = IP_PREFIX_LEN + 20;
/// The most frames that one packet spans.
const MAX_SPAN: usize =
    SLOT_LEN / (frame::MIN_LEN as usize - frame::OVERHEAD + IP_PREFIX_LEN - 2) + 2;
/// Where a packet's Encapsulation Packet starts, once its header has replaced the Ethernet header's end.
const ENCAPSULATED: usize = ethernet::HEADER_LEN - IP_PREFIX_LEN;

/// What [`pack`] did.
pub enum Packing {
    /// The packet is in the stage, and this becomes of its buffer.
    Staged(Outcome),
    /// It is to go alone.
    Declined,
}

/// The number of a lane.
#[derive(Clone, Copy)]
struct LaneId(usize);

impl LaneId {
    #[inline(always)]
    fn of(outgoing: &Outgoing) -> Self {
        Self((usize::from(outgoing.path().0) + outgoing.class as usize * LANES / 4) % LANES)
    }

    #[inline(always)]
    fn is_in(self, lanes: u64) -> bool {
        lanes >> self.0 & 1 == 1
    }
}

/// What packets must have in common to share a frame.
#[inline(always)]
fn key(outgoing: &Outgoing) -> u64 {
    let forwarding = &outgoing.forwarding;
    let route = u64::from(outgoing.path().0) << 16 | u64::from(forwarding.selector.get());
    let ports = match forwarding.mode() {
        Mode::Multicast => outgoing.input,
        _ => outgoing.output,
    };
    let manner = (outgoing.class as u64) << 16 | u64::from(forwarding.detour_hops) << 8;
    route << 32 | manner | u64::from(ports.number())
}

#[inline(always)]
fn is_forced(outgoing: &Outgoing) -> bool {
    setting!(packing) != 0
        && (outgoing.forwarding.mode() != Mode::Multicast
            || outgoing.encapsulated_len() > zone_len())
}

/// Whether a frame that went straight out could overtake an earlier packet of its flow.
#[inline(always)]
pub fn is_busy(outgoing: &Outgoing, id: StageId) -> bool {
    // In this order: a lane is closed only while the pump runs.
    LaneId::of(outgoing).is_in(id.open_lanes()) || id.is_pumping()
}

/// Whether it is worth the lock to ask [`pack`].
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

/// Puts the packet into its lane, if its path may be packed.
#[inline(always)]
pub fn pack(hop: &mut Hop, outgoing: &Outgoing, id: StageId) -> Result<Packing, DropReason> {
    let mut stage = id.lock()?;
    let (lane_id, len) = (LaneId::of(outgoing), outgoing.encapsulated_len());
    let is_open = lane_id.is_in(stage.open_lanes.read());
    let lane = &mut stage.lanes[lane_id.0];
    let (slot, is_ours) = (lane.slot, is_open && lane.key == key(outgoing));
    let spare = zone_len().saturating_sub(stage.slots.item(slot).len.into());

    // The common case needs no clock, and nobody's leave: the frame has been admitted.
    let mut now = 0;
    let mut hold = 0;
    if !is_ours || len > spare {
        now = queue::now();
        let lane = &mut stage.lanes[lane_id.0];
        if !is_open && now.wrapping_sub(lane.last_used) > PAUSE {
            lane.streak = 0;
        }
        lane.last_used = now;
        hold = hold_time(hop, outgoing, lane.streak, now);
        let is_loaded = lane.streak != 0 || hold != 0;
        let may_pack = is_forced(outgoing) || lease::is_valid(outgoing.path(), now);
        let offers = !is_forced(outgoing)
            && is_loaded
            && (may_pack || len + Message::LEN <= zone_len())
            && lease::is_offer_due(outgoing.path(), now);
        if !may_pack {
            lane.streak = lane.streak.saturating_add(1);
            if !offers {
                return Ok(Packing::Declined);
            }
            uplink::admit(hop, outgoing, 1, fecf::frame_end())?;
            hop.count_path(outgoing.path(), outgoing.unpadded_len());
            let slot = add_alone(hop, &mut stage, outgoing)?;
            add_offer(hop, &mut stage, slot, outgoing, now)?;
            return Ok(Packing::Staged(pump::wake(hop, stage, now)));
        }

        let spans = is_ours && !offers && usize::from(lane.credit) < spare;
        let unplaced = len + if offers { Message::LEN } else { 0 } - if spans { spare } else { 0 };
        let frames = unplaced.div_ceil(zone_len());
        if stage.slots.available() <= frames {
            // The pump may have been lost, and this is how it comes back.
            hop.count_dropped(DropReason::StageFull);
            return Ok(Packing::Staged(pump::wake(hop, stage, now)));
        }
        uplink::admit(hop, outgoing, frames, fecf::frame_end())?;
        if is_open && !spans {
            close(&mut stage, lane_id);
        }
        if offers {
            let slot = open(&mut stage, outgoing, now, hold);
            stage.slots.item(slot).pointer = 0;
            add_offer(hop, &mut stage, slot, outgoing, now)?;
        }
    }

    hop.count_path(outgoing.path(), outgoing.unpadded_len());
    write_prefix(hop, outgoing)?;
    if outgoing.forwarding.mode() == Mode::Multicast {
        add_for_local_members(hop, &mut stage, outgoing)?;
    }
    if orbway_fill_lane(hop.packet.raw(), outgoing, id, now, hold) != 0 {
        return Err(DropReason::Truncated);
    }
    if now == 0 && (stage.slots.buffers == 0 || stage.is_pumping.read() != 0) {
        return Ok(Packing::Staged(Err(Stop::Consumed)));
    }
    let now = if now == 0 { queue::now() } else { now };
    Ok(Packing::Staged(pump::wake(hop, stage, now)))
}

/// Copies the packet into its lane's open frame and as many new ones as it needs, which are
/// opened at `now` to wait for `hold`. Returns zero if all went well.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_fill_lane(
    context: *mut aya_ebpf::bindings::xdp_md,
    outgoing: *const Outgoing,
    id: StageId,
    now: u64,
    hold: u64,
) -> u32 {
    // SAFETY: `pack` passes a reference, and holds the lock.
    let (Some(outgoing), Some(mut stage)) = (unsafe { (outgoing.as_ref(), id.held()) }) else {
        return 1;
    };
    let mut packet = crate::packet::Packet::from_raw(context);
    let (lane_id, len) = (LaneId::of(outgoing), outgoing.encapsulated_len());
    let lane = &mut stage.lanes[lane_id.0];
    lane.streak = lane.streak.saturating_add(1);
    if let Some(counts) = stage.counts() {
        counts.octets.count(len as u64);
    }
    let mut done = 0;
    for _ in 0..MAX_SPAN {
        let slot = if lane_id.is_in(stage.open_lanes.read()) {
            stage.lanes[lane_id.0].slot
        } else {
            open(&mut stage, outgoing, now, hold)
        };
        let item = stage.slots.item(slot);
        if done == 0 && item.pointer == POINTER_NO_START {
            item.pointer = item.len;
        }
        item.forwarding.raise_class(outgoing.forwarding.class());
        let spare = zone_len().saturating_sub(item.len.into());
        let part = spare.min(len - done);
        if stage.append(slot, &mut packet, ENCAPSULATED + done, part).is_err() {
            return 1;
        }
        done += part;
        let (lane, spare) = (&mut stage.lanes[lane_id.0], spare - part);
        lane.packets = lane.packets.wrapping_add(1);
        if spare < SMALLEST && spare <= lane.credit.into() {
            close(&mut stage, lane_id);
        }
        if done >= len {
            break;
        }
    }
    0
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
        Class::Reserved => tunnel::respite(outgoing.path(), now),
        _ if outgoing.is_copied() => 0,
        class => queue::respite(hop, outgoing.output, class, now),
    };
    for_rate.max(for_load)
}

#[inline(always)]
fn new_item(outgoing: &Outgoing, content: Content, pointer: u16) -> Item {
    let Outgoing { forwarding, class, input, output, .. } = *outgoing;
    Item { forwarding, content, class, input, output, len: 0, pointer, buffers: 1 }
}

/// Starts a frame in the packet's lane, which must be closed.
#[inline(always)]
fn open(stage: &mut Held, outgoing: &Outgoing, now: u64, hold: u64) -> Slot {
    let (lane_id, stage_id) = (LaneId::of(outgoing), stage.id);
    let slot = stage.slots.allocate(new_item(outgoing, Content::RelayedFrame, POINTER_NO_START));
    let lane = &mut stage.lanes[lane_id.0];
    if lane.flow == 0 {
        number(lane, stage_id, lane_id);
    }
    let (flow, sequence, deadline) = (lane.flow, lane.sequence, now + hold);
    lane.sequence = sequence.wrapping_add(1);
    (lane.slot, lane.key, lane.packets) = (slot, key(outgoing), 0);
    (lane.deadline, lane.is_held) = (deadline, hold != 0);
    let forwarding = &mut stage.slots.item(slot).forwarding;
    forwarding.flow.set(flow);
    forwarding.sequence.set(sequence);

    let others = stage.open_lanes.read();
    if others == 0 || deadline < stage.pump.next_deadline {
        stage.pump.next_deadline = deadline;
    }
    stage.open_lanes.overwrite(others | 1 << lane_id.0);
    slot
}

/// Gives a lane its flow number: the top bit, which few paths' numbers have, then random bits that
/// tell it from the lane before a cold start, then its stage and its own number.
#[inline(always)]
fn number(lane: &mut Lane, stage: StageId, id: LaneId) {
    // SAFETY: the helper takes no argument.
    let random = unsafe { bpf_get_prandom_u32() };
    lane.flow = 0x8000 | random as u16 & 0x7F00 | (stage.0 as u16) << 6 | id.0 as u16;
    // A far end that was told to unpack reports a flow that does not start at zero.
    lane.sequence = if setting!(packing) != 0 { 0 } else { random };
}

/// Makes a lane's open frame ready to leave.
#[inline(always)]
fn close(stage: &mut Held, id: LaneId) {
    let slot = stage.lanes[id.0].slot;
    let spare = zone_len().saturating_sub(stage.slots.item(slot).len.into());
    let lane = &mut stage.lanes[id.0];
    if setting!(packing) == 0 {
        let left = usize::from(lane.credit).saturating_sub(spare);
        lane.credit = (left + zone_len() / IDLE_SHARE).min(zone_len()) as u16;
    }
    stage.slots.push(slot);
    stage.open_lanes.overwrite(stage.open_lanes.read() & !(1 << id.0));
    if let Some(counts) = stage.counts() {
        counts.frames.count(1);
    }
}

/// Closes the frames whose time has come.
#[inline(always)]
pub fn flush(stage: &mut Held, now: u64) {
    if stage.open_lanes.read() != 0 && stage.pump.next_deadline <= now {
        stage.pump.next_deadline = u64::MAX;
        for index in 0..LANES {
            if LaneId(index).is_in(stage.open_lanes.read()) {
                orbway_flush_lane(stage.id, index as u32, now);
            }
        }
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_flush_lane(id: StageId, index: u32, now: u64) -> u32 {
    // SAFETY: `flush` holds the lock.
    let Some(mut stage) = (unsafe { id.held() }) else { return 0 };
    let lane_id = LaneId(index as usize % LANES);
    let lane = &mut stage.lanes[lane_id.0];
    let deadline = lane.deadline;
    if deadline > now {
        stage.pump.next_deadline = stage.pump.next_deadline.min(deadline);
        return 0;
    }
    // A wait that nothing came of shows a sender that waits for its answer.
    if lane.is_held && lane.packets <= 1 {
        lane.streak = 0;
    }
    lane.last_used = now;
    close(&mut stage, lane_id);
    1
}

/// Writes the packet's encapsulation header just before it.
#[inline(always)]
fn write_prefix(hop: &mut Hop, outgoing: &Outgoing) -> Result<(), DropReason> {
    *hop.packet.view(ENCAPSULATED - POINTER_LEN)? = PacketStart::new(outgoing.ipe, outgoing.length);
    Ok(())
}

/// Puts the packet into a new slot, which is then ready.
#[inline(always)]
fn add(
    hop: &mut Hop,
    stage: &mut Held,
    outgoing: &Outgoing,
    item: Item,
) -> Result<Slot, DropReason> {
    if stage.slots.available() == 0 {
        return Err(DropReason::StageFull);
    }
    let slot = stage.slots.allocate(item);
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
    let entry = multicast::entry(hop, SessionId(outgoing.forwarding.selector.get()))?;
    if !copies::ports(hop, entry.fanout, copies::Reach::Local).is_empty() {
        add(hop, stage, outgoing, new_item(outgoing, Content::Packets, 0))?;
    }
    Ok(())
}

/// Stages a frame for the packet alone, behind those of its lane.
#[inline(always)]
fn add_alone(hop: &mut Hop, stage: &mut Held, outgoing: &Outgoing) -> Result<Slot, DropReason> {
    write_prefix(hop, outgoing)?;
    let lane_id = LaneId::of(outgoing);
    if lane_id.is_in(stage.open_lanes.read()) {
        close(stage, lane_id);
    }
    let slot = add(hop, stage, outgoing, new_item(outgoing, Content::Frame, 0))?;
    stage.slots.item(slot).forwarding.sequence.set(hop.next_in_flow(outgoing.path()));
    Ok(slot)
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
    pump::wake(hop, stage, queue::now())
}
