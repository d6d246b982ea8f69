//! The options of every command: which node it is for, and how to print.

use std::path::PathBuf;

use clap::Args;
use orbway_lab::Lab;
use orbway_node::{Error, Result, config::DEFAULT_SOCKET, control::Client};
use orbway_routes::NodeRef;
use serde::Serialize;

use crate::output;

#[derive(Args)]
#[command(next_help_heading = "Global options")]
pub struct Context {
    /// Print one JSON document
    #[arg(long, global = true)]
    pub json: bool,
    /// Address this node of the lab, and not this machine's daemon
    #[arg(long, global = true, value_name = "NAME")]
    pub node: Option<String>,
    /// Have that daemon pass the command on to this node, over the DCN
    #[arg(long, global = true, value_name = "NODE")]
    pub remote: Option<NodeRef>,
    /// The lab's name
    #[arg(long, global = true, env = "ORBWAY_LAB", value_name = "NAME", default_value = orbway_lab::DEFAULT_NAME)]
    pub lab: String,
    /// The daemon's control socket
    #[arg(long, global = true, env = "ORBWAY_SOCKET", value_name = "PATH", default_value = DEFAULT_SOCKET)]
    pub socket: PathBuf,
}

impl Context {
    /// The lab and the index of the node that `--node` names.
    pub fn lab_node(&self) -> Result<Option<(Lab, usize)>> {
        let Some(name) = &self.node else { return Ok(None) };
        let lab = Lab::open(&self.lab)?;
        let node = lab.orbway_node(name)?;
        Ok(Some((lab, node)))
    }

    /// The way to the daemon, which is listening.
    pub fn client(&self) -> Result<Client> {
        let client = match self.lab_node()? {
            Some((lab, node)) => lab.client(node),
            None => Client::new(&self.socket),
        };
        match &self.node {
            _ if client.is_listening() => {
                let resolve = |node| client.status()?.peers.resolve(node).map_err(Error::input);
                Ok(Client { remote: self.remote.as_ref().map(resolve).transpose()?, ..client })
            }
            Some(name) => Err(Error::failed(format!(
                "{name}'s daemon is not running: start it with `orbway lab node {name} start`"
            ))),
            None => Err(Error::failed(format!(
                "no daemon is listening on {}: start one with `orbway run`, or name a lab's node with --node",
                client.socket.display()
            ))),
        }
    }

    /// Prints `document` as JSON if that was asked for, and else what `text` makes.
    pub fn print(&self, document: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        output::write(|out| {
            if self.json {
                serde_json::to_writer(&mut *out, document)?
            } else {
                out.write_all(text().trim_end().as_bytes())?
            }
            writeln!(out)
        })
    }
}
