//! `bench path`: what a user gets from host to host, through two gateways and three satellites.

mod delay;
mod figures;
mod load;
mod mix;
mod network;
mod nodes;
mod report;

use std::{collections::BTreeMap, time::Duration};

use clap::{Args, ValueEnum};
use orbway_node::{Error, Result};

use self::{
    delay::{Delays, IDLE_GAP, LOADED_GAP},
    load::{Turn, saturate},
    mix::Mix,
    network::{Network, Subject},
    nodes::Settings,
    report::Report,
};
use super::{tasks::Tasks, usable_cpus};
use crate::{context::Context, output::note};

/// How long one network has the core before the next: a machine's speed drifts by the second.
const TURN: Duration = Duration::from_millis(20);
/// Long enough for gateways to agree on packing, and for the kernel's page pools to fill.
const WARM_UP: Duration = Duration::from_millis(200);

#[derive(Args)]
pub struct Options {
    /// How often to measure everything; the median counts
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..=25))]
    rounds: u8,
    /// How long to send for each measurement
    #[arg(long, value_name = "MS", default_value_t = 300, value_parser = clap::value_parser!(u64).range(1..=60_000))]
    duration: u64,
    /// Measure only these
    #[arg(long, value_delimiter = ',', value_name = "MIX")]
    only: Vec<Mix>,
    #[command(flatten)]
    settings: Settings,
}

/// One network's turns in one round.
#[derive(Default)]
struct Round {
    one_core: Vec<Turn>,
    /// Empty on a machine with one core.
    two_cores: Vec<Turn>,
}

/// All that was measured of one network with one mix.
#[derive(Default)]
struct Samples {
    rounds: Vec<Round>,
    idle: Delays,
    loaded: Delays,
}

struct Bench {
    networks: BTreeMap<Subject, Network>,
    cpus: Vec<usize>,
    receivers: Tasks,
    daemons: Tasks,
    duration: Duration,
}

impl Bench {
    fn build(options: &Options) -> Result<Self> {
        let mut cpus = usable_cpus()?;
        cpus.truncate(2);
        let mut networks = BTreeMap::new();
        for subject in [Subject::Direct, Subject::Kernel, Subject::Orbway] {
            networks.insert(subject, Network::build(subject, options.settings, &cpus)?);
        }
        Ok(Self {
            receivers: Tasks::receiving(cpus[0])?,
            daemons: networks[&Subject::Orbway].daemons(),
            duration: Duration::from_millis(options.duration),
            networks,
            cpus,
        })
    }

    /// Gives `network` the first `cores`. Orbway's daemons share those in its turns, so that their
    /// work counts, and keep off the first in the others' turns, so that it counts only there.
    fn turn(&self, network: &Network, mix: Mix, cores: usize, duration: Duration) -> Result<Turn> {
        self.daemons.confine(match network.subject {
            Subject::Orbway => &self.cpus[..cores],
            _ => &self.cpus[self.cpus.len() - 1..],
        })?;
        saturate(network, mix, cores, duration, &self.receivers)
    }

    fn warm_up(&self, mix: Mix) -> Result<()> {
        for (subject, network) in &self.networks {
            if self.turn(network, mix, self.cpus.len(), WARM_UP)?.delivered == 0 {
                return Err(Error::failed(format!("no packet came through the {subject} path")));
            }
        }
        Ok(())
    }

    fn round(&self, mix: Mix, samples: &mut BTreeMap<Subject, Samples>) -> Result<()> {
        let turns = self.duration.div_duration_f64(TURN).ceil() as u32;
        let mut rounds = BTreeMap::<Subject, Round>::new();
        for _ in 0..turns {
            for (&subject, network) in &self.networks {
                let turn = self.turn(network, mix, 1, TURN)?;
                rounds.entry(subject).or_default().one_core.push(turn);
            }
            if self.cpus.len() == 2 {
                for (&subject, network) in &self.networks {
                    let turn = self.turn(network, mix, 2, TURN)?;
                    rounds.entry(subject).or_default().two_cores.push(turn);
                }
            }
        }
        // The sender now watches the clock on the first core, and leaves the daemons no time there.
        self.daemons.confine(&self.cpus[self.cpus.len() - 1..])?;
        for (subject, round) in rounds {
            let network = &self.networks[&subject];
            let samples = samples.entry(subject).or_default();
            samples.rounds.push(round);
            samples.idle.measure(network, mix, IDLE_GAP, self.duration / 2)?;
            samples.loaded.measure(network, mix, LOADED_GAP, self.duration / 4)?;
        }
        Ok(())
    }
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let mixes = if options.only.is_empty() { Mix::value_variants() } else { &options.only };
    let bench = Bench::build(options)?;
    for &mix in mixes {
        bench.warm_up(mix)?;
    }
    let mut samples = BTreeMap::<Mix, BTreeMap<Subject, Samples>>::new();
    for round in 1..=options.rounds {
        note(format_args!("round {round} of {}", options.rounds));
        for &mix in mixes {
            bench.round(mix, samples.entry(mix).or_default())?;
        }
    }
    let report = Report::new(&samples, options.settings)?;
    for warning in &report.notes {
        note(warning);
    }
    context.print(&report, || report.describe())
}
