//! The buffers that go round the loop: making one of a packet that has been staged, and telling
//! which stage one serves. [`pump`](crate::pump) says what they do there.

use orbway_wire::{shared::Word, stage::Token, tables::Device};

use crate::{
    hop::{self, Hop, Outcome, Stop},
    packet::Packet,
    stage::{Held, Locked, StageId, jiffies},
};

/// A token that has not been seen for this many jiffies is taken for lost.
const TIMEOUT: u64 = 25;
/// A token is cut to Ethernet's least length, so that it is quick to copy.
const TOKEN_LEN: usize = 60;

/// When the frame that a packet has opened must leave.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Due {
    Now,
    /// Also if it has opened none.
    Later,
}

#[inline(always)]
pub fn is_running(stage: &Held) -> bool {
    stage.is_pumping.read() != 0 && jiffies().wrapping_sub(stage.pump.last_seen) < TIMEOUT
}

#[inline(always)]
pub fn has_alarm(stage: &Held) -> bool {
    stage.pump.alarm_seen != 0 && jiffies().wrapping_sub(stage.pump.alarm_seen) < TIMEOUT
}

/// Makes a pump of the packet, which has been staged, if the stage needs one.
#[inline(always)]
pub fn wake(hop: &mut Hop, mut stage: Locked, due: Due) -> Outcome {
    let has_unwatched_lane =
        stage.open_lanes.read() != 0 && (due == Due::Now || !has_alarm(&stage));
    if is_running(&stage) || (stage.slots.buffers == 0 && !has_unwatched_lane) {
        return Err(Stop::CONSUMED);
    }
    hop.packet.resize(hop.packet.len().min(TOKEN_LEN))?;
    start(hop, &mut stage)
}

#[inline(always)]
pub fn start(hop: &mut Hop, stage: &mut Held) -> Outcome {
    let now = jiffies();
    let token = hop.packet.view::<Token>(0)?;
    stage.is_pumping.overwrite(1);
    let pump = &mut stage.pump;
    pump.generation = pump.generation.wrapping_add(1);
    (pump.last_seen, pump.looping, pump.direct, pump.rounds_left) = (now, 0, 0, 0);
    token.generation.set(pump.generation);
    token.stage.set(stage.id.0);
    token.mark = Token::MARK;
    hop::redirect(Device::Loop)
}

/// Whether the buffer holds a token.
#[inline(always)]
pub fn is_token(packet: &mut Packet) -> bool {
    packet
        .view::<Token>(0)
        .is_ok_and(|token| u16::from_ne_bytes(token.mark) == u16::from_ne_bytes(Token::MARK))
}

/// The stage of a token. Without the token it stands still until the first packet after the timeout.
#[inline(always)]
pub fn lock_stage(packet: &mut Packet) -> Result<Locked, Stop> {
    if !is_token(packet) {
        return Err(Stop::CONSUMED);
    }
    StageId(packet.view::<Token>(0)?.stage.get()).lock().map_err(|_| Stop::CONSUMED)
}

/// The same, if the token is of the pump that runs now.
#[inline(always)]
pub fn lock_running_stage(packet: &mut Packet) -> Result<Locked, Stop> {
    let stage = lock_stage(packet)?;
    let generation = packet.view::<Token>(0)?.generation.get();
    let is_current = generation == stage.pump.generation && stage.is_pumping.read() != 0;
    if is_current { Ok(stage) } else { Err(Stop::CONSUMED) }
}

/// Notes that a carrier has reached the port that it was sent straight to.
#[inline(always)]
pub fn note_arrival(stage: &mut Held) {
    stage.pump.direct = stage.pump.direct.saturating_sub(1);
    if stage.pump.direct == 0 {
        stage.pump.rounds_left = 0;
    }
}
