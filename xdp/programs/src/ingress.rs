//! What arrives on each kind of port, and who deals with it.

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_REDIRECT};
use orbway_wire::{
    DropReason, Label, NodeId, PassReason, PathSlot, SessionId,
    counters::Bank,
    ethernet::{self, Ethernet},
    frame::{Channel, Headers, Mode},
    ip::{Header, Ipv4, Ipv6},
};

use crate::{
    datagram, encapsulation,
    hop::{Hop, Outcome, Stop},
    label, link,
    maps::setting,
    multicast,
    packet::Packet,
    router::{self, Side},
};

/// Counts a packet in, forwards it, and gives the kernel its verdict.
#[inline(always)]
pub fn receive(packet: Packet, from: Side, bank: Bank) -> u32 {
    let ifindex = packet.ingress_ifindex();
    let Some(mut hop) = Hop::new(packet, ifindex, bank) else { return XDP_ABORTED };
    let outcome = if hop.links.cut.get().contains(hop.port) {
        Err(DropReason::LinkCut.into())
    } else {
        hop.count_received();
        if from == Side::Satellite { switch(&mut hop) } else { route(&mut hop, from) }
    };
    hop.conclude(outcome, XDP_REDIRECT)
}

/// Forwards a frame by its mode.
#[inline(always)]
fn switch(hop: &mut Hop) -> Outcome {
    if hop.packet.view::<Ethernet>(0)?.ether_type != setting!(ether_type) {
        return Err(PassReason::NotRouted.into());
    }
    let (length, limit) = (hop.packet.len() - ethernet::HEADER_LEN, setting!(frame_length).into());
    let headers = hop.packet.view::<Headers>(0)?;
    if length > limit || (setting!(fixed) != 0 && length < limit) {
        return Err(DropReason::BadFrameLength.into());
    }
    if !headers.primary.is_aos() {
        return Err(DropReason::BadVersion.into());
    }
    if headers.primary.channel() == Channel::IDLE {
        return Err(DropReason::IdleFrame.into());
    }
    let forwarding = &headers.control.forwarding;
    if !forwarding.is_known_version() {
        return Err(DropReason::BadVersion.into());
    }
    let selector = forwarding.selector.get();
    match forwarding.mode() {
        Mode::Label if Label(selector) != Label::DELIVER => {
            return label::swap(hop, Label(selector));
        }
        Mode::Datagram if selector != setting!(node) => {
            return datagram::forward(hop, NodeId(selector));
        }
        Mode::Multicast => return multicast::forward(hop, SessionId(selector)),
        Mode::Link => return Err(DropReason::IdleFrame.into()),
        Mode::Label => hop.count_path(PathSlot::DELIVER),
        Mode::Datagram => {}
    }
    deliver(hop)
}

/// Takes the packet out of a frame that ends here, and routes it like any other.
#[inline(always)]
fn deliver(hop: &mut Hop) -> Outcome {
    if setting!(gateway) == 0 {
        return Err(DropReason::NotGateway.into());
    }
    encapsulation::unwrap(&mut hop.packet)?;
    match route(hop, Side::Satellite) {
        // The kernel must see it arrive where its own routes to the far side leave.
        Err(Stop::Pass(reason)) => link::send_to_host(hop, reason),
        outcome => outcome,
    }
}

#[inline(always)]
fn route(hop: &mut Hop, from: Side) -> Outcome {
    match hop.packet.view::<Ethernet>(0)?.ether_type.get() {
        Ipv4::ETHER_TYPE => router::route::<Ipv4>(hop, from),
        Ipv6::ETHER_TYPE => router::route::<Ipv6>(hop, from),
        other if other == setting!(ether_type) => Err(DropReason::WrongPort.into()),
        _ => Err(PassReason::NotRouted.into()),
    }
}
