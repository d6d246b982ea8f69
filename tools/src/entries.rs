//! `label`, `destination` and `multicast`, and the adding and deleting that `route` shares.

use std::net::IpAddr;

use clap::Subcommand;
use orbway_node::{
    Error, Result,
    config::schema::{self, DestinationSection, LabelSection, MulticastSection, Section},
    entry::{Destination, Entry, Key},
    routing::Source,
};
use orbway_routes::{NodeRef, Peers};
use orbway_wire::{Label, Port, SessionId};
use serde_json::{Value, json};

use crate::{
    context::Context,
    output::{cell, list, table},
};

#[derive(Subcommand)]
pub enum LabelCommand {
    /// Swap a label and send the frame on
    Add {
        /// The label that frames arrive with, in decimal or as 0x00D2
        #[arg(value_name = "IN")]
        incoming: Label,
        /// The label that they leave with; 0xFFFF has the next node deliver them
        #[arg(long = "out", value_name = "LABEL")]
        outgoing: Label,
        /// The satellite port that they leave by
        #[arg(long)]
        port: Port,
    },
    /// Remove a swap
    Del {
        /// Its incoming label
        #[arg(value_name = "IN")]
        incoming: Label,
    },
    /// List the swaps
    List,
}

#[derive(Subcommand)]
pub enum DestinationCommand {
    /// Set the ports towards a node
    Add {
        /// A node's name or id, or `default` for all that have no entry
        #[arg(value_name = "NODE")]
        destination: NodeRef,
        /// The satellite port to use
        #[arg(long, value_name = "PORT")]
        primary: Port,
        /// The one to use when that is down
        #[arg(long, value_name = "PORT")]
        secondary: Option<Port>,
    },
    /// Remove a node's entry
    Del {
        /// A node's name or id, or `default`
        #[arg(value_name = "NODE")]
        destination: NodeRef,
    },
    /// List the entries
    List,
}

#[derive(Subcommand)]
pub enum MulticastCommand {
    /// Set a session's direction flags
    Add {
        /// The session's id
        session: SessionId,
        /// The ports that get a copy, as 1,2,3. A ground port gets the IP packet
        #[arg(long, visible_alias = "port", value_delimiter = ',')]
        ports: Vec<Port>,
        /// Deliver here too: on every ground port, and to this machine
        #[arg(long)]
        local: bool,
        /// Send this IP group's packets into the session
        #[arg(long, value_name = "ADDRESS")]
        group: Option<IpAddr>,
        /// Only those from this sender
        #[arg(long, value_name = "ADDRESS", requires = "group")]
        source: Option<IpAddr>,
    },
    /// Remove a session
    Del {
        /// Its id
        session: SessionId,
    },
    /// List the sessions that were set by hand
    List,
    /// The trees that the protocol has built, and the hosts that listen. A tree's source shows all of it
    Show,
}

/// Adds the entry that the same words would make in the configuration file.
pub fn add(context: &Context, section: &impl Section) -> Result<()> {
    let client = context.client()?;
    let entry = section.entry(&client.status()?.peers).map_err(Error::Input)?;
    let key = entry.key();
    let added = client.add(entry)?;
    context.print(&added, || format!("{} {key}", if added.replaced { "replaced" } else { "added" }))
}

pub fn delete(context: &Context, key: Key) -> Result<()> {
    let source = context.client()?.delete(key)?;
    context.print(&json!({ "deleted": source }), || match source {
        Source::Config => format!("deleted {key}, until its entry in the configuration changes"),
        _ => format!("deleted {key}"),
    })
}

/// Lists the entries that `show` makes a JSON object and a row of.
fn list_entries<const N: usize>(
    context: &Context,
    name: &str,
    headings: [&str; N],
    show: impl Fn(Entry, Source, &Peers) -> Option<(Value, [String; N])>,
) -> Result<()> {
    let client = context.client()?;
    let peers = client.status()?.peers;
    let entries = client.entries()?.into_iter();
    let (objects, rows): (Vec<_>, Vec<_>) =
        entries.filter_map(|(entry, source)| show(entry, source, &peers)).unzip();
    context.print(&json!({ name: objects }), || table(headings, rows))
}

impl LabelCommand {
    pub fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Add { incoming, outgoing, port } => {
                add(context, &LabelSection { incoming, outgoing, port })
            }
            Self::Del { incoming } => delete(context, Key::Label(incoming)),
            Self::List => list_entries(
                context,
                "labels",
                ["IN", "OUT", ">PORT", "SOURCE"],
                |entry, source, _| {
                    let Entry::Label { incoming, outgoing, port } = entry else { return None };
                    let object =
                        json!({"in": incoming, "out": outgoing, "port": port, "source": source});
                    Some((
                        object,
                        [
                            incoming.to_string(),
                            outgoing.to_string(),
                            port.to_string(),
                            source.to_string(),
                        ],
                    ))
                },
            ),
        }
    }
}

fn name_of(node: Destination, peers: &Peers) -> String {
    node.map_or(schema::DEFAULT_DESTINATION.into(), |node| peers.name(node).to_string())
}

impl DestinationCommand {
    pub fn run(self, context: &Context) -> Result<()> {
        const HEADINGS: [&str; 5] = ["NODE", ">ID", ">PRIMARY", ">SECONDARY", "SOURCE"];
        match self {
            Self::Add { destination, primary, secondary } => {
                add(context, &DestinationSection { node: destination, primary, secondary })
            }
            Self::Del { destination } => {
                let node = schema::destination(&destination, &context.client()?.status()?.peers);
                delete(context, Key::Destination(node.map_err(Error::Input)?))
            }
            Self::List => {
                list_entries(context, "destinations", HEADINGS, |entry, source, peers| {
                    let Entry::Destination { node, primary, secondary } = entry else {
                        return None;
                    };
                    let name = name_of(node, peers);
                    let object = json!({"node": name, "id": node, "primary": primary, "secondary": secondary, "source": source});
                    Some((
                        object,
                        [
                            name,
                            cell(node),
                            primary.to_string(),
                            cell(secondary),
                            source.to_string(),
                        ],
                    ))
                })
            }
        }
    }
}

impl MulticastCommand {
    pub fn run(self, context: &Context) -> Result<()> {
        const HEADINGS: [&str; 6] = [">SESSION", "PORTS", "LOCAL", "GROUP", "SENDER", "SOURCE"];
        match self {
            Self::Add { session, ports, local, group, source } => {
                add(context, &MulticastSection { session, ports, local, group, source })
            }
            Self::Del { session } => delete(context, Key::Session(session)),
            Self::Show => crate::trees::show(context),
            Self::List => list_entries(context, "sessions", HEADINGS, |entry, source, _| {
                let Entry::Session { session, ports, local, group } = entry else { return None };
                let (group, sender) =
                    (group.map(|each| each.group), group.and_then(|each| each.source));
                let object = json!({
                    "session": session, "ports": ports, "local": local,
                    "group": group, "sender": sender, "source": source,
                });
                let local = if local { "yes" } else { "no" }.into();
                Some((
                    object,
                    [
                        session.to_string(),
                        list(ports),
                        local,
                        cell(group),
                        cell(sender),
                        source.to_string(),
                    ],
                ))
            }),
        }
    }
}
