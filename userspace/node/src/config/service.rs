//! The `[[service]]` tables. `docs/services.md` describes every key.

#![allow(missing_docs, reason = "the manual describes every key")]

use std::net::SocketAddr;

use orbway_dataplane::NodeSpec;
use orbway_link::aos::Kind;
use orbway_routes::{NodeRef, Peers, Target, TargetFields};
use orbway_wire::{Label, Port, frame::Channel};
use serde::{Deserialize, Serialize};

use super::check_rate;
use crate::entry;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Udp,
    Tcp,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServiceSection {
    pub channel: u8,
    pub kind: Kind,
    pub protocol: Protocol,
    pub listen: Option<SocketAddr>,
    pub deliver: Option<SocketAddr>,
    pub label: Option<Label>,
    pub port: Option<Port>,
    pub to: Option<NodeRef>,
    pub bandwidth_mbps: Option<f64>,
}

/// A checked service.
#[derive(Clone, Debug)]
pub struct Service {
    pub channel: Channel,
    /// Where its frames go, if it sends.
    pub target: Option<Target>,
    pub section: ServiceSection,
}

impl ServiceSection {
    pub(super) fn check(
        &self,
        spec: &NodeSpec,
        peers: &Peers,
        earlier: &[Service],
    ) -> Result<Service, String> {
        let Self { label, port, listen, deliver, protocol, .. } = *self;
        entry::check_gateway(spec).and(self.bandwidth_mbps.map_or(Ok(()), check_rate))?;
        let is_free =
            |channel: &Channel| ![Channel::LINK, Channel::IP, Channel::IDLE].contains(channel);
        let channel =
            Channel::new(self.channel).filter(is_free).ok_or("`channel` must be 2 to 62")?;
        let fields = TargetFields { to: self.to.clone(), via: None, label, port, blackhole: false };
        let sends = label.is_some() || port.is_some() || self.to.is_some();
        let target =
            sends.then(|| fields.resolve(peers)).transpose().map_err(|error| error.to_string())?;
        target.map(|target| entry::check_target(spec, target)).transpose()?;
        let shares_address = |other: &Service| {
            listen.is_some() && (other.section.protocol, other.section.listen) == (protocol, listen)
        };
        Err(match protocol {
            _ if self.kind == Kind::Ip => {
                "IP has channel 1 already: `kind` must be `packet`, `bitstream` or `access`"
            }
            _ if earlier.iter().any(|other| other.channel == channel) => {
                "this `channel` is given twice"
            }
            _ if earlier.iter().any(shares_address) => "another service has this `listen` address",
            _ if listen.into_iter().chain(deliver).any(|address| address.port() == 0) => {
                "an address needs a port that is not 0"
            }
            Protocol::Tcp if listen.is_none() || deliver.is_some() => {
                "a TCP service has `listen`, and delivers to the client that connects"
            }
            Protocol::Udp if listen.or(deliver).is_none() => {
                "a UDP service needs `listen`, `deliver` or both"
            }
            Protocol::Udp if listen.is_some() != sends => {
                "to send, a UDP service needs `listen`, and either `label` and `port` or `to`"
            }
            _ => return Ok(Service { channel, target, section: self.clone() }),
        }
        .into())
    }
}
