//! What `bench path` prints.

use std::collections::BTreeMap;

use orbway_node::Result;
use serde::Serialize;

use super::{
    Round, Samples,
    figures::{AddedDelay, Figures, Spread},
    mix::Mix,
    network::Subject,
    nodes::Settings,
};
use crate::{
    bench::Machine,
    output::{cell, table},
};

/// With less of the core than this, a network was kept waiting.
const MIN_CORE_SHARE: f64 = 0.9;

#[derive(Serialize)]
pub struct Report {
    /// The median of each of `ranges`.
    ratios: BTreeMap<String, f64>,
    ranges: BTreeMap<String, Spread>,
    mixes: BTreeMap<Mix, BTreeMap<Subject, Figures>>,
    settings: Settings,
    pub notes: Vec<String>,
    machine: Machine,
}

/// The ratios of one mix. Each is worked out within a round, whose turns lie side by side in time.
fn ratios(mix: Mix, samples: &BTreeMap<Subject, Samples>) -> Vec<(&'static str, Spread)> {
    let orbway = &samples[&Subject::Orbway];
    let kernel = &samples[&Subject::Kernel].rounds;
    let direct = &samples[&Subject::Direct].rounds;
    let rounds = || orbway.rounds.iter();
    let path_alone = |ns: fn(&Round) -> f64| {
        Spread::of(rounds().zip(kernel).zip(direct).map(|((orbway, kernel), direct)| {
            (ns(kernel) - ns(direct)) / (ns(orbway) - ns(direct))
        }))
    };
    let with_hosts = rounds().zip(kernel).map(|(orbway, kernel)| kernel.ns() / orbway.ns());
    let mut ratios = vec![
        ("vs_kernel", path_alone(Round::ns)),
        ("vs_kernel_by_cpu_clocks", path_alone(Round::cpu_ns)),
        ("vs_kernel_with_hosts", Spread::of(with_hosts)),
        ("link_use", Spread::of(rounds().map(|round| round.link_use(mix)))),
    ];
    if orbway.has_two_cores() {
        let gains = rounds().map(|round| round.ns() / round.two_cores_ns());
        ratios.push(("second_core_gain", Spread::of(gains)));
    }
    ratios
}

impl Report {
    pub fn new(
        samples: &BTreeMap<Mix, BTreeMap<Subject, Samples>>,
        settings: Settings,
    ) -> Result<Self> {
        let mut ranges = BTreeMap::new();
        let mut notes = Vec::new();
        let mut mixes = BTreeMap::<Mix, BTreeMap<Subject, Figures>>::new();
        for (&mix, subjects) in samples {
            for (name, spread) in ratios(mix, subjects) {
                ranges.insert(format!("{mix}_{name}"), spread);
            }
            for (&subject, samples) in subjects {
                let figures = Figures::new(samples, &subjects[&Subject::Direct]);
                let share = figures.cpu_ns_per_packet.median / figures.ns_per_packet.median;
                if share < MIN_CORE_SHARE {
                    notes.push(format!(
                        "{mix}: the {subject} path used {:.0} % of its core, which was otherwise \
                         idle or ran other programs",
                        share * 100.0
                    ));
                }
                mixes.entry(mix).or_default().insert(subject, figures);
            }
        }
        let ratios = ranges.iter().map(|(name, spread)| (name.clone(), spread.median)).collect();
        Ok(Self { ratios, ranges, mixes, settings, notes, machine: Machine::this()? })
    }

    pub fn describe(&self) -> String {
        let mut speeds = Vec::new();
        let mut delays = Vec::new();
        for (mix, subjects) in &self.mixes {
            for (subject, figures) in subjects {
                speeds.push([
                    mix.to_string(),
                    subject.to_string(),
                    format!("{:.0}", figures.ns_per_packet.median),
                    format!("{:.0}", figures.path_ns_per_packet.median),
                    format!("{:.0}", figures.daemon_ns_per_packet),
                    format!("{:.2}", figures.mpps),
                    cell(figures.two_cores_mpps.map(|rate| format!("{rate:.2}"))),
                    figures.lost.to_string(),
                ]);
                if *subject != Subject::Direct {
                    let both =
                        |delay: &AddedDelay| format!("{:.0}, {:.0}", delay.median_us, delay.p99_us);
                    let idle = both(&figures.idle_delay);
                    let loaded = both(&figures.loaded_delay);
                    delays.push([mix.to_string(), subject.to_string(), idle, loaded]);
                }
            }
        }
        let ratios = self.ranges.iter().map(|(name, Spread { median, min, max })| {
            [name.clone(), format!("{median:.2}"), format!("{min:.2} to {max:.2}")]
        });
        let speed_headings = [
            "MIX",
            "PATH",
            ">NS A PACKET",
            ">LESS HOSTS",
            ">DAEMONS",
            ">MPPS",
            ">MPPS, 2 CORES",
            ">LOST",
        ];
        [
            table(speed_headings, speeds),
            table(["MIX", "PATH", ">ADDED µS, IDLE: MEDIAN, P99", ">LOADED: MEDIAN, P99"], delays),
            table(["RATIO", ">MEDIAN", ">RANGE"], ratios),
        ]
        .join("\n")
    }
}
