//! Keeping a network saturated without overflowing it.
//!
//! A sender hands over one batch and sleeps, and the next packet to reach the sink wakes it. It
//! does not wait for the whole batch, since a gateway that packs holds the last few packets until
//! more come. So the core always has work, and no frame leaves early for want of packets.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use nix::time::ClockId;
use orbway_kernel::{Context, pin_to};
use orbway_node::{Error, Result};

use super::{
    mix::Mix,
    network::{LOSS_TIMEOUT, Lane, Network},
};
use crate::bench::tasks::Tasks;

/// One NAPI budget.
const BATCH: usize = 64;
/// The most packets under way. A veth's ring has 256 slots, and frees them 16 at a time.
const WINDOW: u64 = 240;
/// How long a sender sleeps if no packet arrives on its core.
const BELL_TIMEOUT: Duration = Duration::from_millis(1);

/// One stretch of continuous load.
pub struct Turn {
    pub elapsed: Duration,
    /// The packets that arrived within that time.
    pub timed: u64,
    /// The CPU time of the senders and of the kernel threads that receive on the first core.
    pub forwarding_cpu: Duration,
    pub daemon_cpu: Duration,
    /// The rest are counted after the last packet has arrived.
    pub delivered: u64,
    pub lost: u64,
    pub link_octets: u64,
}

/// What the senders of a turn share.
struct Senders<'a> {
    network: &'a Network,
    mix: Mix,
    /// What [`Network::delivered`] will be when all that was sent has arrived.
    expected: AtomicU64,
    /// The packets that no longer hold a place in the window.
    written_off: AtomicU64,
}

/// A sender's view of a turn.
struct SenderTimes {
    start: Instant,
    end: Instant,
    delivered_at_end: u64,
    cpu: Duration,
}

impl Senders<'_> {
    fn under_way(&self) -> u64 {
        let settled = self.network.delivered() + self.written_off.load(Relaxed);
        self.expected.load(Relaxed).saturating_sub(settled)
    }

    /// Takes a batch's places in the window, if they are free.
    fn reserve_batch(&self) -> bool {
        self.expected.fetch_add(BATCH as u64, Relaxed);
        let fits = self.under_way() <= WINDOW;
        if !fits {
            self.expected.fetch_sub(BATCH as u64, Relaxed);
        }
        fits
    }

    /// Has the next packet that arrives on the lane's core ring its bell.
    fn arm(&self, lane: &Lane) {
        let sink = &self.network.sink;
        loop {
            let count = sink.delivered(lane.cpu);
            sink.pass_at(lane.cpu, count + 1);
            if sink.delivered(lane.cpu) == count {
                return;
            }
        }
    }

    fn send(&self, core: usize, duration: Duration) -> Result<SenderTimes> {
        let lane = &self.network.lanes[core];
        pin_to(lane.cpu)?;
        let cycle = self.mix.frames(core);
        // A batch can start anywhere in the cycle.
        let frames: Vec<_> = cycle.iter().cycle().take(cycle.len() + BATCH).collect();
        let start = Instant::now();
        let mut next = 0;
        let mut last_sent = start;
        loop {
            self.arm(lane);
            if self.reserve_batch() {
                let sent = lane.batches.send_all(&frames[next..next + BATCH])?;
                self.expected.fetch_sub((BATCH - sent) as u64, Relaxed);
                next = (next + sent) % cycle.len();
                last_sent = Instant::now();
            } else if last_sent.elapsed() > LOSS_TIMEOUT {
                self.written_off.fetch_add(self.under_way(), Relaxed);
            }
            if lane.bell.receive(BELL_TIMEOUT)?.is_some_and(|frame| !self.mix.contains(&frame)) {
                let subject = self.network.subject;
                return Err(Error::failed(format!("{subject} delivered a damaged packet")));
            }
            if start.elapsed() >= duration {
                break;
            }
        }
        let end = Instant::now();
        let delivered_at_end = self.network.delivered();
        let cpu = ClockId::CLOCK_THREAD_CPUTIME_ID.now().to("read a thread's CPU time")?.into();
        // A bell that rang late would be heard by the next turn.
        self.network.sink.pass_at(lane.cpu, 0);
        Ok(SenderTimes { start, end, delivered_at_end, cpu })
    }
}

/// Sends `mix` through `network` from its first `cores` for `duration`. `receivers` are the kernel
/// threads to charge.
pub fn saturate(
    network: &Network,
    mix: Mix,
    cores: usize,
    duration: Duration,
    receivers: &Tasks,
) -> Result<Turn> {
    let daemons = network.daemons();
    let before = network.delivered();
    let octets_before = network.link_octets()?;
    let receivers_before = receivers.cpu_time()?;
    let daemons_before = daemons.cpu_time()?;
    let senders = &Senders { network, mix, expected: before.into(), written_off: 0.into() };
    let all_times: Vec<SenderTimes> = thread::scope(|scope| {
        let threads: Vec<_> =
            (0..cores).map(|core| scope.spawn(move || senders.send(core, duration))).collect();
        threads
            .into_iter()
            .map(|each| each.join().unwrap_or(Err(Error::failed("a sender failed"))))
            .collect::<Result<_>>()
    })?;
    let receivers_cpu = receivers.cpu_time()? - receivers_before;
    let daemon_cpu = daemons.cpu_time()? - daemons_before;
    let start = all_times.iter().map(|times| times.start).min();
    let last = all_times.iter().max_by_key(|times| times.end);
    let (start, last) = start.zip(last).ok_or(Error::failed("there is no core to send from"))?;

    let expected = senders.expected.load(Relaxed);
    let after = network.drain(expected);
    Ok(Turn {
        elapsed: last.end - start,
        timed: last.delivered_at_end - before,
        forwarding_cpu: receivers_cpu + all_times.iter().map(|times| times.cpu).sum::<Duration>(),
        daemon_cpu,
        delivered: after - before,
        lost: expected.saturating_sub(after),
        link_octets: network.link_octets()? - octets_before,
    })
}
