//! `bench lab`: what a large constellation costs, and how true its delays are.

mod bare;
mod machine;

use std::time::{Duration, Instant};

use clap::Args;
use orbway_lab::{Overrides, space::Health};
use orbway_node::{Error, Result};
use orbway_orbit::Seconds;
use serde::Serialize;

use super::{
    Machine, Ratios, median, ratio_table, rounded,
    trial::{Trial, built_in},
};
use crate::{
    context::Context,
    output::{note, table},
};

const PER_PLANE: usize = 22;
const STARLINK_HOSTS: [&str; 2] = ["host-paris", "host-luanda"];
const POLAR_HOSTS: [&str; 2] = ["host-a", "host-b"];

#[derive(Args)]
pub struct Options {
    /// The planes of the largest constellation. With fewer than 72, its gateways get a wider view
    #[arg(long, default_value_t = 72, value_parser = clap::value_parser!(u8).range(12..=144))]
    planes: u8,
    /// How long to watch each thing
    #[arg(long, value_name = "SECONDS", default_value_t = 20, value_parser = clap::value_parser!(u32).range(1..=600))]
    duration: u32,
}

#[derive(Serialize)]
struct Size {
    satellites: usize,
    /// Until the first ping is answered.
    up_s: f64,
    mib_per_satellite: f64,
}

#[derive(Serialize)]
struct RoundTrip {
    ping_ms: f64,
    geometric_ms: f64,
    /// 2 % and 1 ms.
    allowed_error_ms: f64,
    lost: u32,
}

#[derive(Serialize)]
struct Report {
    ratios: Ratios,
    bare_s: f64,
    sizes: Vec<Size>,
    idle_cores: f64,
    starlink: RoundTrip,
    /// While the largest was watched.
    real_time: Health,
    polar: RoundTrip,
    polar_tcp_mbps: f64,
    machine: Machine,
}

/// The medians of real pings, and of the geometry over the same time.
fn round_trip(trial: &Trial, hosts: [&str; 2], seconds: u32) -> Result<RoundTrip> {
    let count = 5 * seconds;
    let start = trial.lab.space().state()?.time;
    let pings = trial.ping(hosts, count)?;
    let mut sky = trial.scenario.sky.clone().ok_or(Error::failed("there is no constellation"))?;
    let geometric = (0..count).filter_map(|ping| {
        let time = Seconds(start.0 + 0.2 * f64::from(ping));
        while sky.now().0 + 1.0 <= time.0 {
            sky.step();
        }
        Some(sky.round_trip(0, 1, time).ok()?.ms())
    });
    let geometric_ms = rounded(median(geometric.collect()));
    let lost = count.saturating_sub(pings.len() as u32);
    Ok(RoundTrip {
        ping_ms: median(pings),
        geometric_ms,
        allowed_error_ms: rounded(0.02 * geometric_ms + 1.0),
        lost,
    })
}

fn starlink(planes: usize, timeout: u32) -> Result<(Trial, Size)> {
    let mut text = built_in("starlink-1584").replace("planes = 72", &format!("planes = {planes}"));
    if planes < 72 {
        text = text.replace("coverage_km = 940.7", "min_elevation_deg = 0");
    }
    note(format_args!("bringing up {planes} planes"));
    machine::settle(timeout)?;
    let memory = machine::available_mib()?;
    let start = Instant::now();
    let trial = Trial::up(&text, Overrides::default())?;
    trial.ping(STARLINK_HOSTS, 1)?;
    let up_s = rounded(start.elapsed().as_secs_f64());
    let satellites = planes * PER_PLANE;
    let mib_per_satellite = rounded((memory - machine::available_mib()?) / satellites as f64);
    Ok((trial, Size { satellites, up_s, mib_per_satellite }))
}

pub fn run(context: &Context, &Options { planes, duration }: &Options) -> Result<()> {
    let planes = usize::from(planes);
    let watch = Duration::from_secs(duration.into());
    let timeout = 3 * duration;
    machine::settle(timeout)?;
    let background = machine::busy_cores(watch / 4)?;
    note("making the bare grid with ip -batch");
    let bare_s = rounded(bare::time(planes, PER_PLANE)?);
    let smaller = [planes / 4, planes / 2].into_iter().filter(|&planes| planes >= 12);
    let mut sizes: Vec<Size> =
        smaller.map(|planes| Ok(starlink(planes, timeout)?.1)).collect::<Result<_>>()?;

    let (trial, whole) = starlink(planes, timeout)?;
    let before = trial.lab.space().state()?.health;
    let idle_cores = rounded(machine::busy_cores(watch)? - background);
    let starlink = round_trip(&trial, STARLINK_HOSTS, duration)?;
    let after = trial.lab.space().state()?.health;
    let real_time = Health {
        frames_held: after.frames_held - before.frames_held,
        frames_late: after.frames_late - before.frames_late,
        ..after
    };
    drop(trial);

    note("bringing up polar-288");
    machine::settle(timeout)?;
    let trial = Trial::up(built_in("polar-288"), Overrides::default())?;
    let polar = round_trip(&trial, POLAR_HOSTS, duration.div_ceil(2))?;
    let polar_tcp_mbps = rounded(trial.tcp(POLAR_HOSTS, duration / 4, duration)?);
    drop(trial);

    let smallest = sizes.first().unwrap_or(&whole);
    let per_satellite = |size: &Size| size.up_s / size.satellites as f64;
    let ratios = [
        ("up_vs_bare", whole.up_s / bare_s),
        ("rtt_vs_geometric", starlink.ping_ms / starlink.geometric_ms),
        ("time_per_satellite_vs_smallest", per_satellite(&whole) / per_satellite(smallest)),
        ("memory_per_satellite_vs_smallest", whole.mib_per_satellite / smallest.mib_per_satellite),
    ];
    sizes.push(whole);
    let ratios = ratios.map(|(name, ratio)| (name, rounded(ratio))).into();
    let machine = Machine::this()?;
    let report = Report {
        ratios,
        bare_s,
        sizes,
        idle_cores,
        starlink,
        real_time,
        polar,
        polar_tcp_mbps,
        machine,
    };
    context.print(&report, || describe(&report))
}

fn describe(report: &Report) -> String {
    let size = |size: &Size| {
        [
            size.satellites.to_string(),
            format!("{:.1}", size.up_s),
            format!("{:.2}", size.mib_per_satellite),
        ]
    };
    let trip = |(name, trip): (&str, &RoundTrip)| {
        let [ping, geometric, allowed] =
            [trip.ping_ms, trip.geometric_ms, trip.allowed_error_ms].map(|ms| format!("{ms:.2}"));
        [name.into(), ping, geometric, allowed, trip.lost.to_string()]
    };
    let Report {
        bare_s,
        idle_cores,
        real_time: Health { slipped_s, frames_held, frames_late, .. },
        polar_tcp_mbps,
        ..
    } = report;
    let trips = [("Paris to Luanda", &report.starlink), ("polar-288", &report.polar)];
    [
        table([">SATELLITES", ">SECONDS TO FIRST PING", ">MIB EACH"], report.sizes.iter().map(size)),
        table(["PATH", ">PING MS", ">GEOMETRIC MS", ">ALLOWED ERROR", ">LOST"], trips.map(trip)),
        format!(
            "The bare grid takes {bare_s:.1} s. Idle, the largest lab takes {idle_cores:.2} cores.\n\
             Its clock was held back {slipped_s} s, and {frames_late} of {frames_held} frames left over 1 ms late.\n\
             One TCP flow carries {polar_tcp_mbps:.0} Mbit/s across polar-288.\n"
        ),
        ratio_table(&report.ratios),
    ]
    .join("\n")
}
