//! A node's northbound interfaces: SNMP and Prometheus.
//!
//! Each has threads of its own, and is a client of the control socket like any other. So no manager,
//! however slow or busy, holds up the node's protocols for more than one request.

#![forbid(unsafe_code)]

pub mod http;
mod metrics;
mod snmp;

use orbway_node::{Config, Error, Result, control::Client};
use orbway_routes::NodeRef;
use serde::Serialize;

/// Starts the listeners that `config` has. They last as long as the process.
pub fn start(config: &Config) -> Result<()> {
    let client = Client::new(&config.socket);
    config.metrics.iter().try_for_each(|metrics| metrics::start(metrics.listen, client.clone()))?;
    config.snmp.iter().try_for_each(|snmp| snmp::start(snmp, config))
}

/// The way to the node called `name` by the DCN, or with no name to this one.
fn reach(client: &Client, name: &str) -> Result<Client> {
    if name.is_empty() {
        return Ok(client.clone());
    }
    let node: NodeRef = name.parse().map_err(Error::input)?;
    Ok(Client {
        remote: Some(client.status()?.peers.resolve(&node).map_err(Error::input)?),
        ..client.clone()
    })
}

/// The word that JSON has for `value`.
fn word(value: impl Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().into()
}
