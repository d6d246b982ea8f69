//! `lab`.

use std::{env, ffi::OsString, io, os::unix::process::CommandExt, path::PathBuf, process};

use clap::{Subcommand, ValueEnum};
use orbway_dataplane::{Framing, XdpChoice};
use orbway_kernel::Context as _;
use orbway_lab::{Cut, Lab, NodeStatus, Overrides, Routing, Scenario};
use orbway_node::Result;
use orbway_wire::Port;
use serde_json::json;

use crate::{
    context::Context,
    output::{self, cell, list, one_of, table, word},
};

#[derive(Subcommand)]
pub enum Command {
    /// Build a network, and leave it running
    Up {
        /// A scenario file, or a built-in one: line
        scenario: String,
        /// How the lab's own routes cross the satellites
        #[arg(long, value_parser = one_of::<Routing>(&["datagram", "label", "manual"]))]
        routing: Option<Routing>,
        /// Whether frames are padded to one length
        #[arg(long, value_parser = one_of::<Framing>(&["fixed", "short"]))]
        framing: Option<Framing>,
        /// The frame length
        #[arg(long, value_name = "OCTETS")]
        frame_length: Option<u16>,
        /// The XDP mode of every node
        #[arg(long, value_name = "MODE", value_parser = one_of::<XdpChoice>(&["auto", "native", "generic"]))]
        xdp: Option<XdpChoice>,
    },
    /// Remove the lab and end every process in it
    Down,
    /// List the lab's nodes
    Status,
    /// List the labs that are up
    List,
    /// Run a command in a node's namespace
    Exec {
        /// The node
        #[arg(value_name = "NODE")]
        name: String,
        /// The command and its arguments
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Cut or restore the links between two nodes. A cut is silent: the carrier stays up
    Link {
        /// One node
        a: String,
        /// The other
        b: String,
        /// Cut or restore
        state: LinkState,
        /// Only the direction from A to B
        #[arg(long)]
        one_way: bool,
        /// Only the link on this port of A
        #[arg(long)]
        port: Option<Port>,
    },
    /// Stop or start a node
    Node {
        /// The node
        name: String,
        /// What to do
        action: NodeAction,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LinkState {
    Down,
    Up,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum NodeAction {
    /// SIGKILL its daemon; XDP goes on forwarding
    Kill,
    /// Bring it back from kill or fail
    Start,
    /// Take it out altogether, forwarding too
    Fail,
}

fn this_binary() -> Result<PathBuf> {
    Ok(env::current_exe().to("find the orbway binary")?)
}

impl Command {
    pub fn run(self, context: &Context) -> Result<()> {
        let lab = &context.lab;
        match self {
            Self::Up { scenario, routing, framing, frame_length, xdp } => {
                let scenario =
                    Scenario::find(&scenario, Overrides { routing, framing, frame_length, xdp })?;
                print_status(context, &Lab::up(lab, &scenario, &this_binary()?)?.status())
            }
            Self::Down => {
                let removed = Lab::down(lab)?;
                context.print(&json!({ "removed": removed }), || {
                    format!("the lab `{lab}` {}", if removed { "is removed" } else { "was not up" })
                })
            }
            Self::Status => {
                print_status(context, &Lab::find(lab)?.map(|lab| lab.status()).unwrap_or_default())
            }
            Self::List => {
                let names = Lab::names();
                context.print(&json!({ "labs": names }), || {
                    table(["LAB"], names.iter().map(|name| [name.clone()]))
                })
            }
            Self::Exec { name, command } => exec(&Lab::open(lab)?, &name, &command),
            Self::Link { a, b, state, one_way, port } => {
                let (cut, down) =
                    (Cut { from: &a, to: &b, one_way, port }, state == LinkState::Down);
                Lab::change(lab, |lab| lab.set_cut(cut, down))?;
                let (way, state) =
                    (if one_way { "->" } else { "<->" }, if down { "down" } else { "up" });
                context.print(&json!({ "state": state }), || format!("{a} {way} {b} is {state}"))
            }
            Self::Node { name, action } => {
                Lab::change(lab, |lab| match action {
                    NodeAction::Kill => lab.kill(&name),
                    NodeAction::Start => lab.start(&name, &this_binary()?),
                    NodeAction::Fail => lab.fail(&name),
                })?;
                let mut nodes = Lab::open(lab)?.status();
                nodes.retain(|node| node.name == name);
                print_status(context, &nodes)
            }
        }
    }
}

fn print_status(context: &Context, nodes: &[NodeStatus]) -> Result<()> {
    let row = |node: &NodeStatus| {
        let cuts =
            (!node.cut_from.is_empty()).then(|| format!(", cut from {}", list(&node.cut_from)));
        let state = node.state.to_owned() + &cuts.unwrap_or_default();
        [
            node.name.clone(),
            word(node.role),
            cell(node.id),
            cell(node.ipv4),
            cell(node.ipv6),
            cell(node.pid),
            state,
        ]
    };
    context.print(&json!({ "nodes": nodes }), || match nodes {
        [] => format!("the lab `{}` is not up", context.lab),
        _ => table(["NODE", "ROLE", ">ID", "IPV4", "IPV6", ">PID", "STATE"], nodes.iter().map(row)),
    })
}

/// Becomes `command`, so that its streams, signals and exit status are the caller's.
fn exec(lab: &Lab, node: &str, command: &[OsString]) -> Result<()> {
    let [program, arguments @ ..] = command else { return Ok(()) };
    lab.enter(node)?;
    let error = process::Command::new(program).args(arguments).exec();
    output::note(format_args!("error: cannot run {}: {error}", program.display()));
    // The statuses that a shell gives.
    process::exit(if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 })
}
