//! The program of the fan-outs' device maps: it finishes each copy for the port that it leaves by.

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_PASS};
use orbway_wire::{
    DropReason, Port, PortSet,
    counters::Bank,
    ethernet::{self, Ethernet},
    ip::{Header, Ipv4, Ipv6, Scope},
};

use crate::{
    copies::{self, Order},
    encapsulation, fecf,
    hop::{Hop, Outcome, Stop},
    link,
    maps::setting,
    packet::{Packet, index_of},
};

#[inline(always)]
pub fn run(packet: Packet) -> u32 {
    let ifindex = packet.egress_ifindex();
    let Some(mut hop) = Hop::new(packet, ifindex, Bank::Live) else { return XDP_ABORTED };
    let outcome = finish(&mut hop);
    hop.conclude(outcome, XDP_PASS)
}

#[inline(always)]
fn finish(hop: &mut Hop) -> Outcome {
    let order = *hop.packet.view::<Order>(0)?;
    if !PortSet(order.ports.get()).contains(hop.port) {
        return Err(Stop::CONSUMED);
    }
    copies::unfold(&mut hop.packet)?;
    if hop.tables.satellite.get().contains(hop.port) {
        Ok(copies::finish_frame(hop, order.is_reserved != 0)?)
    } else {
        // A packet that entered at this gateway has lost its TTL for this router already.
        Ok(deliver_copy(hop, order.entered_here == 0 && hop.port != Port::HOST)?)
    }
}

/// Makes a copy of a multicast frame or packet ready for a ground port or the host.
#[inline(always)]
fn deliver_copy(hop: &mut Hop, is_a_hop: bool) -> Result<(), DropReason> {
    if setting!(gateway) == 0 {
        return Err(DropReason::NotGateway);
    }
    if hop.packet.view::<Ethernet>(0)?.ether_type == setting!(ether_type) {
        fecf::check(&mut hop.packet)?;
        encapsulation::unwrap(&mut hop.packet)?;
    }
    if hop.packet.view::<Ethernet>(0)?.ether_type == Ipv4::ETHER_TYPE {
        address_to_group::<Ipv4>(hop, is_a_hop)
    } else {
        address_to_group::<Ipv6>(hop, is_a_hop)
    }
}

#[inline(always)]
fn address_to_group<H: Header>(hop: &mut Hop, is_a_hop: bool) -> Result<(), DropReason> {
    let available = hop.packet.len() - ethernet::HEADER_LEN;
    let header = hop.packet.view::<H>(ethernet::HEADER_LEN)?;
    if header.check(available)? > hop.tables.ports[index_of(hop.port)].own.get().mtu.into() {
        return Err(DropReason::TooBig);
    }
    if header.scope() != Scope::Multicast {
        return Err(DropReason::BadAddress);
    }
    if is_a_hop {
        if header.ttl() <= 1 {
            return Err(DropReason::TtlExpired);
        }
        header.decrement_ttl();
    }
    let mac = header.group_mac();
    link::address(hop, hop.port, mac)
}
