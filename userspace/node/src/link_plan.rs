//! Link plans as people write them: our own TOML, or ION's contact plans.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Write,
    time::Duration,
};

use orbway_link::units::{Endpoint, Rate};
use orbway_orbit::elements::{format_time, parse_time};
use orbway_ospf::plan::{Contact, Plan, Time, ion};
use orbway_routes::{NodeRef, Peers};
use orbway_wire::{NodeId, Port, PortSet};
use serde::Deserialize;
use toml::Spanned;

use crate::{
    error::{Error, Result},
    toml_file::TomlFile,
};

const VERSION: u32 = 1;
/// About 30 years.
const MAX_SECONDS: f64 = 1e9;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: Option<u32>,
    start: Option<Spanned<toml::Value>>,
    duration_s: Option<Spanned<f64>>,
    contact: Vec<Spanned<ContactSection>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ContactSection {
    a: NodeRef,
    a_port: Port,
    b: NodeRef,
    b_port: Port,
    #[serde(default)]
    from_s: f64,
    until_s: Option<f64>,
    bandwidth_mbps: Option<Rate>,
    #[serde(default)]
    delay_ms: f64,
    #[serde(default)]
    one_way: bool,
}

impl File {
    fn made_up_peers(&self) -> Peers {
        let nodes = self.contact.iter().flat_map(|each| [&each.get_ref().a, &each.get_ref().b]);
        let ids: BTreeSet<NodeId> =
            nodes.clone().filter_map(|node| Peers::default().resolve(node).ok()).collect();
        let names: BTreeSet<String> = nodes.map(NodeRef::to_string).collect();
        Peers(
            names
                .into_iter()
                .zip((1..u16::MAX).map(NodeId).filter(|id| !ids.contains(id)))
                .collect(),
        )
    }
}

/// What a plan is read with.
#[derive(Default)]
pub struct Setting {
    /// The nodes' names.
    pub peers: Peers,
    /// What its times count from, unless it says.
    pub now: Time,
    /// The links that are known, for a plan that names no ports.
    pub links: Vec<[Endpoint; 2]>,
    /// Whether names get ids that are made up, for a plan that is only checked.
    pub takes_any_name: bool,
}

type Checked<T> = std::result::Result<T, String>;

fn seconds(value: f64) -> Checked<Duration> {
    if (0.0..=MAX_SECONDS).contains(&value) {
        Ok(Duration::from_micros((value * 1e6).round() as u64))
    } else {
        Err("a time or a delay must be between 0 and 30 years".into())
    }
}

fn utc(text: &str) -> Checked<Time> {
    let ms = parse_time(text)?.and_utc().timestamp_millis();
    u64::try_from(ms).map(Time).map_err(|_| format!("`{text}` is before 1970"))
}

/// Whether `source` is meant as a plan, and not as a scenario or a node's file.
pub fn is_one(source: &TomlFile) -> bool {
    is_ion(source)
        || source.text.parse::<toml::Table>().is_ok_and(|table| table.contains_key("contact"))
}

fn is_ion(source: &TomlFile) -> bool {
    let is_command = |line: &str| {
        matches!(
            line.split_whitespace().take(2).collect::<Vec<_>>()[..],
            ["a", "contact" | "range"]
        )
    };
    source.text.split(['\r', '\n']).any(is_command)
}

/// The plan in `source`.
pub fn parse(source: &TomlFile, setting: &Setting) -> Result<Plan> {
    if is_ion(source) {
        return parse_ion(source, setting);
    }
    let file: File = source.parse(VERSION)?;
    let start = file
        .start
        .as_ref()
        .map(|start| source.check(start, |value| utc(value.to_string().trim_matches('"'))));
    let start = start.transpose()?.unwrap_or(setting.now);
    let time = |offset: f64| seconds(offset).map(|offset| start.after(offset));
    let end = file
        .duration_s
        .as_ref()
        .map(|duration| source.check(duration, |&duration| time(duration)))
        .transpose()?;
    let peers = if setting.takes_any_name { &file.made_up_peers() } else { &setting.peers };
    let endpoint = |node: &NodeRef, port| -> Checked<Endpoint> {
        Ok(Endpoint { node: peers.resolve(node).map_err(|error| error.to_string())?, port })
    };
    let contact = |section: &ContactSection| -> Checked<Contact> {
        Ok(Contact {
            from: endpoint(&section.a, section.a_port)?,
            to: endpoint(&section.b, section.b_port)?,
            start: time(section.from_s)?,
            end: section.until_s.map(time).transpose()?,
            rate: section.bandwidth_mbps,
            delay: seconds(section.delay_ms / 1000.0)?,
            is_one_way: section.one_way,
        })
    };
    let contacts =
        file.contact.iter().map(|section| source.check(section, contact)).collect::<Result<_>>()?;
    Plan::new(0, start, end, contacts)
        .map_err(|bad| source.error(file.contact[bad.contact].span(), bad))
}

/// Two nodes that are known to be linked use that link's ports. The others get each node's lowest
/// free ports, in the order of their neighbours' ids.
fn ports(
    contacts: &[ion::Contact],
    known: &[[Endpoint; 2]],
) -> std::result::Result<BTreeMap<[NodeId; 2], Port>, (usize, String)> {
    let mut ports = BTreeMap::new();
    let mut taken = BTreeMap::<NodeId, PortSet>::new();
    for &[a, b] in known {
        for (near, far) in [(a, b), (b, a)] {
            ports.entry([near.node, far.node]).or_insert(near.port);
            taken
                .entry(near.node)
                .and_modify(|set| *set = set.with(near.port, true))
                .or_insert([near.port].into_iter().collect());
        }
    }
    let both_ways = contacts
        .iter()
        .flat_map(|each| [(each.nodes, each.line), ([each.nodes[1], each.nodes[0]], each.line)]);
    for (pair, line) in both_ways.collect::<BTreeMap<_, _>>() {
        if let std::collections::btree_map::Entry::Vacant(entry) = ports.entry(pair) {
            let taken = taken.entry(pair[0]).or_default();
            let free = PortSet(!taken.with(Port::HOST, true).0).iter().next();
            *taken = taken.with(
                *entry.insert(
                    free.ok_or((line, format!("node {} has more than 31 neighbours", pair[0])))?,
                ),
                true,
            );
        }
    }
    Ok(ports)
}

fn parse_ion(source: &TomlFile, setting: &Setting) -> Result<Plan> {
    let at = |(line, cause): (usize, String)| {
        Error::input(format!("{}: line {line}: {cause}", source.name))
    };
    let calendar = |word: &str| utc(&word.replacen('-', "T", 1).replace('/', "-")).ok();
    let listed = ion::parse(&source.text, setting.now, &calendar).map_err(at)?;
    let ports = ports(&listed, &setting.links).map_err(at)?;
    let contact = |&ion::Contact { nodes: [a, b], start, end, rate, delay, .. }: &ion::Contact| {
        let [from, to] =
            [[a, b], [b, a]].map(|pair| Endpoint { node: pair[0], port: ports[&pair] });
        Contact { from, to, start, end, rate: Some(rate), delay, is_one_way: true }
    };
    let start = listed.iter().map(|each| each.start).fold(setting.now, Time::min);
    Plan::new(0, start, None, listed.iter().map(contact).collect())
        .map_err(|bad| at((listed[bad.contact].line, bad.to_string())))
}

/// The plan as a file of ours. Without `is_dated`, it starts whenever it is loaded.
pub fn write(plan: &Plan, peers: &Peers, is_dated: bool) -> String {
    let (start, end) = plan.span();
    let mut text = format!("version = {VERSION}\n");
    let offset = |time: Time| time.since(start).as_secs_f64();
    text.extend(is_dated.then(|| format!("start = {}\n", format_time(start.0))));
    text.extend(end.map(|end| format!("duration_s = {}\n", offset(end))));
    let names: BTreeMap<NodeId, &String> = peers.0.iter().map(|(name, &id)| (id, name)).collect();
    text += "contact = [\n";
    for contact in plan.contacts() {
        let [a, b] = [contact.from, contact.to].map(|end| {
            names.get(&end.node).map_or(end.node.to_string(), |name| format!("{name:?}"))
        });
        let _ = write!(
            text,
            "    {{ a = {a}, a_port = {}, b = {b}, b_port = {}, from_s = {}",
            contact.from.port,
            contact.to.port,
            offset(contact.start)
        );
        text.extend(contact.end.map(|end| format!(", until_s = {}", offset(end))));
        text.extend(contact.rate.map(|rate| format!(", bandwidth_mbps = {}", rate.mbps())));
        let one_way = if contact.is_one_way { ", one_way = true" } else { "" };
        let _ = writeln!(
            text,
            ", delay_ms = {}{one_way} }},",
            contact.delay.as_micros() as f64 / 1000.0
        );
    }
    text + "]\n"
}
