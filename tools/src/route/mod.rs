//! `route`.

mod get;
mod list;
pub mod load;

use std::net::IpAddr;

use clap::{Args, Subcommand};
use orbway_node::{Result, config::schema::RouteSection, entry::Key, routing::Source};
use orbway_routes::{NodeRef, Prefix, TargetFields};
use orbway_wire::{Label, Port};

use crate::{context::Context, entries};

#[derive(Subcommand)]
pub enum Command {
    /// Add a route, in the place of any that you added for its prefix
    #[command(mut_group("target", |group| group.required(true)))]
    Add {
        /// An IPv4 or IPv6 prefix
        prefix: Prefix,
        #[command(flatten)]
        target: TargetFlags,
    },
    /// Remove a route
    Del {
        /// Its prefix
        prefix: Prefix,
    },
    /// List the routes
    List {
        /// Only those of these sources [default: all but local]
        #[arg(long, value_delimiter = ',')]
        source: Vec<Source>,
    },
    /// Ask the XDP program what it does with a packet to each address
    Get {
        /// IP addresses, or - to read them from standard input
        #[arg(required = true, value_name = "ADDRESS")]
        addresses: Vec<String>,
    },
    /// Load a file of routes, all or none. The target flags serve routes that name no target
    Load(load::Load),
    /// Write routes in a form that `route load` reads back
    Export(load::Export),
}

#[derive(Args)]
#[command(group = clap::ArgGroup::new("target").args(["to", "via", "label", "blackhole"]))]
pub struct TargetFlags {
    /// Send as datagrams to this gateway, by name or id
    #[arg(long, value_name = "NODE")]
    to: Option<NodeRef>,
    /// Send to this router on the ground
    #[arg(long, value_name = "ADDRESS")]
    via: Option<IpAddr>,
    /// Push this label
    #[arg(long, requires = "port")]
    label: Option<Label>,
    /// The port for --label, or for a link-local --via
    #[arg(long, conflicts_with_all = ["to", "blackhole"])]
    port: Option<Port>,
    /// Drop the packets
    #[arg(long)]
    blackhole: bool,
}

impl From<TargetFlags> for TargetFields {
    fn from(TargetFlags { to, via, label, port, blackhole }: TargetFlags) -> Self {
        Self { to, via, label, port, blackhole }
    }
}

impl Command {
    pub fn run(self, context: &Context) -> Result<()> {
        match self {
            Self::Add { prefix, target: TargetFlags { to, via, label, port, blackhole } } => {
                let route =
                    RouteSection { prefix, to, via, label, port, blackhole: Some(blackhole) };
                entries::add(context, &route)
            }
            Self::Del { prefix } => entries::delete(context, Key::Route(prefix)),
            Self::List { source } => list::run(context, source),
            Self::Get { addresses } => get::run(context, &addresses),
            Self::Load(load) => load.run(context),
            Self::Export(export) => export.run(context),
        }
    }
}
