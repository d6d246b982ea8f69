//! Scenario files as they are written. `docs/lab.md` describes every key.

use std::path::Path;

use orbway_dataplane::{Framing, PortKind, XdpChoice};
use orbway_node::{
    Error, Result,
    config::schema::{
        DestinationSection, LabelSection, Limits, MulticastSection, Network, RouteSection,
    },
    toml_file::TomlFile,
};
use orbway_wire::{NodeId, Port};
use serde::{Deserialize, Serialize};
use toml::Spanned;

/// The newest version of the file.
const VERSION: u32 = 1;

/// The scenarios in the binary, by name.
pub const BUILT_IN: [(&str, &str); 1] = [("line", include_str!("../scenarios/line.toml"))];

/// What a node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// A plain Linux machine.
    Host,
    /// An Orbway node where frames start and end.
    Gateway,
    /// An Orbway node that frames pass through.
    Satellite,
}

/// Which tables the lab fills.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Routing {
    /// Shortest paths for datagrams, and routes that use them.
    #[default]
    Datagram,
    /// Those paths too, but the routes use a label path for each pair of gateways.
    Label,
    /// None: only what the scenario lists.
    Manual,
}

/// Settings from the command line, which beat the file's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Overrides {
    /// Which tables the lab fills.
    pub routing: Option<Routing>,
    /// The framing.
    pub framing: Option<Framing>,
    /// The frame length.
    pub frame_length: Option<u16>,
    /// The XDP mode of every node.
    pub xdp: Option<XdpChoice>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct File {
    #[serde(rename = "version")]
    _version: Option<u32>,
    #[serde(default)]
    pub routing: Routing,
    #[serde(default)]
    pub xdp: XdpChoice,
    pub network: Option<Spanned<Network>>,
    pub limits: Option<Spanned<Limits>>,
    #[serde(default)]
    pub node: Vec<Spanned<NodeSection>>,
    #[serde(default)]
    pub link: Vec<Spanned<LinkSection>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NodeSection {
    pub name: String,
    pub role: Role,
    pub id: Option<NodeId>,
    pub xdp: Option<XdpChoice>,
    #[serde(default)]
    pub trace: bool,
    #[serde(default)]
    pub route: Vec<Spanned<RouteSection>>,
    #[serde(default)]
    pub label: Vec<Spanned<LabelSection>>,
    #[serde(default)]
    pub destination: Vec<Spanned<DestinationSection>>,
    #[serde(default)]
    pub multicast: Vec<Spanned<MulticastSection>>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct LinkSection {
    pub a: String,
    pub b: String,
    pub a_port: Option<Port>,
    pub b_port: Option<Port>,
    pub kind: Option<PortKind>,
    pub mtu: Option<u16>,
    pub bandwidth_mbps: Option<f64>,
}

/// A scenario that has been read, but not yet checked as a network.
#[derive(Debug)]
pub struct Scenario {
    pub(crate) source: TomlFile,
    pub(crate) file: File,
    pub(crate) network: Network,
}

impl Scenario {
    /// The built-in scenario called `name`, or else the file at that path.
    pub fn find(name: &str, overrides: Overrides) -> Result<Self> {
        let source = match BUILT_IN.iter().find(|&&(built_in, _)| built_in == name) {
            Some(&(_, text)) => TomlFile { name: name.into(), text: text.into() },
            None if Path::new(name).exists() => TomlFile::read(Path::new(name))?,
            None => {
                let names = BUILT_IN.map(|(name, _)| name).join(", ");
                return Err(Error::input(format!(
                    "{name}: no such file, and not a built-in scenario ({names})"
                )));
            }
        };
        Self::parse(source, overrides)
    }

    /// Whether `source` is meant as a scenario, which lists nodes, and not as one node's file.
    pub fn is_one(source: &TomlFile) -> bool {
        let table = source.text.parse::<toml::Table>().unwrap_or_default();
        table.get("node").is_some_and(toml::Value::is_array)
    }

    /// The scenario in `source`.
    pub fn parse(source: TomlFile, overrides: Overrides) -> Result<Self> {
        let mut file: File = source.parse(VERSION)?;
        let mut network = match &file.network {
            Some(network) => source.check(network, Network::check)?,
            None => Network::default(),
        };
        network.framing = overrides.framing.unwrap_or(network.framing);
        network.frame_length = overrides.frame_length.unwrap_or(network.frame_length);
        network.check().map_err(Error::Input)?;
        file.routing = overrides.routing.unwrap_or(file.routing);
        if let Some(xdp) = overrides.xdp {
            file.node.iter_mut().for_each(|node| node.get_mut().xdp = Some(xdp));
        }
        Ok(Self { source, file, network })
    }
}
