//! `bench fib`: what a route lookup and a load of the whole table cost.

mod routers;
pub mod table;

use std::{collections::BTreeMap, path::PathBuf};

use clap::Args;
use fastrand::Rng;
use orbway_dataplane::baseline::{Lookups, Method};
use orbway_kernel::Context as _;
use orbway_node::{Error, Result};
use orbway_wire::ip::Family;
use serde::Serialize;

use self::{
    routers::{Gateway, KernelRouter},
    table::Table,
};
use super::{Machine, Ratios, median, ratio_table, rounded};
use crate::{
    context::Context,
    output::{note, table},
};

/// How many addresses each method looks up in a round.
const ADDRESSES: usize = 300_000;

#[derive(Args)]
pub struct Options {
    /// Route files. An IP version that they have no routes of gets a generated table
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// How often to measure each lookup; the median counts
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..=99))]
    rounds: u8,
}

/// The time of a lookup by each method, less that of a test run that looks nothing up.
#[derive(Serialize)]
struct LookupFigures {
    prefixes: usize,
    generated: bool,
    orbway_ns: f64,
    lpm_trie_ns: f64,
    kernel_fib_ns: f64,
    empty_run_ns: f64,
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

    fn time_lookups(
        &self,
        lookups: &mut Lookups,
        (family, table): (Family, &Table),
        rounds: u8,
        random: &mut Rng,
    ) -> Result<LookupFigures> {
        let ingress = self.kernel.interface()?.index;
        let mut samples = BTreeMap::<Method, Vec<f64>>::new();
        for _ in 0..rounds {
            let mut draw = || -> Vec<_> { (0..ADDRESSES).map(|_| table.address(random)).collect() };
            let (warm_up, timed, mut sums) = (draw(), draw(), Vec::new());
            for method in [Method::Nothing, Method::Orbway, Method::LpmTrie, Method::KernelFib] {
                let mut run = |addresses: &[_]| {
                    lookups.set_addresses(addresses.iter().copied());
                    self.kernel.namespace.run(|| lookups.run(method, family, ingress))
                };
                // The caches hold the last method's table. A router at work has its own there.
                run(&warm_up)?;
                let (time, sum) = run(&timed)?;
                samples.entry(method).or_default().push(time.as_nanos() as f64 / ADDRESSES as f64);
                sums.push(sum);
            }
            if sums[1..] != [sums[1]; 3] {
                return Err(Error::failed(format!("the methods' answers differ: {sums:?}")));
            }
        }
        let ns = |method| median(samples[&method].clone());
        let net = |method| rounded((ns(method) - ns(Method::Nothing)).max(1.0));
        Ok(LookupFigures {
            prefixes: table.routes.len(),
            generated: table.is_generated,
            orbway_ns: net(Method::Orbway),
            lpm_trie_ns: net(Method::LpmTrie),
            kernel_fib_ns: net(Method::KernelFib),
            empty_run_ns: ns(Method::Nothing),
        })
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
    let mut time = |table| bench.time_lookups(&mut lookups, table, options.rounds, &mut random);
    let (ipv4, ipv6) = (time((Family::V4, &v4))?, time((Family::V6, &v6))?);
    let ratios = [
        ("ipv4_vs_lpm_trie", ipv4.lpm_trie_ns / ipv4.orbway_ns),
        ("ipv6_vs_lpm_trie", ipv6.lpm_trie_ns / ipv6.orbway_ns),
        ("ipv4_vs_kernel_fib", ipv4.kernel_fib_ns / ipv4.orbway_ns),
        ("ipv6_vs_kernel_fib", ipv6.kernel_fib_ns / ipv6.orbway_ns),
        ("load_vs_ip_batch", ip_batch.ns_per_route / load[2].ns_per_route),
        ("load_whole_vs_tenth", load[0].ns_per_route / load[2].ns_per_route),
    ];
    let ratios = ratios.into_iter().map(|(name, ratio)| (name, rounded(ratio))).collect();
    let machine = Machine::this()?;
    let report = Report { ratios, ipv4, ipv6, load, ip_batch, maps_mib, ten_routes_mib, machine };
    context.print(&report, || describe(&report))
}

fn describe(report: &Report) -> String {
    let lookups = [("IPv4", &report.ipv4), ("IPv6", &report.ipv6)].map(|(name, figures)| {
        let [orbway, lpm_trie, kernel] =
            [figures.orbway_ns, figures.lpm_trie_ns, figures.kernel_fib_ns]
                .map(|ns| format!("{ns:.0}"));
        let name = format!("{name}{}", if figures.generated { ", generated" } else { "" });
        [name, figures.prefixes.to_string(), orbway, lpm_trie, kernel]
    });
    let loads = report.load.iter().map(|load| ("route load", load));
    let loads = loads.chain([("ip -batch", &report.ip_batch)]).map(|(name, load)| {
        let LoadFigures { routes, seconds, ns_per_route } = load;
        [name.into(), routes.to_string(), format!("{seconds:.2}"), format!("{ns_per_route:.0}")]
    });
    let Report { maps_mib, ten_routes_mib, .. } = report;
    [
        table(["TABLE", ">PREFIXES", ">ORBWAY NS", ">LPM TRIE NS", ">KERNEL NS"], lookups),
        table(["LOAD", ">ROUTES", ">SECONDS", ">NS A ROUTE"], loads),
        format!("All maps: {maps_mib:.1} MiB with both tables, {ten_routes_mib:.2} MiB with ten routes\n"),
        ratio_table(&report.ratios),
    ]
    .join("\n")
}
