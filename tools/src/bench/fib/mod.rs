//! `bench fib`: what a route lookup and a load of the whole table cost.

mod cache;
mod lookups;
mod routers;
pub mod table;

use std::path::PathBuf;

use clap::Args;
use fastrand::Rng;
use orbway_dataplane::baseline::Lookups;
use orbway_kernel::Context as _;
use orbway_node::Result;
use orbway_wire::ip::Family;
use serde::Serialize;

use self::{
    lookups::{ADDRESSES, LookupFigures, Trial},
    routers::{Gateway, KernelRouter},
    table::Table,
};
use super::{Machine, Ratios, median, pin_to, ratio_table, rounded, usable_cpus};
use crate::{
    context::Context,
    output::{note, table},
};

#[derive(Args)]
pub struct Options {
    /// Route files. An IP version that they have no routes of gets a generated table
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// How often to measure each lookup; the median counts
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..=99))]
    rounds: u8,
}

#[derive(Serialize)]
struct LoadFigures {
    routes: usize,
    seconds: f64,
    ns_per_route: f64,
}

impl LoadFigures {
    fn new(routes: usize, seconds: f64) -> Self {
        let ns_per_route = rounded(seconds * 1e9 / routes as f64);
        Self { routes, seconds: rounded(seconds), ns_per_route }
    }
}

#[derive(Serialize)]
struct Report {
    ratios: Ratios,
    ipv4: LookupFigures,
    ipv6: LookupFigures,
    /// A tenth of the IPv4 table, three tenths, and all.
    load: [LoadFigures; 3],
    ip_batch: LoadFigures,
    /// All of a gateway's maps, with both tables and with ten routes.
    maps_mib: f64,
    ten_routes_mib: f64,
    machine: Machine,
}

struct Bench {
    gateway: Gateway,
    kernel: KernelRouter,
    /// Where the routes are written for each load.
    file: PathBuf,
}

impl Bench {
    fn time_load(&self, table: &Table, tenths: usize) -> Result<LoadFigures> {
        let routes = table.part(tenths);
        let once = |_| {
            self.gateway.clear()?;
            Ok(self.gateway.load(&routes, &self.file)?.as_secs_f64())
        };
        Ok(LoadFigures::new(routes.len(), median((0..3).map(once).collect::<Result<_>>()?)))
    }

    fn mebibytes(&self) -> Result<f64> {
        Ok(rounded(self.gateway.map_memory()? as f64 / f64::from(1 << 20)))
    }
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let mut random = Rng::with_seed(1);
    let [v4, v6] = table::read(&options.files, &mut random)?;
    let folder = tempfile::tempdir().to("make a temporary folder")?;
    let bench = Bench {
        gateway: Gateway::start(folder.path())?,
        kernel: KernelRouter::new()?,
        file: folder.path().join("routes"),
    };
    let Bench { gateway, kernel, file } = &bench;

    note(format_args!("loading {} IPv4 and {} IPv6 routes", v4.routes.len(), v6.routes.len()));
    let ten: Vec<_> = v4.routes.iter().take(5).chain(v6.routes.iter().take(5)).copied().collect();
    gateway.load(&ten, file)?;
    let ten_routes_mib = bench.mebibytes()?;
    let load = [bench.time_load(&v4, 1)?, bench.time_load(&v4, 3)?, bench.time_load(&v4, 10)?];
    gateway.load(&v6.routes, file)?;
    let maps_mib = bench.mebibytes()?;

    note("loading them with `ip -batch`, and into the LPM trie");
    let ip_batch = LoadFigures::new(v4.routes.len(), kernel.load(&v4.routes, file)?.as_secs_f64());
    kernel.load(&v6.routes, file)?;
    let most = v4.routes.len().max(v6.routes.len());
    let mut lookups = Lookups::new(&gateway.interface()?, most, ADDRESSES)?;
    v4.routes.iter().chain(&v6.routes).try_for_each(|&(prefix, to)| lookups.insert(prefix, to))?;

    note("looking up");
    // Caches are warm or cold for one CPU.
    pin_to(usable_cpus()?[0])?;
    let mut measure = |family, table| {
        Trial { lookups: &mut lookups, kernel, family, table }.measure(options.rounds, &mut random)
    };
    let ipv4 = measure(Family::V4, &v4)?;
    let ipv6 = measure(Family::V6, &v6)?;
    let ratios = [
        ("ipv4_vs_lpm_trie", ipv4.warm.lpm_trie_ns / ipv4.warm.orbway_ns),
        ("ipv6_vs_lpm_trie", ipv6.warm.lpm_trie_ns / ipv6.warm.orbway_ns),
        ("ipv4_vs_kernel_fib", ipv4.warm.kernel_fib_ns / ipv4.warm.orbway_ns),
        ("ipv6_vs_kernel_fib", ipv6.warm.kernel_fib_ns / ipv6.warm.orbway_ns),
        ("ipv4_cold_vs_lpm_trie", ipv4.cold.lpm_trie_ns / ipv4.cold.orbway_ns),
        ("ipv6_cold_vs_lpm_trie", ipv6.cold.lpm_trie_ns / ipv6.cold.orbway_ns),
        ("ipv4_cold_vs_kernel_fib", ipv4.cold.kernel_fib_ns / ipv4.cold.orbway_ns),
        ("ipv6_cold_vs_kernel_fib", ipv6.cold.kernel_fib_ns / ipv6.cold.orbway_ns),
        ("load_vs_ip_batch", ip_batch.ns_per_route / load[2].ns_per_route),
        ("load_whole_vs_tenth", load[0].ns_per_route / load[2].ns_per_route),
    ];
    let ratios = ratios.into_iter().map(|(name, ratio)| (name, rounded(ratio))).collect();
    let machine = Machine::this()?;
    let report = Report { ratios, ipv4, ipv6, load, ip_batch, maps_mib, ten_routes_mib, machine };
    context.print(&report, || describe(&report))
}

fn describe(report: &Report) -> String {
    let mut lookups = Vec::new();
    for (name, figures) in [("IPv4", &report.ipv4), ("IPv6", &report.ipv6)] {
        let name = format!("{name}{}", if figures.generated { ", generated" } else { "" });
        for (caches, times) in [("warm", &figures.warm), ("cold", &figures.cold)] {
            let [orbway, lpm_trie, kernel] =
                [times.orbway_ns, times.lpm_trie_ns, times.kernel_fib_ns]
                    .map(|ns| format!("{ns:.0}"));
            let prefixes = figures.prefixes.to_string();
            lookups.push([name.clone(), prefixes, caches.into(), orbway, lpm_trie, kernel]);
        }
    }
    let loads = report.load.iter().map(|load| ("route load", load));
    let loads = loads.chain([("ip -batch", &report.ip_batch)]).map(|(name, load)| {
        let LoadFigures { routes, seconds, ns_per_route } = load;
        [name.into(), routes.to_string(), format!("{seconds:.2}"), format!("{ns_per_route:.0}")]
    });
    let Report { maps_mib, ten_routes_mib, .. } = report;
    [
        table(["TABLE", ">PREFIXES", "CACHES", ">ORBWAY NS", ">LPM TRIE NS", ">KERNEL NS"], lookups),
        table(["LOAD", ">ROUTES", ">SECONDS", ">NS A ROUTE"], loads),
        format!("All maps: {maps_mib:.1} MiB with both tables, {ten_routes_mib:.2} MiB with ten routes\n"),
        ratio_table(&report.ratios),
    ]
    .join("\n")
}
