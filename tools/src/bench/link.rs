//! `bench link`: one TCP flow across `line`, in frames that hold a packet and in frames that it spans.

use std::collections::BTreeMap;

use clap::Args;
use orbway_lab::Overrides;
use orbway_node::Result;
use serde::Serialize;

use super::{
    Machine, Ratios, ratio_table, rounded,
    trial::{Trial, built_in},
};
use crate::{
    context::Context,
    output::{note, table},
};

#[derive(Args)]
pub struct Options {
    /// The length of the packed frames
    #[arg(long, value_name = "OCTETS", default_value_t = 1115)]
    frame_length: u16,
    /// How long each flow lasts
    #[arg(long, value_name = "SECONDS", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=600))]
    duration: u32,
}

#[derive(Serialize)]
struct Report {
    ratios: Ratios,
    tcp_mbps: BTreeMap<&'static str, f64>,
    machine: Machine,
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let mut tcp_mbps = BTreeMap::new();
    let packed = Some(options.frame_length);
    for (name, frame_length, fecf) in [
        ("packed", packed, false),
        ("packed_fecf", packed, true),
        ("xdp", None, false),
        ("xdp_fecf", None, true),
    ] {
        note(format_args!("measuring {name}"));
        let trial =
            Trial::up(built_in("line"), Overrides { frame_length, fecf, ..Overrides::default() })?;
        tcp_mbps.insert(
            name,
            trial.tcp(["host-a", "host-b"], options.duration / 4, options.duration)?.round(),
        );
    }
    let ratios = [
        ("packed_vs_xdp", "packed"),
        ("packed_fecf_vs_xdp", "packed_fecf"),
        ("xdp_fecf_vs_xdp", "xdp_fecf"),
    ];
    let ratios =
        ratios.map(|(ratio, name)| (ratio, rounded(tcp_mbps[name] / tcp_mbps["xdp"]))).into();
    let report = Report { ratios, tcp_mbps, machine: Machine::this()? };
    context.print(&report, || {
        let rows = report.tcp_mbps.iter().map(|(name, rate)| [(*name).into(), rate.to_string()]);
        table(["FRAMES", ">TCP MBIT/S"], rows) + "\n" + &ratio_table(&report.ratios)
    })
}
