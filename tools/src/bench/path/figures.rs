//! From turns and delays to figures.

use std::time::Duration;

use serde::Serialize;

use super::{Round, Samples, delay::Delays, load::Turn, mix::Mix};
use crate::bench::{median, rounded};

/// A figure over the rounds.
#[derive(Clone, Copy, Serialize)]
pub struct Spread {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl Spread {
    pub fn of(values: impl Iterator<Item = f64>) -> Self {
        let values: Vec<f64> = values.map(rounded).collect();
        Self {
            min: values.iter().copied().fold(f64::NAN, f64::min),
            max: values.iter().copied().fold(f64::NAN, f64::max),
            median: median(values),
        }
    }
}

fn nanoseconds_each(time: Duration, packets: u64) -> f64 {
    time.as_nanos() as f64 / packets as f64
}

/// What a delivered packet costs in one round, in nanoseconds. The hosts' work is included.
impl Round {
    /// The daemons' share. They work in spurts, which a median of turns would leave out.
    fn daemon_ns(&self) -> f64 {
        let time = self.one_core.iter().map(|turn| turn.daemon_cpu).sum();
        nanoseconds_each(time, self.one_core.iter().map(|turn| turn.timed).sum())
    }

    fn with_daemons(&self, rest: impl Fn(&Turn) -> Duration) -> f64 {
        let each = self.one_core.iter().map(|turn| nanoseconds_each(rest(turn), turn.timed));
        median(each.collect()) + self.daemon_ns()
    }

    /// By the time that passed on one core, whatever that core did.
    pub fn ns(&self) -> f64 {
        self.with_daemons(|turn| turn.elapsed.saturating_sub(turn.daemon_cpu))
    }

    /// By the CPU clocks of the threads that took part. Other programs disturb this less.
    pub fn cpu_ns(&self) -> f64 {
        self.with_daemons(|turn| turn.forwarding_cpu)
    }

    /// By the time that passed on two cores.
    pub fn two_cores_ns(&self) -> f64 {
        let each = self.two_cores.iter().map(|turn| nanoseconds_each(turn.elapsed, turn.timed));
        median(each.collect())
    }

    /// Delivered IP octets over the octets on the middle link. The sink counts only packets, so a
    /// lost one is taken to have been of the longest kind.
    pub fn link_use(&self, mix: Mix) -> f64 {
        let total = |count: fn(&Turn) -> u64| self.one_core.iter().map(count).sum::<u64>() as f64;
        let delivered = total(|turn| turn.delivered);
        let lost = total(|turn| turn.lost);
        let octets = (delivered + lost) * mix.mean_length() - lost * mix.longest() as f64;
        octets.max(0.0) / total(|turn| turn.link_octets)
    }
}

/// Delays in microseconds, less the median over the direct veth.
#[derive(Serialize)]
pub struct AddedDelay {
    pub median_us: f64,
    pub p99_us: f64,
    packets: usize,
}

impl AddedDelay {
    fn new(delays: &Delays, direct: &Delays) -> Self {
        let mut sorted = delays.microseconds.clone();
        sorted.sort_by(f64::total_cmp);
        let hosts = median(direct.microseconds.clone());
        let percentile = |percent: usize| {
            sorted
                .get(sorted.len() * percent / 100)
                .map_or(f64::NAN, |delay| rounded(delay - hosts))
        };
        Self { median_us: percentile(50), p99_us: percentile(99), packets: sorted.len() }
    }
}

/// One network with one mix.
#[derive(Serialize)]
pub struct Figures {
    /// One core's time for a delivered packet, with the hosts' work and without.
    pub ns_per_packet: Spread,
    pub path_ns_per_packet: Spread,
    /// The part of the first that the daemons used.
    pub daemon_ns_per_packet: f64,
    /// The first again, by CPU clocks.
    pub cpu_ns_per_packet: Spread,
    pub mpps: f64,
    pub two_cores_mpps: Option<f64>,
    pub idle_delay: AddedDelay,
    pub loaded_delay: AddedDelay,
    /// Of all turns on one core.
    link_octets: u64,
    delivered: u64,
    /// Of all turns and streams.
    pub lost: u64,
}

impl Figures {
    pub fn new(samples: &Samples, direct: &Samples) -> Self {
        let rounds = || samples.rounds.iter();
        let one_core = || rounds().flat_map(|round| &round.one_core);
        let two_cores = || rounds().flat_map(|round| &round.two_cores);
        let ns_per_packet = Spread::of(rounds().map(Round::ns));
        let path = rounds().zip(&direct.rounds).map(|(round, direct)| round.ns() - direct.ns());
        let lost_in_turns: u64 = one_core().chain(two_cores()).map(|turn| turn.lost).sum();
        Self {
            ns_per_packet,
            path_ns_per_packet: Spread::of(path),
            daemon_ns_per_packet: Spread::of(rounds().map(Round::daemon_ns)).median,
            cpu_ns_per_packet: Spread::of(rounds().map(Round::cpu_ns)),
            mpps: rounded(1e3 / ns_per_packet.median),
            two_cores_mpps: samples
                .has_two_cores()
                .then(|| Spread::of(rounds().map(|round| 1e3 / round.two_cores_ns())).median),
            idle_delay: AddedDelay::new(&samples.idle, &direct.idle),
            loaded_delay: AddedDelay::new(&samples.loaded, &direct.loaded),
            link_octets: one_core().map(|turn| turn.link_octets).sum(),
            delivered: one_core().map(|turn| turn.delivered).sum(),
            lost: lost_in_turns + samples.idle.lost + samples.loaded.lost,
        }
    }
}

impl Samples {
    pub fn has_two_cores(&self) -> bool {
        self.rounds.iter().any(|round| !round.two_cores.is_empty())
    }
}
