//! `run`, `check`, `doctor` and `detach`.

use std::{
    collections::BTreeMap,
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

use orbway_dataplane::{NodeSpec, PortKind, PortSpec};
use orbway_lab::{Lab, Overrides, Scenario};
use orbway_node::{
    Config, Error, Result,
    doctor::{self, Health},
    toml_file::TomlFile,
};
use orbway_wire::{NodeId, Port};
use serde_json::json;

use crate::{
    context::Context,
    output::{self, cell, table, word},
};

pub fn run(config: &Path, trace: bool) -> Result<()> {
    let mut config = Config::read(config)?;
    config.spec.trace |= trace;
    start_logging();
    orbway_node::run_with(config, orbway_monitor::start)
}

pub fn start_logging() {
    let level = std::env::var("ORBWAY_LOG").ok().and_then(|level| level.parse().ok());
    let logger = tracing_subscriber::fmt()
        .with_max_level(level.unwrap_or(tracing::Level::INFO))
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal())
        .log_internal_errors(false);
    match std::env::var("ORBWAY_LOG_FORMAT").as_deref() {
        Ok("json") => logger.json().flatten_event(true).with_span_list(false).init(),
        _ => logger.with_target(false).init(),
    }
}

pub fn check(context: &Context, file: &Path) -> Result<()> {
    let source = TomlFile::read(file)?;
    let name = source.name.clone();
    if orbway_node::link_plan::is_one(&source) {
        return crate::plan::check(context, &source);
    } else if Scenario::is_one(&source) {
        let scenario = Scenario::parse(source, Overrides::default())?;
        let topology = Lab::check(&scenario)?;
        let nodes = topology.nodes.len();
        let links = topology.links.len();
        let left_out = &scenario.left_out;
        let sky = scenario.sky.as_ref();
        let satellites = sky.map_or(&[][..], |sky| &sky.constellation.satellites);
        let planes = satellites.last().map_or(0, |last| last.start.plane + 1);
        let objects: BTreeMap<_, _> = satellites
            .iter()
            .filter_map(|each| Some((each.name(), each.object.as_ref()?)))
            .collect();
        let places = sky
            .iter()
            .flat_map(|sky| &sky.stations)
            .map(|station| (&station.name, station.site.position));
        let document = json!({
            "kind": "scenario", "nodes": nodes, "links": links, "satellites": satellites.len(), "planes": planes,
            "objects": objects, "left_out": left_out, "gateways": places.collect::<BTreeMap<_, _>>(),
        });
        return context.print(&document, || {
            let mut text =
                format!("{name}: a valid scenario with {nodes} nodes and {links} fixed links");
            text.extend(sky.map(|_| {
                format!("\nconstellation: {} satellites in {planes} planes", satellites.len())
            }));
            text.extend(
                (!left_out.0.is_empty())
                    .then(|| format!("\nleft out (--json names them): {left_out}")),
            );
            text
        });
    }
    let config = Config::parse(&source)?;
    let node = &config.name;
    let ports = config.ports.len();
    let entries = config.entries.len();
    context.print(&json!({"kind": "node", "name": node, "ports": ports, "entries": entries}), || {
        format!("{name}: a valid configuration for {node} (ports: {ports}, table entries: {entries})")
    })
}

/// The configuration that `--config` or `--node` names. With `--node`, enters that node.
fn configuration(context: &Context, file: Option<PathBuf>) -> Result<Option<Config>> {
    let file = match context.lab_node()? {
        Some((lab, node)) => {
            lab.namespace(node)?.join()?;
            file.or(Some(lab.file(node, "toml")))
        }
        None => file,
    };
    file.map(|file| Config::read(&file)).transpose()
}

pub fn doctor(context: &Context, config: Option<PathBuf>, interfaces: &[String]) -> Result<()> {
    let spec = match configuration(context, config)? {
        Some(config) if interfaces.is_empty() => config.spec,
        _ => {
            let ground = |name| PortSpec::new(Port::HOST, PortKind::Ground, name);
            NodeSpec::new(NodeId(1), interfaces.iter().map(ground).collect())
        }
    };
    let findings = doctor::examine(&spec)?;
    context.print(&json!({ "findings": findings }), || {
        let rows = findings.iter().flat_map(|finding| {
            let subject = cell(finding.interface.as_ref());
            let row = [word(finding.status), finding.check.into(), subject, finding.detail.clone()];
            let remedy = finding
                .remedy
                .as_ref()
                .map(|remedy| ["".into(), "".into(), "".into(), format!("remedy: {remedy}")]);
            std::iter::once(row).chain(remedy)
        });
        table(["STATUS", "CHECK", "INTERFACE", "FINDING"], rows)
    })?;
    if spec.ports.is_empty() {
        output::note("To check drivers, offloads and MTUs too, name interfaces or give --config.");
    }
    match findings.iter().filter(|finding| finding.status == Health::Fail).count() {
        0 => Ok(()),
        failed => Err(Error::failed(format!("{failed} of {} checks failed", findings.len()))),
    }
}

pub fn detach(context: &Context, config: Option<PathBuf>) -> Result<()> {
    let socket =
        configuration(context, config)?.map_or(context.socket.clone(), |config| config.socket);
    let interfaces = orbway_node::detach(&socket)?;
    context.print(&json!({ "detached": interfaces }), || {
        if interfaces.is_empty() {
            "nothing was attached".into()
        } else {
            format!("detached from {}", interfaces.join(", "))
        }
    })
}
