//! The time that each packet of a steady stream takes from host to host.

use std::{
    thread,
    time::{Duration, Instant},
};

use orbway_kernel::pin_to;
use orbway_node::{Error, Result};

use super::{
    mix::Mix,
    network::{LOSS_TIMEOUT, Network},
};

/// Between lone packets: long enough for a gateway to find its link idle.
pub const IDLE_GAP: Duration = Duration::from_millis(2);
/// Between packets under load. The kernel's routers keep up with that, and small packets come too
/// slowly to fill a frame before it is flushed, which is the worst case for packing.
pub const LOADED_GAP: Duration = Duration::from_micros(20);

#[derive(Default)]
pub struct Delays {
    pub microseconds: Vec<f64>,
    pub lost: u64,
}

impl Delays {
    /// Adds those of a stream that has a packet every `gap` for `duration`.
    pub fn measure(
        &mut self,
        network: &Network,
        mix: Mix,
        gap: Duration,
        duration: Duration,
    ) -> Result<()> {
        let count = duration.div_duration_f64(gap).ceil() as usize;
        let microseconds = thread::scope(|scope| {
            let sender = scope.spawn(|| stream(network, mix, gap, count));
            sender.join().unwrap_or(Err(Error::failed("a sender failed")))
        })?;
        // After a loss, nothing tells which packet an arrival is.
        if microseconds.len() == count {
            self.microseconds.extend(microseconds);
        } else {
            self.lost += (count - microseconds.len()) as u64;
        }
        Ok(())
    }
}

/// Sends `count` packets and watches the sink's counter. A flow keeps its order, so the counter
/// says which have arrived, and no time goes into waking a receiver.
fn stream(network: &Network, mix: Mix, gap: Duration, count: usize) -> Result<Vec<f64>> {
    pin_to(network.lanes[0].cpu)?;
    let frames = mix.frames(0);
    let before = network.delivered();
    let mut departures = Vec::<Instant>::with_capacity(count);
    let mut delays = Vec::with_capacity(count);
    while delays.len() < count {
        let arrived = ((network.delivered() - before) as usize).min(departures.len());
        let now = Instant::now();
        for &departure in &departures[delays.len()..arrived] {
            delays.push((now - departure).as_secs_f64() * 1e6);
        }
        let silence = departures.last().map_or(gap, |&last| now - last);
        if departures.len() < count && silence >= gap {
            departures.push(Instant::now());
            network.singles.send(&frames[departures.len() % frames.len()])?;
        } else if silence > LOSS_TIMEOUT {
            break;
        } else if delays.len() < departures.len() {
            // What is under way may need this core.
            thread::yield_now();
        }
    }
    Ok(delays)
}
