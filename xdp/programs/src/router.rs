//! The gateway as an IP router. XDP forwards the ordinary packet; the kernel gets the ones that
//! need an ICMP error, fragmentation, option processing or neighbour resolution.

use orbway_wire::{
    DropReason, Mac, PassReason, Port,
    datagram::Detour,
    entry::NextHop,
    ethernet::{self, Ethernet},
    fib,
    frame::Mode,
    ip::{Header, Ipv4, Ipv6, Scope},
    tables::NeighbourKey,
};

use crate::{
    chunks, datagram,
    hop::{Hop, Outcome, Stop},
    link,
    maps::{self, setting},
    multicast, tunnel,
    uplink::{self, Flow, Outgoing},
};

/// Where an IP packet came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Ground,
    /// Out of a frame.
    Satellite,
    /// From the kernel, which has done a router's duties already.
    Host,
}

impl Side {
    /// Leaves a packet to the kernel, unless it came from there and would only come back.
    #[inline(always)]
    fn defer(self, pass: PassReason, drop: DropReason) -> Stop {
        if self == Self::Host { drop.into() } else { pass.into() }
    }
}

/// The way out, once a packet is known to have one.
enum Exit {
    Ground(Port, Mac),
    Satellite(Port, Flow),
}

/// Routes the packet behind the Ethernet header.
#[inline(always)]
pub fn route(hop: &mut Hop, from: Side) -> Outcome {
    let routed = match hop.packet.view::<Ethernet>(0)?.ether_type.get() {
        Ipv4::ETHER_TYPE => decide::<Ipv4>(hop, from)?,
        Ipv6::ETHER_TYPE => decide::<Ipv6>(hop, from)?,
        other if other == setting!(ether_type) => return Err(DropReason::WrongPort.into()),
        _ => return Err(PassReason::NotRouted.into()),
    };
    match routed {
        Routed::Ground(port, mac) => link::send_packet(hop, port, mac),
        Routed::Satellite(outgoing) => uplink::send(hop, &outgoing),
    }
}

/// A packet that only has to be sent.
enum Routed {
    Ground(Port, Mac),
    Satellite(Outgoing),
}

#[inline(always)]
fn decide<H: Header>(hop: &mut Hop, from: Side) -> Result<Routed, Stop> {
    let available = hop.packet.len() - ethernet::HEADER_LEN;
    let addressee = hop.packet.view::<Ethernet>(0)?.destination;
    let header = hop.packet.view::<H>(ethernet::HEADER_LEN)?;
    let length = header.check(available)?;
    let destination = header.destination();
    match header.scope() {
        Scope::Unicast => {}
        _ if from == Side::Satellite => return Err(DropReason::BadAddress.into()),
        Scope::Multicast => {
            return multicast::originate::<H>(hop, from, length).map(Routed::Satellite);
        }
        Scope::Link => return Err(PassReason::NotRouted.into()),
    }
    let own_mac = hop.tables.ports[hop.port.index()].own.get().mac;
    if from == Side::Ground && addressee.word() != own_mac.word() {
        return Err(PassReason::NotRouted.into());
    }

    let slot = fib::lookup(hop.tables.fib.get(), H::FAMILY, destination, chunks::get);
    let mut detour = Detour::default();
    let exit = match hop.tables.next_hops[slot.index()].get() {
        NextHop::None => return Err(PassReason::NoRoute.into()),
        NextHop::Local => return Err(PassReason::Local.into()),
        NextHop::Kernel => return Err(PassReason::KernelRoute.into()),
        NextHop::Blackhole => return Err(DropReason::Blackhole.into()),
        NextHop::Unresolved => {
            return Err(from.defer(PassReason::Unresolved, DropReason::Unresolved));
        }
        NextHop::OnLink { port } => {
            let mac = maps::neighbour(&NeighbourKey::new(port, H::FAMILY, destination));
            Exit::Ground(port, mac.ok_or(PassReason::Unresolved)?)
        }
        NextHop::Router { port, mac } => Exit::Ground(port, mac),
        NextHop::Push { port, label, path } => Exit::Satellite(
            link::require_up(hop.tables, port)?,
            Flow::plain(Mode::Label, label.0, path),
        ),
        NextHop::Datagram { node, path } => Exit::Satellite(
            datagram::direction(hop, node, &mut detour)?,
            Flow { mark: detour.hops, ..Flow::plain(Mode::Datagram, node.0, path) },
        ),
        NextHop::Tunnel { path } => {
            let (port, flow) = tunnel::enter(hop, path)?;
            Exit::Satellite(port, flow)
        }
    };

    // The host interface's MTU is the satellite network's.
    let limiting = if let Exit::Ground(port, _) = exit { port } else { Port::HOST };
    if length > hop.tables.ports[limiting.index()].own.get().mtu.into() {
        return Err(from.defer(PassReason::TooBig, DropReason::TooBig));
    }
    if from != Side::Host {
        let header = hop.packet.view::<H>(ethernet::HEADER_LEN)?;
        if header.has_router_options() {
            return Err(PassReason::Options.into());
        }
        if header.ttl() <= 1 {
            return Err(PassReason::TtlExpired.into());
        }
        header.decrement_ttl();
    }
    match exit {
        Exit::Ground(port, mac) => Ok(Routed::Ground(port, mac)),
        Exit::Satellite(port, flow) => {
            let mut outgoing = Outgoing::new::<H>(hop, from, (port, flow), length)?;
            outgoing.forwarding.set_detour(Detour { hops: flow.mark, ..detour });
            Ok(Routed::Satellite(outgoing))
        }
    }
}
