//! The ways of forwarding that are measured: what each is sent, and how a hop is set up for it.

use std::{fmt, net::Ipv4Addr};

use clap::ValueEnum;
use orbway_dataplane::{
    Action, Classes, Dataplane, Framing, NodeSpec, PortKind, PortSpec, XdpChoice, baseline::Program,
};
use orbway_kernel::{Interface, Netlink, Route, RouteKind, sysctl};
use orbway_node::{Error, Result};
use orbway_packet::{Addresses, IpPacket};
use orbway_routes::{Prefix, PrefixTable};
use orbway_wire::{
    Label, Mac, NodeId, Port, SessionId,
    entry::Directions,
    ethernet::{self, Ethernet},
    frame::{self, Channel, Forwarding, Headers, Mode, PrimaryHeader},
    ip::{Family, Header, Ipv4},
    payload::{IdleHeader, PacketStart},
};
use serde::Serialize;
use zerocopy::{FromZeros, IntoBytes};

use crate::{bench::veth::MAC, output::word};

const ROUTER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
const FAR_NODE: NodeId = NodeId(1000);
const SESSION: SessionId = SessionId(7);
/// More than a core can send, so that nothing queues.
const FEATURED_MBPS: f64 = 400_000.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, ValueEnum)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum Subject {
    Kernel,
    FibRouter,
    Redirect,
    Label,
    Datagram,
    LabelFixed,
    LabelFecf,
    Featured,
    Testpmd,
    Encapsulate,
    EncapsulateFixed,
    Decapsulate,
    DecapsulateFixed,
    #[serde(rename = "replicate_2")]
    #[value(name = "replicate_2")]
    Replicate2,
    #[serde(rename = "replicate_4")]
    #[value(name = "replicate_4")]
    Replicate4,
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&word(self))
    }
}

/// The label that hop `index` receives, so that every hop changes it.
fn label_at(index: usize) -> Label {
    Label(100 + 97 * index as u16)
}

/// Gives a hop of [`Subject::Featured`] what it has besides its FECF: a rate on the port that its
/// frames leave by, and a multicast session that they do not belong to.
fn turn_features_on(node: &mut Dataplane, out: Port) -> Result<()> {
    node.set_classes(Classes::default());
    node.set_rate(out, Some(FEATURED_MBPS));
    let ports = node.ports().keys().copied().collect();
    Ok(node.set_session(SESSION, Some(ports), false)?)
}

impl Subject {
    /// Whether what a hop sends is what the next one takes, so that hops can be chained.
    pub fn chains(self) -> bool {
        self <= Self::Featured
    }

    /// How many frames a hop sends for each that it receives.
    pub fn copies(self) -> usize {
        match self {
            Self::Replicate2 => 2,
            Self::Replicate4 => 4,
            _ => 1,
        }
    }

    fn framing(self) -> Framing {
        match self {
            Self::LabelFixed
            | Self::LabelFecf
            | Self::Featured
            | Self::EncapsulateFixed
            | Self::DecapsulateFixed => Framing::Fixed,
            _ => Framing::Short,
        }
    }

    fn encapsulates(self) -> bool {
        matches!(self, Self::Encapsulate | Self::EncapsulateFixed)
    }

    fn decapsulates(self) -> bool {
        matches!(self, Self::Decapsulate | Self::DecapsulateFixed)
    }

    /// What the first hop receives.
    pub fn frame(self) -> Vec<u8> {
        self.frame_at(0)
    }

    /// What hop `index` receives: Ethernet's smallest IP packet, bare or in a frame.
    pub fn frame_at(self, index: usize) -> Vec<u8> {
        let addresses =
            Addresses::V4 { source: [198, 18, 1, 2].into(), destination: [198, 19, 0, 2].into() };
        let udp = IpPacket { ttl: 255, ..IpPacket::udp(addresses, 9, 9, &[0; 18]) };
        // So short a payload is never refused.
        let packet = udp.to_frame(orbway_wire::Mac([2, 0, 0, 0, 0, 2]), MAC).unwrap_or_default();
        let (mode, selector) = match self {
            Self::Kernel | Self::FibRouter | Self::Encapsulate | Self::EncapsulateFixed => {
                return packet;
            }
            Self::Redirect
            | Self::Testpmd
            | Self::Label
            | Self::LabelFixed
            | Self::LabelFecf
            | Self::Featured => (Mode::Label, label_at(index).0),
            Self::Decapsulate | Self::DecapsulateFixed => (Mode::Label, Label::DELIVER.0),
            Self::Datagram => (Mode::Datagram, FAR_NODE.0),
            Self::Replicate2 | Self::Replicate4 => (Mode::Multicast, SESSION.0),
        };
        let mut headers = Headers::new_zeroed();
        let ether_type = ethernet::DEFAULT_SATELLITE_TYPE.into();
        headers.ethernet = Ethernet { destination: Mac::BROADCAST, source: MAC, ether_type };
        headers.primary = PrimaryHeader::new(0, Channel::IP, 0);
        headers.control.forwarding = Forwarding::new(mode, selector, 0, 255, NodeId(999));
        let ip = &packet[ethernet::HEADER_LEN..];
        let start = PacketStart::new(Ipv4::IPE, ip.len() as u16);
        let mut frame = [headers.as_bytes(), start.as_bytes(), ip].concat();
        let full = ethernet::HEADER_LEN + usize::from(frame::DEFAULT_LEN);
        if let (Framing::Fixed, IdleHeader::Four(idle)) =
            (self.framing(), IdleHeader::filling((full - frame.len()) as u16))
        {
            frame.extend(idle);
            frame.resize(full, 0);
        }
        frame
    }

    /// Makes the calling thread's namespace hop `index`, from `inputs` to `outputs`.
    pub fn install(self, index: usize, inputs: &[Interface], outputs: &[Interface]) -> Result<()> {
        let netlink = Netlink::open()?;
        let output = outputs[0].index;
        if matches!(self, Self::Kernel | Self::FibRouter) {
            sysctl::set("ipv4/ip_forward", "1")?;
            let by = |gateway| RouteKind::Unicast { interface: output, gateway };
            netlink.add_route(&Route::new(ipnet::IpNet::V4(ROUTER.into()), by(None)))?;
            netlink.add_route(&Route::new(
                Prefix::everything(Family::V4).net(),
                by(Some(ROUTER.into())),
            ))?;
            netlink.add_neighbour(output, ROUTER.into(), MAC)?;
        }
        let program = match self {
            Self::Kernel => return Ok(()),
            Self::FibRouter => Program::fib_router(output)?,
            Self::Redirect => Program::redirect(output)?,
            Self::Testpmd => return Err(Error::failed("testpmd is no hop of a chain")),
            _ => return self.install_orbway(index, inputs, outputs),
        };
        Ok(inputs.iter().try_for_each(|input| program.attach(&netlink, input))?)
    }

    fn install_orbway(
        self,
        index: usize,
        inputs: &[Interface],
        outputs: &[Interface],
    ) -> Result<()> {
        let kind = |ground| if ground { PortKind::Ground } else { PortKind::Satellite };
        let outputs = outputs.iter().map(|each| (each, kind(self.decapsulates())));
        let interfaces = outputs.chain(inputs.iter().map(|each| (each, kind(self.encapsulates()))));
        let ports = interfaces.zip(1..).map(|((interface, kind), number)| PortSpec {
            xdp: XdpChoice::Native,
            ..PortSpec::new(Port::from_bits(number), kind, &interface.name)
        });
        let spec = NodeSpec::new(NodeId(1 + index as u16), ports.collect());
        let mut node = Dataplane::prepare(NodeSpec {
            framing: self.framing(),
            fecf: matches!(self, Self::LabelFecf | Self::Featured),
            ..spec
        })?;

        let out = Port::from_bits(1);
        match self {
            Self::Datagram => node.set_destination(FAR_NODE, Some(Directions::plain(out, out))),
            Self::Label | Self::LabelFixed | Self::LabelFecf => {
                node.set_label(label_at(index), Some((label_at(index + 1), out)))?
            }
            Self::Featured => {
                node.set_label(label_at(index), Some((label_at(index + 1), out)))?;
                turn_features_on(&mut node, out)?;
            }
            Self::Replicate2 | Self::Replicate4 => {
                let ports = (1..=self.copies() as u8).map(Port::from_bits).collect();
                node.set_session(SESSION, Some(ports), false)?;
            }
            _ => {
                let action = if self.encapsulates() {
                    Action::Push(label_at(0), out)
                } else {
                    Action::Router(out, MAC)
                };
                let mut routes = PrefixTable::default();
                let subnet = ipnet::Ipv4Net::new_assert(Ipv4Addr::new(198, 19, 0, 0), 24);
                routes.set(Prefix::covering(subnet.into()), Some(node.add_next_hop(action)?));
                node.replace_routes(&routes, || Result::Ok(()))?;
            }
        }
        Ok(node.activate()?)
    }
}
