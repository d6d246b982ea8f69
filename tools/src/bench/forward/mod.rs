//! `bench forward`: what one hop costs, for each way of forwarding.

mod chain;
mod subject;
mod testpmd;

use std::{
    collections::BTreeMap,
    thread,
    time::{Duration, Instant},
};

use clap::{Args, ValueEnum};
use orbway_node::{Error, Result};
use serde::Serialize;

use self::{
    chain::{Chain, Tally},
    subject::Subject,
    testpmd::Testpmd,
};
use super::{Machine, Ratios, median, pin_to, ratio_table, rounded, usable_cpus};
use crate::{
    context::Context,
    output::{cell, note, table},
};

#[derive(Args)]
pub struct Options {
    /// How often to build and measure everything; the median counts
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=25))]
    rounds: u8,
    /// How long to send for each measurement
    #[arg(long, value_name = "MS", default_value_t = 500, value_parser = clap::value_parser!(u64).range(1..=60_000))]
    duration: u64,
    /// Measure only these
    #[arg(long, value_delimiter = ',', value_name = "SUBJECT")]
    only: Vec<Subject>,
}

#[derive(Serialize)]
struct Figures {
    frame_octets: usize,
    ns_per_hop: f64,
    mpps: f64,
    /// The sum of two cores that drive one chain at once.
    two_cores_mpps: Option<f64>,
    /// Each round's time as measured, and the bare redirect's at the same moments.
    rounds_ns: Vec<[f64; 2]>,
    delivered: u64,
    lost: u64,
}

#[derive(Serialize)]
struct Report {
    ratios: Ratios,
    subjects: BTreeMap<Subject, Figures>,
    /// The subjects that cannot be measured here, and why.
    skipped: BTreeMap<Subject, String>,
    machine: Machine,
}

/// A way of forwarding that is set up to be timed.
trait Hop: Sync {
    /// The nanoseconds of CPU that a hop takes now. The calling thread must be on the CPU of `core`.
    fn sample(&self, core: usize, tally: &mut Tally) -> Result<f64>;
}

/// One core's times for a hop, of a subject and of the reference beside it.
#[derive(Clone, Copy)]
struct Timing {
    subject_ns: f64,
    reference_ns: f64,
    tally: Tally,
}

/// One subject in one round.
struct Round {
    alone: Timing,
    /// Empty on a machine with one core, and for testpmd, which needs the second itself.
    together: Vec<Timing>,
}

/// Takes turns between a subject and the reference, burst by burst, on each of `cpus` at once.
fn time(
    hop: &impl Hop,
    reference: &Chain,
    cpus: &[usize],
    duration: Duration,
) -> Result<Vec<Timing>> {
    let drive = |core: usize| {
        pin_to(cpus[core])?;
        let mut subject = Vec::new();
        let mut beside = Vec::new();
        let mut tally = Tally::default();
        let end = Instant::now() + duration;
        while subject.is_empty() || Instant::now() < end {
            subject.push(hop.sample(core, &mut tally)?);
            beside.push(reference.sample(core, &mut Tally::default())?);
        }
        Ok(Timing { subject_ns: median(subject), reference_ns: median(beside), tally })
    };
    thread::scope(|scope| {
        let threads: Vec<_> =
            (0..cpus.len()).map(|core| scope.spawn(move || drive(core))).collect();
        threads
            .into_iter()
            .map(|each| each.join().unwrap_or(Err(Error::failed("a sender failed"))))
            .collect()
    })
}

pub fn run(context: &Context, options: Options) -> Result<()> {
    let subjects = if options.only.is_empty() { Subject::value_variants() } else { &options.only };
    let mut cpus = usable_cpus()?;
    cpus.truncate(2);
    let duration = Duration::from_millis(options.duration);
    // A machine's speed drifts by the second, and not all chains fit the kernel at once. So one
    // chain of bare redirects stays, and is the yardstick of every measurement.
    let reference = Chain::build(Subject::Redirect, &cpus)?;
    let mut rounds = BTreeMap::<Subject, Vec<Round>>::new();
    let mut skipped = BTreeMap::new();
    for round in 1..=options.rounds {
        for &subject in subjects {
            if skipped.contains_key(&subject) {
                continue;
            }
            let mut together = Vec::new();
            let alone = if subject == Subject::Testpmd {
                match Testpmd::start(&cpus) {
                    Ok(testpmd) => time(&testpmd, &reference, &cpus[..1], duration)?[0],
                    Err(error) => {
                        note(format_args!("skipping {subject}: {error}"));
                        skipped.insert(subject, error.to_string());
                        continue;
                    }
                }
            } else {
                let chain = Chain::build(subject, &cpus)?;
                let alone = time(&chain, &reference, &cpus[..1], duration)?[0];
                if cpus.len() == 2 {
                    together = time(&chain, &reference, &cpus, duration)?;
                }
                alone
            };
            let Timing { subject_ns, reference_ns, .. } = alone;
            note(format_args!(
                "round {round}: {subject} {subject_ns:.0} ns, beside a redirect of {reference_ns:.0} ns"
            ));
            rounds.entry(subject).or_default().push(Round { alone, together });
        }
    }
    let yardstick =
        median(rounds.values().flatten().map(|round| round.alone.reference_ns).collect());
    let subjects = rounds
        .iter()
        .map(|(&subject, rounds)| (subject, figures(subject, rounds, yardstick)))
        .collect();
    let report = Report { ratios: ratios(&subjects), subjects, skipped, machine: Machine::this()? };
    context.print(&report, || describe(&report))
}

/// `yardstick` is the reference's usual time, to which each round's is scaled.
fn figures(subject: Subject, rounds: &[Round], yardstick: f64) -> Figures {
    let alone = || rounds.iter().map(|round| round.alone);
    let ns_per_hop =
        yardstick * median(alone().map(|each| each.subject_ns / each.reference_ns).collect());
    let sum = |round: &Round| {
        round.together.iter().map(|core| 1e3 / core.subject_ns).reduce(|a, b| a + b)
    };
    let two_cores: Option<Vec<f64>> = rounds.iter().map(sum).collect();
    let tallies = || {
        alone().chain(rounds.iter().flat_map(|round| round.together.clone())).map(|each| each.tally)
    };
    Figures {
        frame_octets: subject.frame().len(),
        ns_per_hop: rounded(ns_per_hop),
        mpps: rounded(1e3 / ns_per_hop),
        two_cores_mpps: two_cores.map(median).map(rounded),
        rounds_ns: alone().map(|each| [each.subject_ns, each.reference_ns].map(rounded)).collect(),
        delivered: tallies().map(|tally| tally.delivered).sum(),
        lost: tallies().map(|tally| tally.lost).sum(),
    }
}

fn ratios(subjects: &BTreeMap<Subject, Figures>) -> Ratios {
    let ratio = |(name, ours, theirs)| {
        Some((name, rounded(subjects.get(&theirs)?.ns_per_hop / subjects.get(&ours)?.ns_per_hop)))
    };
    let pairs = [
        ("label_vs_kernel", Subject::Label, Subject::Kernel),
        ("datagram_vs_kernel", Subject::Datagram, Subject::Kernel),
        ("label_vs_redirect", Subject::Label, Subject::Redirect),
        ("label_vs_fib_router", Subject::Label, Subject::FibRouter),
        ("label_vs_testpmd", Subject::Label, Subject::Testpmd),
        ("featured_vs_redirect", Subject::Featured, Subject::Redirect),
        ("fixed_vs_short", Subject::LabelFixed, Subject::Label),
        ("fecf_vs_plain", Subject::LabelFecf, Subject::LabelFixed),
    ];
    pairs.into_iter().filter_map(ratio).collect()
}

fn describe(report: &Report) -> String {
    let row = |(subject, figures): (&Subject, &Figures)| {
        [
            subject.to_string(),
            figures.frame_octets.to_string(),
            format!("{:.1}", figures.ns_per_hop),
            format!("{:.2}", figures.mpps),
            cell(figures.two_cores_mpps.map(|rate| format!("{rate:.2}"))),
            figures.lost.to_string(),
        ]
    };
    let headings = ["SUBJECT", ">OCTETS IN", ">NS A HOP", ">MPPS", ">MPPS, 2 CORES", ">LOST"];
    table(headings, report.subjects.iter().map(row)) + "\n" + &ratio_table(&report.ratios)
}
