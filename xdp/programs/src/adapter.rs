//! The two ends of the veth pair that fronts a generic port: see [`Device`].

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_DROP, XDP_REDIRECT};
use orbway_wire::{
    SessionId,
    counters::Bank,
    frame::{Headers, Mode},
    tables::Device,
};

use crate::{
    hop::{self, Hop, Outcome},
    link::{self, Copies},
    maps::TABLES,
    multicast,
    packet::Packet,
    tunnel,
};

/// Makes the copies that the generic program could not.
#[inline(always)]
pub fn fan_out(packet: Packet) -> u32 {
    let ifindex = packet.ingress_ifindex();
    let Some(mut hop) = Hop::new(packet, ifindex, Bank::Live) else { return XDP_ABORTED };
    let outcome = copy(&mut hop);
    hop.conclude(outcome, XDP_REDIRECT)
}

#[inline(always)]
fn copy(hop: &mut Hop) -> Outcome {
    let headers = hop.packet.view::<Headers>(0)?;
    let forwarding = &headers.control.forwarding;
    let copies = if forwarding.mode() == Mode::Multicast {
        let session = SessionId(forwarding.selector.get());
        Copies::Branches(multicast::entry(hop, session)?.fanout)
    } else if tunnel::is_uncopied(forwarding) {
        Copies::Twins(tunnel::fanout(forwarding)?)
    } else {
        Copies::Padded(link::intended_port(&headers.ethernet))
    };
    link::broadcast(&mut hop.packet, copies)
}

/// Hands a finished packet, which has been counted, to the real interface.
#[inline(always)]
pub fn relay(packet: &Packet) -> u32 {
    let Some(tables) = TABLES.get(0) else { return XDP_ABORTED };
    let port = hop::port_of(tables, packet.ingress_ifindex());
    if hop::redirect(Device::Interface(port)).is_ok() { XDP_REDIRECT } else { XDP_DROP }
}
