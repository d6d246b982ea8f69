//! `top`.

use std::{
    collections::BTreeMap,
    io::{self, IsTerminal, Write},
    thread,
    time::{Duration, Instant},
};

use clap::{Args, value_parser};
use orbway_node::{Result, control::Counters, control::PortState};
use orbway_wire::counters::Traffic;
use serde::Serialize;
use serde_json::json;

use crate::{context::Context, output::table};

#[derive(Args)]
pub struct Options {
    /// The time between screens
    #[arg(long, value_name = "MS", default_value_t = 1000, value_parser = value_parser!(u64).range(100..=3_600_000))]
    interval_ms: u64,
    /// Stop after so many [default: 1 with --json, else never]
    #[arg(long, short, value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// The most lines
    #[arg(long, default_value_t = 20)]
    lines: usize,
}

#[derive(Serialize)]
struct Rate {
    what: String,
    packets_per_s: f64,
    mbps: f64,
}

/// All that a node counts, by name.
fn flows(counters: &Counters) -> BTreeMap<String, Traffic> {
    let ports = counters.ports.iter().flat_map(|each| {
        let name = |way| format!("port {} ({}) {way}", each.port, each.interface);
        [(name("in"), each.received), (name("out"), each.sent)]
    });
    let drops = counters
        .drops
        .iter()
        .map(|(reason, &packets)| (format!("dropped: {reason}"), Traffic { packets, bytes: 0 }));
    let paths = crate::show::paths(counters).into_iter().map(|row| (row.name, row.traffic));
    ports.chain(drops).chain(paths).collect()
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let client = context.client()?;
    let name = client.status()?.name;
    let mut before = (flows(&client.counters()?), Instant::now());
    for _ in 0..options.count.unwrap_or(if context.json { 1 } else { u64::MAX }) {
        thread::sleep(Duration::from_millis(options.interval_ms));
        let now = (flows(&client.counters()?), Instant::now());
        let seconds = (now.1 - before.1).as_secs_f64();
        let rate = |(what, traffic): (&String, &Traffic)| {
            let old = before.0.get(what).copied().unwrap_or_default();
            let [packets, bytes] = [(traffic.packets, old.packets), (traffic.bytes, old.bytes)]
                .map(|(new, old)| new.saturating_sub(old) as f64 / seconds);
            Rate { what: what.clone(), packets_per_s: packets, mbps: bytes / 125_000.0 }
        };
        let mut rates: Vec<Rate> = now.0.iter().map(rate).collect();
        rates.sort_by(|a, b| b.packets_per_s.total_cmp(&a.packets_per_s));
        rates.truncate(options.lines);
        before = now;

        let ports = client.ports()?;
        let down: Vec<_> = ports
            .iter()
            .filter(|each| each.state() == PortState::Down)
            .map(|each| each.port)
            .collect();
        let screen = if context.json {
            json!({ "node": name, "ports_down": down, "rates": rates }).to_string()
        } else {
            let rows = rates.iter().map(|each| {
                [
                    each.what.clone(),
                    format!("{:.0}", each.packets_per_s),
                    format!("{:.2}", each.mbps),
                ]
            });
            let clear = if io::stdout().is_terminal() { "\x1B[H\x1B[2J" } else { "" };
            format!(
                "{clear}{name}: {} ports, {} down\n\n{}",
                ports.len(),
                down.len(),
                table(["WHAT", ">PACKETS/S", ">MBIT/S"], rows)
            )
        };
        if writeln!(io::stdout(), "{screen}").is_err() {
            break;
        }
    }
    Ok(())
}
