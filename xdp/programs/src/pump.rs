//! The tokens that empty a stage.
//!
//! The buffer of a packet that has just been staged is free, and becomes the stage's *pump*: it goes
//! round the loop, and each time has the kernel copy it once for every frame or packet that is
//! ready. The copies are *carriers*. They come round the loop before it, or go straight to a port
//! if all has lately left by that one. When only frames that wait for more packets are left, the
//! pump becomes the *alarm* and waits in the clock.

use aya_ebpf::bindings::xdp_action::XDP_DROP;
use orbway_wire::{
    Port,
    counters::Bank,
    shared::Word,
    stage::{BATCHES, MAX_STAGES, Token, batch_key},
    tables::Device,
};

use crate::{
    carrier,
    hop::{self, Hop, Outcome, Stop},
    maps::{self, setting},
    packer,
    packet::Packet,
    queue,
    stage::{Held, Locked, StageId, jiffies},
};

/// A token that has not been seen for this many jiffies is taken for lost.
const TIMEOUT: u64 = 25;
/// How many tokens a veth's ring holds, less two for each pump that may start.
const RING: u32 = 256 - 4 * MAX_STAGES as u32;
/// After this many loads in a row by one port, carriers go straight there. A wrong guess wastes a
/// batch, which is no larger.
const RUN: u32 = 64;
/// How many carriers too many cost less than another round.
const SPARE_CARRIERS: u32 = 2;
/// How many rounds the pump waits for carriers that went straight to a port. They take one.
const DIRECT_ROUNDS: u32 = 8;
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
fn is_running(stage: &Held) -> bool {
    stage.is_pumping.read() != 0 && jiffies().wrapping_sub(stage.pump.last_seen) < TIMEOUT
}

#[inline(always)]
fn has_alarm(stage: &Held) -> bool {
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
fn start(hop: &mut Hop, stage: &mut Held) -> Outcome {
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
fn lock_stage(packet: &mut Packet) -> Result<Locked, Stop> {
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

/// Takes a token that has come round the loop.
#[inline(always)]
pub fn come_round(packet: Packet) -> u32 {
    let Some(mut hop) = Hop::at(packet, Bank::Live, |_| Port::HOST) else { return XDP_DROP };
    hop.is_in_loop = true;
    let outcome = match lock_running_stage(&mut hop.packet) {
        Ok(mut stage) if stage.pump.looping == 0 => pump(&mut stage),
        Ok(mut stage) => {
            stage.pump.looping -= 1;
            let id = stage.id;
            let outcome = carrier::carry(&mut hop, stage);
            note_port(id, if outcome.is_ok() { hop.sent_by } else { Port::HOST });
            outcome
        }
        Err(stop) => Err(stop),
    };
    hop.redirected(outcome)
}

/// Notes the port that a carrier has left by.
#[inline(always)]
fn note_port(id: StageId, port: Port) {
    // SAFETY: only the CPU of the running pump writes these two fields.
    let Some(mut stage) = (unsafe { id.held() }) else { return };
    let pump = &mut stage.pump;
    pump.run = if pump.port == port { pump.run.saturating_add(1) } else { 1 };
    pump.port = port;
}

#[inline(always)]
fn pump(stage: &mut Held) -> Outcome {
    stage.pump.last_seen = jiffies();
    if stage.pump.direct != 0 && stage.pump.rounds_left != 0 {
        stage.pump.rounds_left -= 1;
        return hop::redirect(Device::Loop);
    }
    if stage.pump.direct != 0 {
        // The port has not taken them. Its interface may be gone.
        (stage.pump.direct, stage.pump.run) = (0, 0);
    }
    packer::flush(stage);
    if stage.slots.buffers != 0 {
        return call_carriers(stage);
    }
    if stage.pump.rounds_left != 0 {
        stage.pump.rounds_left -= 1;
        return hop::redirect(Device::Loop);
    }
    stage.is_pumping.overwrite(0);
    if stage.open_lanes.read() == 0 || has_alarm(stage) {
        return Err(Stop::CONSUMED);
    }
    stage.pump.alarm_seen = jiffies();
    hop::redirect(Device::Clock)
}

/// Notes that a carrier has reached the port that it was sent straight to.
#[inline(always)]
pub fn note_arrival(stage: &mut Held) {
    stage.pump.direct = stage.pump.direct.saturating_sub(1);
    if stage.pump.direct == 0 {
        stage.pump.rounds_left = 0;
    }
}

/// Sends the pump round again, behind as many copies as there is work and room for.
#[inline(always)]
fn call_carriers(stage: &mut Held) -> Outcome {
    let port = if stage.pump.run >= RUN { stage.pump.port } else { Port::HOST };
    let mut wanted = stage.slots.buffers + SPARE_CARRIERS;
    if port == Port::HOST {
        // All pumps may be on this CPU, and then share one ring.
        let mut pumps = 0;
        for id in 0..2 * MAX_STAGES as u32 {
            if id < 2 * u32::from(setting!(stages)) {
                pumps += StageId(id).pumps();
            }
        }
        wanted = wanted.min(RING / pumps.max(1));
    }
    let (mut index, mut size) = (0, BATCHES[0]);
    for (larger, &batch) in BATCHES.iter().enumerate() {
        if batch <= wanted && size < stage.slots.buffers {
            (index, size) = (larger, batch);
        }
    }
    if port == Port::HOST {
        // Their loads leave when their round ends, which may be the pump's next round too. Only
        // after one more may a packet go past the stage.
        (stage.pump.looping, stage.pump.rounds_left) = (size, 1);
    } else {
        (stage.pump.direct, stage.pump.rounds_left) = (size, DIRECT_ROUNDS);
        stage.pump.route.station = 0;
    }
    Ok(maps::broadcast(maps::BATCHES.get(batch_key(port, index)))?)
}

/// Takes the alarm at each tick of the clock.
#[inline(always)]
pub fn tick(packet: Packet) -> u32 {
    Hop::resume(
        packet.raw(),
        Bank::Live,
        Port::HOST,
        #[inline(always)]
        |hop| {
            let mut stage = lock_stage(&mut hop.packet)?;
            stage.pump.alarm_seen = 0;
            // A pump sets the alarm again when it stops.
            if stage.open_lanes.read() == 0 || is_running(&stage) {
                return Err(Stop::CONSUMED);
            }
            if stage.pump.next_deadline <= queue::now() {
                return start(hop, &mut stage);
            }
            stage.pump.alarm_seen = jiffies();
            hop::redirect(Device::Clock)
        },
    )
}
