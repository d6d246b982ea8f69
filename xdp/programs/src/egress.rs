//! The device map's program: it finishes each frame for the port that it leaves by.
//!
//! The kernel runs one program on all that a device has queued, chosen by the first frame. So
//! when any frame needs this program all get it, and it lets finished ones through.

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_PASS};
use orbway_wire::{
    DropReason, Port,
    counters::Bank,
    ethernet::{self, Ethernet},
    frame::Headers,
    ip::{Header, Ipv4, Ipv6, Scope},
};

use crate::{
    encapsulation, fecf, fold,
    hop::{Hop, Stop},
    link,
    maps::setting,
    packet::Packet,
    tunnel,
};

#[inline(always)]
pub fn run(mut packet: Packet) -> u32 {
    if !packet.view::<Ethernet>(0).is_ok_and(|ethernet| link::is_unfinished(ethernet)) {
        return XDP_PASS;
    }
    let ifindex = packet.egress_ifindex();
    let Some(mut hop) = Hop::new(packet, ifindex, Bank::Live) else { return XDP_ABORTED };
    let finished = fold::unfold(&mut hop.packet).and_then(|()| {
        if hop.tables.satellite.get().contains(hop.port) {
            finish_frame(&mut hop)
        } else {
            deliver_copy(&mut hop)
        }
    });
    hop.conclude(finished.map_err(Stop::Drop), XDP_PASS)
}

#[inline(always)]
fn finish_frame(hop: &mut Hop) -> Result<(), DropReason> {
    if hop.packet.view::<Headers>(0)?.control.forwarding.hop_limit == 0 {
        return Err(DropReason::HopLimit);
    }
    link::require_up(hop.tables, hop.port)?;
    tunnel::label_copy(hop)?;
    encapsulation::pad(&mut hop.packet)?;
    fecf::append(hop)?;
    link::stamp(hop, hop.port)
}

/// Turns a copy of a multicast frame back into an IP packet, for a ground port or the host.
#[inline(always)]
fn deliver_copy(hop: &mut Hop) -> Result<(), DropReason> {
    if setting!(gateway) == 0 {
        return Err(DropReason::NotGateway);
    }
    // A packet that entered at this gateway has lost its TTL for this router already.
    let entered_here = hop.packet.view::<Headers>(0)?.control.forwarding.origin == setting!(node);
    let is_a_hop = !entered_here && hop.port != Port::HOST;
    fecf::check(hop)?;
    encapsulation::unwrap(&mut hop.packet)?;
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
    if header.check(available)? > hop.tables.ports[hop.port.index()].own.get().mtu.into() {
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
