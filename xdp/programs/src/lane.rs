//! Lanes: the frame that a stage is filling for each path and class, from its start until it leaves.

use aya_ebpf::helpers::generated::bpf_get_prandom_u32;
use orbway_wire::{
    frame::Mode,
    payload::POINTER_NO_START,
    shared::Word,
    stage::{Content, LANES, Lane, Slot},
};

use crate::{
    encapsulation::zone_len,
    maps::setting,
    outgoing::Outgoing,
    packet::opaque,
    queue,
    stage::{Held, StageId},
};

/// Each frame earns its lane the right to leave this part of a frame idle, so that most packets
/// stay whole and a lost frame costs only its own.
const IDLE_SHARE: usize = 32;

/// The number of a lane.
#[derive(Clone, Copy)]
pub struct LaneId(usize);

impl LaneId {
    #[inline(always)]
    pub fn of(outgoing: &Outgoing) -> Self {
        Self((usize::from(outgoing.flow.path().0) + outgoing.class as usize * LANES / 4) % LANES)
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        opaque(self.0) % LANES
    }

    #[inline(always)]
    pub fn is_in(self, lanes: u64) -> bool {
        lanes >> self.0 & 1 == 1
    }
}

/// What packets must have in common to share a frame.
#[inline(always)]
fn key(outgoing: &Outgoing) -> u64 {
    // A session's frames do not go back by the port that their packets came by.
    let input = if outgoing.flow.mode() == Mode::Multicast { outgoing.input.number() } else { 0 };
    outgoing.flow.bits() | (outgoing.class as u64) << 54 | u64::from(input) << 56
}

/// The room in the open frame of the packet's lane, if the packet may go in that.
#[inline(always)]
pub fn room(stage: &mut Held, outgoing: &Outgoing) -> usize {
    let lane_id = LaneId::of(outgoing);
    let Lane { key: open_key, slot, .. } = stage.lanes[lane_id.index()];
    if lane_id.is_in(stage.open_lanes.read()) && open_key == key(outgoing) {
        zone_len().saturating_sub(stage.slots.item(slot).len.into())
    } else {
        0
    }
}

/// An empty slot for the packet, in a frame that has `sequence` in `flow`.
#[inline(always)]
pub fn new_slot(
    stage: &mut Held,
    outgoing: &Outgoing,
    content: Content,
    flow: u16,
    sequence: u32,
) -> Slot {
    let slot = stage.slots.allocate(content);
    let item = stage.slots.item(slot);
    (item.class, item.input, item.output) =
        (outgoing.class, outgoing.input, outgoing.flow.output());
    outgoing.write_forwarding(&mut item.forwarding, flow, sequence);
    slot
}

/// Starts a frame in the packet's lane, which must be closed.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn orbway_open_lane(
    id: u32,
    outgoing: *const Outgoing,
    deadline: u64,
    hold: u64,
) -> u32 {
    // SAFETY: the caller passes a reference, and holds the lock.
    let (Some(outgoing), Some(mut stage)) = (unsafe { (outgoing.as_ref(), StageId(id).held()) })
    else {
        return 0;
    };
    let (lane_id, stage_id) = (LaneId::of(outgoing), stage.id);
    let lane = &mut stage.lanes[lane_id.index()];
    if lane.flow == 0 {
        number(lane, stage_id, lane_id);
    }
    let (flow, sequence) = (lane.flow, lane.sequence);
    lane.sequence = sequence.wrapping_add(1);
    (lane.key, lane.packets) = (key(outgoing), 0);
    (lane.deadline, lane.is_held) = (deadline, hold != 0);
    let slot = new_slot(&mut stage, outgoing, Content::RelayedFrame, flow, sequence);
    stage.slots.item(slot).pointer = POINTER_NO_START;
    stage.lanes[lane_id.index()].slot = slot;

    let others = stage.open_lanes.read();
    if others == 0 || deadline < stage.pump.next_deadline {
        stage.pump.next_deadline = deadline;
    }
    stage.open_lanes.overwrite(others | 1 << lane_id.0);
    1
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
pub fn close(stage: &mut Held, id: LaneId) {
    let slot = stage.lanes[id.index()].slot;
    let spare = zone_len().saturating_sub(stage.slots.item(slot).len.into());
    let lane = &mut stage.lanes[id.index()];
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
pub fn flush(stage: &mut Held) {
    if stage.open_lanes.read() == 0 {
        return;
    }
    let now = queue::now();
    if stage.pump.next_deadline <= now {
        stage.pump.next_deadline = u64::MAX;
        for index in 0..LANES {
            if LaneId(index).is_in(stage.open_lanes.read()) {
                orbway_flush_lane(stage.id.0, index as u32, now);
            }
        }
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_flush_lane(id: u32, index: u32, now: u64) -> u32 {
    // SAFETY: `flush` holds the lock.
    let Some(mut stage) = (unsafe { StageId(id).held() }) else { return 0 };
    let lane_id = LaneId(index as usize % LANES);
    let lane = &mut stage.lanes[lane_id.index()];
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
