//! The tokens that empty a stage.
//!
//! The buffer of a packet that has just been staged is free, and becomes the stage's *pump*: it goes
//! round the loop, and each time has the kernel copy it once for every frame or packet that is
//! ready. The copies come round before it, as *carriers*. When only frames that wait for more
//! packets are left, it becomes the *alarm* and waits in the clock.

use aya_ebpf::bindings::xdp_action::XDP_DROP;
use orbway_wire::{
    DropReason, Port,
    counters::Bank,
    shared::Word,
    stage::{BATCHES, MAX_STAGES, Token, batch_fanout},
    tables::Device,
};

use crate::{
    carrier, copies,
    hop::{self, Hop, Outcome, Stop},
    maps::setting,
    packer,
    packet::Packet,
    queue,
    stage::{Held, Locked, StageId},
};

/// A token that has not been seen for this many nanoseconds is taken for lost.
const TIMEOUT: u64 = 100_000_000;
/// How many tokens a veth's ring holds, less one for each pump that may start.
const RING: u32 = 256 - 2 * MAX_STAGES as u32;
/// A carrier's load leaves when its round ends, which may be the round that the pump first finds
/// nothing in. Only after the next may a packet go past the stage.
const IDLE_ROUNDS: u32 = 2;
/// A token is cut to Ethernet's least length, so that it is quick to copy.
const TOKEN_LEN: usize = 60;

#[inline(always)]
fn is_running(stage: &Held, now: u64) -> bool {
    stage.is_pumping.read() != 0 && now < stage.pump.last_seen + TIMEOUT
}

#[inline(always)]
fn has_alarm(stage: &Held, now: u64) -> bool {
    stage.pump.alarm_seen != 0 && now < stage.pump.alarm_seen + TIMEOUT
}

/// Makes a pump of the packet, which has been staged, if the stage needs one.
#[inline(always)]
pub fn wake(hop: &mut Hop, mut stage: Locked, now: u64) -> Outcome {
    let has_due_lane = stage.open_lanes.read() != 0
        && (stage.pump.next_deadline <= now || !has_alarm(&stage, now));
    if is_running(&stage, now) || (stage.slots.buffers == 0 && !has_due_lane) {
        return Err(Stop::CONSUMED);
    }
    hop.packet.resize(hop.packet.len().min(TOKEN_LEN))?;
    start(hop, &mut stage, now)
}

#[inline(always)]
fn start(hop: &mut Hop, stage: &mut Held, now: u64) -> Outcome {
    let token = hop.packet.view::<Token>(0)?;
    stage.is_pumping.overwrite(1);
    let pump = &mut stage.pump;
    pump.generation = pump.generation.wrapping_add(1);
    (pump.last_seen, pump.carriers, pump.idle_rounds) = (now, 0, 0);
    token.generation.set(pump.generation);
    token.stage.set(stage.id.0);
    token.magic.set(Token::MAGIC);
    hop::redirect(Device::Loop)
}

/// Gives `work` the token's stage, locked, and its generation.
#[inline(always)]
fn with_token(packet: Packet, work: impl FnOnce(&mut Hop, Locked, u32) -> Outcome) -> u32 {
    let Some(mut hop) = Hop::at(packet, Bank::Live, |_| Port::HOST) else { return XDP_DROP };
    let Ok(&mut token) = hop.packet.view::<Token>(0) else { return XDP_DROP };
    if token.magic != Token::MAGIC {
        return XDP_DROP;
    }
    // Without its token the stage stands still until the next packet after the timeout.
    let Ok(stage) = StageId(token.stage.get()).lock() else { return XDP_DROP };
    let outcome = work(&mut hop, stage, token.generation.get());
    hop.redirected(outcome)
}

/// Takes a token that has come round the loop.
#[inline(always)]
pub fn come_round(packet: Packet) -> u32 {
    with_token(
        packet,
        #[inline(always)]
        |hop, mut stage, generation| {
            if generation != stage.pump.generation || stage.is_pumping.read() == 0 {
                return Err(Stop::CONSUMED);
            }
            if stage.pump.carriers == 0 {
                return pump(&mut stage);
            }
            stage.pump.carriers -= 1;
            carrier::carry(hop, stage)
        },
    )
}

#[inline(always)]
fn pump(stage: &mut Held) -> Outcome {
    let now = queue::now();
    stage.pump.last_seen = now;
    packer::flush(stage, now);
    if stage.slots.buffers != 0 {
        stage.pump.idle_rounds = 0;
        return call_carriers(stage).map_err(Stop::from);
    }
    stage.pump.idle_rounds += 1;
    if stage.pump.idle_rounds < IDLE_ROUNDS {
        return hop::redirect(Device::Loop);
    }
    stage.is_pumping.overwrite(0);
    if stage.open_lanes.read() == 0 || has_alarm(stage, now) {
        return Err(Stop::CONSUMED);
    }
    stage.pump.alarm_seen = now;
    hop::redirect(Device::Clock)
}

/// Sends the pump round again, behind as many copies as there is work and room for.
#[inline(always)]
fn call_carriers(stage: &mut Held) -> Result<(), DropReason> {
    // All pumps may be on this CPU, and then share one ring.
    let mut pumps = 0;
    for id in 0..2 * MAX_STAGES as u32 {
        if id < 2 * u32::from(setting!(stages)) {
            pumps += StageId(id).pumps();
        }
    }
    let most = (RING / pumps.max(1)).min(stage.slots.buffers + 1);
    let (mut index, mut size) = (0, BATCHES[0]);
    for (larger, &batch) in BATCHES.iter().enumerate() {
        if batch <= most {
            (index, size) = (larger, batch);
        }
    }
    stage.pump.carriers = size - 1;
    copies::broadcast(batch_fanout(index))
}

/// Takes the alarm at each tick of the clock.
#[inline(always)]
pub fn tick(packet: Packet) -> u32 {
    with_token(
        packet,
        #[inline(always)]
        |hop, mut stage, _| {
            let now = queue::now();
            stage.pump.alarm_seen = 0;
            // A pump sets the alarm again when it stops.
            if stage.open_lanes.read() == 0 || is_running(&stage, now) {
                return Err(Stop::CONSUMED);
            }
            if stage.pump.next_deadline <= now {
                return start(hop, &mut stage, now);
            }
            stage.pump.alarm_seen = now;
            hop::redirect(Device::Clock)
        },
    )
}
