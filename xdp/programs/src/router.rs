//! The gateway as an IP router. XDP forwards the ordinary packet; the kernel gets the ones that
//! need an ICMP error, fragmentation, option processing or neighbour resolution.

use orbway_wire::{
    DropReason, Mac, PassReason, Port,
    datagram::Detour,
    entry::NextHop,
    ethernet::{self, Ethernet},
    fib,
    frame::{Headers, Mode},
    ip::{Header, Scope},
    tables::NeighbourKey,
};

use crate::{
    chunks, datagram,
    encapsulation::{self, Flow},
    hop::{Hop, Outcome, Stop},
    link,
    maps::{self, setting},
    multicast, slow, tunnel,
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

#[inline(always)]
pub fn route<H: Header>(hop: &mut Hop, from: Side) -> Outcome {
    let available = hop.packet.len() - ethernet::HEADER_LEN;
    let addressee = hop.packet.view::<Ethernet>(0)?.destination;
    let header = hop.packet.view::<H>(ethernet::HEADER_LEN)?;
    let length = header.check(available)?;
    let destination = header.destination();
    match header.scope() {
        Scope::Unicast => {}
        _ if from == Side::Satellite => return Err(DropReason::BadAddress.into()),
        Scope::Multicast => return multicast::originate::<H>(hop, from, length),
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
            Flow { mode: Mode::Label, selector: label.0, path, mark: 0 },
        ),
        NextHop::Datagram { node, path } => Exit::Satellite(
            datagram::direction(hop, node, &mut detour)?,
            Flow { mode: Mode::Datagram, selector: node.0, path, mark: detour.hops },
        ),
        NextHop::Tunnel { path } => {
            let (port, flow) = tunnel::enter(hop, path)?;
            tunnel::police(hop, path, length)?;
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
        Exit::Ground(port, mac) => link::send_packet(hop, port, mac),
        Exit::Satellite(port, flow) => {
            encapsulation::wrap::<H>(hop, flow, length)?;
            let forwarding = &mut hop.packet.view::<Headers>(0)?.control.forwarding;
            forwarding.set_detour(Detour { hops: flow.mark, ..detour });
            if setting!(packing) != 0 {
                slow::pack(hop, port)
            } else if tunnel::is_uncopied(forwarding) {
                let copies = link::Copies::Twins(tunnel::fanout(forwarding)?);
                link::send_copies(hop, copies)
            } else {
                link::send_new_frame(hop, port)
            }
        }
    }
}
