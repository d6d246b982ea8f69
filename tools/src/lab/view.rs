//! `lab view`: the page in `tools/view`, and the JSON that it asks for.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use clap::Args;
use orbway_kernel::Context as _;
use orbway_lab::Lab;
use orbway_monitor::http::{self, Page, Request};
use orbway_node::Result;
use orbway_wire::ip::Family;
use serde_json::{Value, json};

use crate::{context::Context, trees::tree_json};

const FILES: [(&str, &str, &str); 4] = [
    ("/", "text/html; charset=utf-8", include_str!("../../view/index.html")),
    ("/view.css", "text/css", include_str!("../../view/view.css")),
    ("/view.js", "text/javascript", include_str!("../../view/view.js")),
    ("/land.svg", "image/svg+xml", include_str!("../../view/land.svg")),
];
/// How long one request spends reading counters. A large lab's nodes take turns.
const BUDGET: Duration = Duration::from_millis(150);
/// The shortest time that a rate is taken over.
const WINDOW: Duration = Duration::from_millis(500);
/// The most rows of one of a node's tables.
const MAX_ROWS: usize = 300;

#[derive(Args)]
pub struct Options {
    /// Where to listen. Port 0 takes any
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:7733")]
    listen: SocketAddr,
}

/// By port, the octets that a node has sent and received, and the Mbit/s since the reading before.
#[derive(Default)]
struct Reading {
    time: Option<Instant>,
    ports: BTreeMap<u8, [(u64, f64); 2]>,
}

struct View {
    lab_name: String,
    readings: Mutex<BTreeMap<usize, Reading>>,
}

fn orbway_nodes(lab: &Lab) -> impl Iterator<Item = usize> {
    (0..lab.topology.nodes.len()).filter(|&node| lab.topology.nodes[node].id.is_some())
}

/// Brings the oldest readings up to date.
fn read_counters(lab: &Lab, readings: &mut BTreeMap<usize, Reading>) {
    let started = Instant::now();
    let mut nodes = orbway_nodes(lab).collect::<Vec<_>>();
    nodes.sort_by_key(|&node| readings.entry(node).or_default().time);
    for node in nodes.into_iter().take_while(|_| started.elapsed() < BUDGET) {
        let old = readings.entry(node).or_default();
        let age = old.time.map(|time| time.elapsed());
        if age.is_some_and(|age| age < WINDOW) {
            return;
        }
        let ports = lab.client(node).counters().unwrap_or_default().ports.into_iter().map(|each| {
            let sample = |way: usize| {
                let octets = [each.sent, each.received][way].bytes;
                let rate =
                    old.ports.get(&each.port).zip(age).map(|(old, age)| {
                        octets.saturating_sub(old[way].0) as f64 / age.as_secs_f64()
                    });
                (octets, rate.unwrap_or(0.0) / 125_000.0)
            };
            (each.port, [0, 1].map(sample))
        });
        *old = Reading { time: Some(Instant::now()), ports: ports.collect() };
    }
}

fn nodes(lab: &Lab) -> Value {
    lab.topology
        .nodes
        .iter()
        .map(|node| json!({ "name": node.name, "role": node.role, "in_orbit": node.is_in_orbit() }))
        .collect()
}

fn tables(lab: &Lab, name: &str) -> Result<Value> {
    let client = lab.client(lab.orbway_node(name)?);
    let status = client.status()?;
    let mut entries = client.entries()?;
    let more = entries.drain(entries.len().min(MAX_ROWS)..).count();
    let segments = client.segments().unwrap_or_default();
    Ok(json!({
        "id": status.id, "location": status.location, "routes": status.routes, "peers": status.peers, "ports": client.ports()?,
        "entries": entries, "more": more, "drops": client.counters()?.drops, "segments": segments[..segments.len().min(MAX_ROWS)],
        "trees": client.multicast().map(|multicast| multicast.trees).unwrap_or_default(),
    }))
}

/// The label paths and multicast trees that start at the nodes that a scenario lists.
fn overlays(lab: &Lab) -> Value {
    let peers = lab.topology.peers();
    let mut paths = Vec::new();
    let mut trees = Vec::new();
    for client in orbway_nodes(lab)
        .filter(|&node| !lab.topology.nodes[node].is_in_orbit())
        .map(|node| lab.client(node))
    {
        paths.extend(client.paths(None).into_iter().flatten().take(MAX_ROWS));
        let own = client
            .multicast()
            .into_iter()
            .flat_map(|multicast| multicast.trees)
            .filter(|tree| tree.members.is_some());
        trees.extend(own.map(|tree| tree_json(&tree, &peers)));
    }
    json!({ "paths": paths, "trees": trees })
}

impl View {
    fn state(&self, lab: &Lab) -> Result<Value> {
        let space = lab.space();
        let mut readings = self.readings.lock().unwrap_or_else(PoisonError::into_inner);
        read_counters(lab, &mut readings);
        let rate = |node, port: orbway_wire::Port, way: usize| {
            Some(readings.get(&node)?.ports.get(&port.number())?[way].1)
        };
        let links = space.links(None)?.into_iter().map(|link| {
            let mbps =
                rate(link.from, link.port, 0).or(rate(link.to, link.to_port, 1)).unwrap_or(0.0);
            json!([
                link.from,
                link.to,
                link.port,
                link.is_cut,
                link.conditions.delay_ms.unwrap_or(0.0),
                mbps
            ])
        });
        let state = space.state()?;
        Ok(json!({
            "lab": self.lab_name, "time_s": state.time, "paused": state.pace.paused, "failed": state.failed,
            "nodes": nodes(lab), "places": space.places()?, "links": links.collect::<Value>(),
        }))
    }

    fn answer(&self, request: &Request<'_>) -> Result<Option<Page>> {
        if let Some(&(_, kind, text)) = FILES.iter().find(|file| file.0 == request.path) {
            return Ok(Some((kind, text.into())));
        }
        let lab = Lab::open(&self.lab_name)?;
        let document = match request.path {
            "/state" => self.state(&lab)?,
            "/node" => tables(&lab, request.parameter("name"))?,
            "/overlays" => overlays(&lab),
            "/trace" => {
                json!(lab.trace(request.parameter("from"), request.parameter("to"), Family::V4)?)
            }
            _ => return Ok(None),
        };
        Ok(Some(("application/json", document.to_string().into())))
    }
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    Lab::open(&context.lab)?.space().state()?;
    let listener = http::listen(options.listen)?;
    let url = format!("http://{}/", listener.local_addr().to("listen")?);
    context.print(&json!({ "url": url }), || format!("the map is at {url} until Ctrl-C"))?;
    let view = View { lab_name: context.lab.clone(), readings: Mutex::default() };
    http::serve(&listener, |request| view.answer(request));
    Ok(())
}
