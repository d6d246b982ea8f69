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
    stage::{BATCHES, MAX_STAGES, batch_key},
    tables::Device,
};

use crate::{
    carrier,
    hop::{self, Hop, Outcome, Stop},
    lane,
    maps::{self, setting},
    packet::Packet,
    queue,
    stage::{Held, StageId, jiffies},
    token,
};

/// How many tokens a veth's ring holds, less two for each pump that may start.
const RING: u32 = 256 - 4 * MAX_STAGES as u32;
/// After this many loads in a row by one port, carriers go straight there. A wrong guess wastes a
/// batch, which is no larger.
const RUN: u32 = 64;
/// How many carriers too many cost less than another round.
const SPARE_CARRIERS: u32 = 2;
/// How many rounds the pump waits for carriers that went straight to a port. They take one.
const DIRECT_ROUNDS: u32 = 8;

/// Takes a token that has come round the loop.
#[inline(always)]
pub fn come_round(packet: Packet) -> u32 {
    let Some(mut hop) = Hop::at(packet, Bank::Live, |_| Port::HOST) else { return XDP_DROP };
    hop.is_in_loop = true;
    let outcome = match token::lock_running_stage(&mut hop.packet) {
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
    lane::flush(stage);
    if stage.slots.buffers != 0 {
        return call_carriers(stage);
    }
    if stage.pump.rounds_left != 0 {
        stage.pump.rounds_left -= 1;
        return hop::redirect(Device::Loop);
    }
    stage.is_pumping.overwrite(0);
    if stage.open_lanes.read() == 0 || token::has_alarm(stage) {
        return Err(Stop::CONSUMED);
    }
    stage.pump.alarm_seen = jiffies();
    hop::redirect(Device::Clock)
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
            let mut stage = token::lock_stage(&mut hop.packet)?;
            stage.pump.alarm_seen = 0;
            // A pump sets the alarm again when it stops.
            if stage.open_lanes.read() == 0 || token::is_running(&stage) {
                return Err(Stop::CONSUMED);
            }
            if stage.pump.next_deadline <= queue::now() {
                return token::start(hop, &mut stage);
            }
            stage.pump.alarm_seen = jiffies();
            hop::redirect(Device::Clock)
        },
    )
}
