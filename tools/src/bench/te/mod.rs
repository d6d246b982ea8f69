//! `bench te`: what a cut costs a protected path, what a link plan saves, and how fast paths are set up.

mod flooding;
mod paths;

use clap::{Args, value_parser};
use orbway_node::Result;
use serde::Serialize;

use super::{Machine, Ratios, ratio_table, rounded};
use crate::{
    context::Context,
    output::{note, table},
};

#[derive(Args)]
pub struct Options {
    /// How often each kind of path is cut
    #[arg(long, value_name = "COUNT", default_value_t = 10, value_parser = value_parser!(u32).range(1..=1000))]
    cuts: u32,
    /// The time between continuity checks
    #[arg(long, value_name = "MS", default_value_t = 10, value_parser = value_parser!(u16).range(1..=1000))]
    oam_interval_ms: u16,
    /// How many paths are set up
    #[arg(long, value_name = "COUNT", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=4000))]
    paths: u32,
    /// The constellation whose flooding is counted
    #[arg(long, default_value = "polar-288")]
    scenario: String,
    /// For so many of its seconds [default: one orbit]
    #[arg(long, value_name = "SECONDS", value_parser = value_parser!(u32).range(1..=86_400))]
    duration: Option<u32>,
}

#[derive(Serialize)]
struct Report {
    ratios: Ratios,
    cuts: Vec<paths::Cuts>,
    setup: paths::Setup,
    flooding: flooding::Flooding,
    machine: Machine,
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    note("cutting paths");
    let cuts = paths::cuts(options.cuts, options.oam_interval_ms)?;
    note(format_args!("setting up {} paths", options.paths));
    let setup = paths::setup(options.paths)?;
    note("simulating the constellation with a plan and without");
    let flooding = flooding::measure(&options.scenario, options.duration)?;
    let [planned, unplanned] =
        [&flooding.planned, &flooding.unplanned].map(|each| each.octets() as f64);
    let ratios =
        Ratios::from([("flooding_removed_by_plan", rounded(1.0 - planned / unplanned.max(1.0)))]);
    let report = Report { ratios, cuts, setup, flooding, machine: Machine::this()? };
    context.print(&report, || describe(&report))
}

fn describe(Report { ratios, cuts, setup, flooding, .. }: &Report) -> String {
    let cuts = cuts.iter().map(|each| {
        let [median, worst] =
            [each.median_outage_ms, each.worst_outage_ms].map(|ms| format!("{ms:.1}"));
        [
            each.protection.into(),
            each.sent.to_string(),
            each.lost.to_string(),
            each.duplicated.to_string(),
            median,
            worst,
        ]
    });
    let floods = [
        ("none", &flooding.unplanned),
        ("renewed", &flooding.planned),
        ("the first, once", &flooding.first_plan),
    ]
    .map(|(plan, each)| {
        [
            plan.into(),
            each.lsa_octets.to_string(),
            each.plan_octets.to_string(),
            each.exchange_octets.to_string(),
        ]
    });
    [
        table(["PROTECTION", ">SENT", ">LOST", ">TWICE", ">MEDIAN OUTAGE MS", ">WORST"], cuts),
        format!(
            "{} paths: {} set up and {} released a second\n",
            setup.paths, setup.added_per_s, setup.deleted_per_s
        ),
        format!(
            "{} satellites, {} link changes in {} s:",
            flooding.satellites, flooding.changes, flooding.seconds
        ),
        table(["PLAN", ">FLOODED LSA OCTETS", ">PLAN OCTETS", ">EXCHANGE OCTETS"], floods),
        ratio_table(ratios),
    ]
    .join("\n")
}
