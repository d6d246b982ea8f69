//! The kernel's ARP and neighbour discovery caches.

use std::net::IpAddr;

use orbway_wire::Mac;
use rtnetlink::{
    packet_core::NLM_F_CREATE,
    packet_route::{
        AddressFamily, RouteNetlinkMessage as Message,
        neighbour::{
            NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
        },
    },
};

use crate::{Context, IfIndex, Netlink, Result, netlink::CREATE_OR_REPLACE};

/// What is known of a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reachability {
    /// Its address is good, or is being confirmed.
    Known(Mac),
    /// It had this address. The kernel asks again only when it next sends there itself.
    Stale(Mac),
    /// It has not answered.
    Unknown,
}

impl Reachability {
    /// The address to send to.
    pub fn mac(self) -> Option<Mac> {
        match self {
            Self::Known(mac) | Self::Stale(mac) => Some(mac),
            Self::Unknown => None,
        }
    }
}

/// A host on one of this machine's links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbour {
    /// The link.
    pub interface: IfIndex,
    /// Its IP address.
    pub address: IpAddr,
    /// What is known of it.
    pub state: Reachability,
}

impl Neighbour {
    pub(crate) fn parse(message: NeighbourMessage) -> Option<Self> {
        let mut address = None;
        let mut mac = None;
        for attribute in message.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => {
                    address = Some(IpAddr::from(v4));
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => {
                    address = Some(IpAddr::from(v6));
                }
                NeighbourAttribute::LinkLayerAddress(octets) => mac = octets.try_into().ok(),
                _ => {}
            }
        }
        let state = match (message.header.state, mac.map(Mac)) {
            (NeighbourState::Incomplete | NeighbourState::Failed | NeighbourState::None, _)
            | (_, None) => Reachability::Unknown,
            (NeighbourState::Stale, Some(mac)) => Reachability::Stale(mac),
            (_, Some(mac)) => Reachability::Known(mac),
        };
        let is_ip = matches!(message.header.family, AddressFamily::Inet | AddressFamily::Inet6);
        let address = address.filter(|address| is_ip && !address.is_multicast())?;
        Some(Self { interface: IfIndex(message.header.ifindex), address, state })
    }
}

fn message(interface: IfIndex, address: IpAddr) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    let (family, address) = match address {
        IpAddr::V4(v4) => (AddressFamily::Inet, NeighbourAddress::Inet(v4)),
        IpAddr::V6(v6) => (AddressFamily::Inet6, NeighbourAddress::Inet6(v6)),
    };
    message.header.family = family;
    message.header.ifindex = interface.0;
    message.attributes.push(NeighbourAttribute::Destination(address));
    message
}

impl Netlink {
    /// Every neighbour.
    pub fn neighbours(&self) -> Result<Vec<Neighbour>> {
        self.dump(&Message::GetNeighbour(NeighbourMessage::default()), |answer| match answer {
            Message::NewNeighbour(neighbour) => Neighbour::parse(neighbour),
            _ => None,
        })
        .to("list the neighbours")
    }

    /// Has the kernel resolve or confirm a neighbour, as if it were sending there.
    pub fn solicit(&self, interface: IfIndex, address: IpAddr) -> Result<()> {
        let mut message = message(interface, address);
        message.header.flags = NeighbourFlags::Use;
        self.command(Message::NewNeighbour(message), NLM_F_CREATE)
            .to(format_args!("resolve {address}"))
    }

    /// Adds a neighbour that never expires.
    pub fn add_neighbour(&self, interface: IfIndex, address: IpAddr, mac: Mac) -> Result<()> {
        let mut message = message(interface, address);
        message.header.state = NeighbourState::Permanent;
        message.attributes.push(NeighbourAttribute::LinkLayerAddress(mac.0.into()));
        self.command(Message::NewNeighbour(message), CREATE_OR_REPLACE)
            .to(format_args!("add the neighbour {address}"))
    }
}
