//! `bench classes`: what a reserved path and a ping suffer on a link that best effort fills.

use std::{
    collections::BTreeMap,
    net::{IpAddr, UdpSocket},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use clap::{Args, ValueEnum};
use orbway_kernel::Context as _;
use orbway_lab::Overrides;
use orbway_node::{Error, Result};
use orbway_wire::{ethernet, frame};
use serde::Serialize;

use super::{
    Machine, Ratios, median, ratio_table, rounded,
    trial::{Trial, built_in, output_of},
};
use crate::{
    context::Context,
    output::{note, table, word},
};

const HOSTS: [&str; 2] = ["host-a", "host-b"];
/// The path carries IPv6 between the hosts, and best effort is IPv4.
const FECS: &str = "--fec 2001:db8:2::/64 --reverse-fec 2001:db8:1::/64";
const RESERVED_HOST: &str = "2001:db8:2::2";
/// The octets of a frame on the link, and of the TCP payload that it holds.
const FRAME: f64 = (frame::DEFAULT_LEN as usize + ethernet::HEADER_LEN) as f64;
const TCP_PAYLOAD: f64 = 1448.0;

#[derive(Args)]
pub struct Options {
    /// The rate of the narrow link. The path reserves a quarter of it
    #[arg(long, value_name = "MBIT/S", default_value_t = 20, value_parser = clap::value_parser!(u32).range(2..=200))]
    rate: u32,
    /// That link's delay each way
    #[arg(long, value_name = "MS", default_value_t = 3, value_parser = clap::value_parser!(u32).range(0..=300))]
    delay: u32,
    /// The congestion control of the TCP flows
    #[arg(long, value_name = "NAME", default_value = "cubic")]
    congestion: String,
    /// How long each load lasts
    #[arg(long, value_name = "SECONDS", default_value_t = 8, value_parser = clap::value_parser!(u32).range(1..=600))]
    duration: u32,
}

/// The node that sends by the narrow link.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
enum Place {
    Gateway,
    Transit,
}

/// What some echoes met, beside the same on the idle link.
#[derive(Clone, Copy, Serialize)]
struct Echoes {
    sent: u32,
    lost: u32,
    added_median_ms: f64,
    added_p99_ms: f64,
}

#[derive(Serialize)]
struct Figures {
    /// Echoes on the reserved path, beside best effort at twice the link's rate.
    reserved: Echoes,
    /// Best-effort echoes beside four TCP flows.
    beside_tcp: Echoes,
    /// The share of what the link can carry that those flows get.
    tcp_share: f64,
    /// The same where the idle path has its reservation, and so the queue is short.
    tcp_share_beside_reservation: f64,
}

#[derive(Serialize)]
struct Report {
    ratios: Ratios,
    places: BTreeMap<Place, Figures>,
    machine: Machine,
}

/// A stream of echoes from the first host.
struct Ping {
    to: String,
    interval: Duration,
    size: u32,
}

impl Ping {
    /// How many were sent, and the milliseconds of those that were answered.
    fn run(&self, trial: &Trial, duration: Duration) -> Result<(u32, Vec<f64>)> {
        let count = duration.div_duration_f64(self.interval).max(1.0) as u32;
        let interval = self.interval.as_secs_f64();
        let size = self.size;
        let arguments = format!("-n -W 2 -i {interval} -c {count} -s {size} {}", self.to);
        Ok((count, trial.echoes(HOSTS[0], &arguments)?))
    }

    fn beside<T: Send>(
        &self,
        trial: &Trial,
        duration: Duration,
        load: impl FnOnce(&AtomicBool) -> Result<T> + Send,
    ) -> Result<(Echoes, T)> {
        let idle = median(self.run(trial, duration / 4)?.1);
        let is_over = AtomicBool::new(false);
        let (echoes, outcome) = thread::scope(|scope| {
            let load = scope.spawn(|| load(&is_over));
            let echoes = self.run(trial, duration);
            is_over.store(true, Relaxed);
            (echoes, load.join().unwrap_or(Err(Error::failed("the load failed"))))
        });
        let (sent, mut times) = echoes?;
        times.sort_by(f64::total_cmp);
        let added = |share: f64| {
            let time = times.get((times.len() as f64 * share) as usize).copied();
            time.map(|time| rounded(time - idle)).ok_or(Error::failed("no echo was answered"))
        };
        let lost = sent.saturating_sub(times.len() as u32);
        Ok((
            Echoes { sent, lost, added_median_ms: added(0.5)?, added_p99_ms: added(0.99)? },
            outcome?,
        ))
    }
}

/// Sends full-size UDP packets at `mbps` until it is told to stop.
fn flood(trial: &Trial, mbps: f64, is_over: &AtomicBool) -> Result<()> {
    let bind = |node| -> Result<UdpSocket> {
        let address: IpAddr = trial.address(node)?;
        trial.inside(node, || Ok(UdpSocket::bind((address, 0)).to("open a UDP socket")?))
    };
    let from = bind(HOSTS[0])?;
    let sink = bind(HOSTS[1])?;
    from.connect(sink.local_addr().to("name a socket")?).to("connect a UDP socket")?;
    let gap = Duration::from_secs_f64(1500.0 * 8.0 / mbps / 1e6);
    let mut due = Instant::now();
    while !is_over.load(Relaxed) {
        from.send(&[0; 1472]).to("send best effort")?;
        due += gap;
        thread::sleep(due.saturating_duration_since(Instant::now()));
    }
    Ok(())
}

fn measure(place: Place, options: &Options) -> Result<Figures> {
    let Options { rate, delay, duration, .. } = *options;
    let far_end = if place == Place::Gateway { "b = \"sat-1\"" } else { "b = \"sat-3\"" };
    let narrow = format!("{far_end}, bandwidth_mbps = {rate}, delay_ms = {delay}");
    let scenario = format!("routing = \"ospf\"\n{}", built_in("line").replace(far_end, &narrow));
    let trial = Trial::up(&scenario, Overrides::default())?;
    let rate = f64::from(rate);
    let time = Duration::from_secs(duration.into());

    let flags = format!("--parallel 4 --congestion {}", options.congestion);
    let tcp = || {
        let mbps = trial.tcp_with(HOSTS, duration / 4, duration, &flags)?;
        Ok(rounded(mbps / (rate * TCP_PAYLOAD / FRAME)))
    };
    let to = trial.address(HOSTS[1])?.to_string();
    let ping = Ping { to, interval: Duration::from_millis(20), size: 56 };
    let (beside_tcp, tcp_share) = ping.beside(&trial, time, |_| tcp())?;

    let reserved = rate / 4.0;
    let add =
        format!("lsp add p --to gw-b {FECS} --bandwidth {reserved} --reverse-bandwidth {reserved}");
    output_of(trial.command("gw-a")?.args(add.split(' ')))?;
    // Four fifths of the reservation, in frames.
    let interval = Duration::from_secs_f64(FRAME * 8.0 / (0.8 * reserved * 1e6));
    let ping = Ping { to: RESERVED_HOST.into(), interval, size: 1400 };
    let (reserved, ()) = ping.beside(&trial, time, |is_over| flood(&trial, 2.0 * rate, is_over))?;
    Ok(Figures { reserved, beside_tcp, tcp_share, tcp_share_beside_reservation: tcp()? })
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let mut places = BTreeMap::new();
    for &place in Place::value_variants() {
        note(format_args!("measuring a narrow link at a {} node", word(place)));
        places.insert(place, measure(place, options)?);
    }
    let least = places.values().map(|figures| figures.tcp_share).fold(f64::MAX, f64::min);
    let report =
        Report { ratios: [("tcp_vs_link", least)].into(), places, machine: Machine::this()? };
    context.print(&report, || describe(&report))
}

fn describe(report: &Report) -> String {
    let mut rows = Vec::new();
    for (place, figures) in &report.places {
        for (name, echoes, share) in [
            ("reserved, beside a flood", figures.reserved, figures.tcp_share_beside_reservation),
            ("best effort, beside TCP", figures.beside_tcp, figures.tcp_share),
        ] {
            rows.push([
                word(place),
                name.into(),
                format!("{} of {}", echoes.lost, echoes.sent),
                format!("{:.1}", echoes.added_median_ms),
                format!("{:.1}", echoes.added_p99_ms),
                format!("{share:.2}"),
            ]);
        }
    }
    let headings = ["PLACE", "ECHOES", ">LOST", ">ADDED MS", ">P99", ">TCP'S SHARE"];
    table(headings, rows) + "\n" + &ratio_table(&report.ratios)
}
