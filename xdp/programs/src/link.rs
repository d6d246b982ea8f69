//! Sending: link headers, frame counts, and the choice between a redirect and copies.

use aya_ebpf::bindings::{BPF_F_BROADCAST, BPF_F_EXCLUDE_INGRESS};
use orbway_wire::{
    DropReason, Mac, PassReason, Port,
    counters::Links,
    entry::FanoutSlot,
    ethernet::Ethernet,
    frame::{Forwarding, Headers, LinkStart},
    shared::Word,
    tables::{Device, Tables},
};

use crate::{
    encapsulation, fecf, fold,
    hop::{self, Hop, Outcome},
    maps::{FANOUTS, setting},
    packet::Packet,
    queue,
};

/// `port`, if it is a satellite port that can send.
#[inline(always)]
pub fn require_up(tables: &Tables, port: Port) -> Result<Port, DropReason> {
    if tables.satellite_up.get().contains(port) { Ok(port) } else { Err(DropReason::PortDown) }
}

#[inline(always)]
pub fn spend_hop(forwarding: &mut Forwarding) -> Result<(), DropReason> {
    if forwarding.hop_limit <= 1 {
        return Err(DropReason::HopLimit);
    }
    forwarding.hop_limit -= 1;
    Ok(())
}

/// Whether a packet of `len` octets, Ethernet header and all, can be one of this network's frames.
#[inline(always)]
pub fn has_frame_length(len: usize) -> bool {
    len.wrapping_sub(setting!(shortest).into()) <= setting!(leeway).into()
}

/// Writes all that belongs to the link of `port` into a frame.
#[inline(always)]
pub fn write_link_fields(headers: &mut Headers, tables: &Tables, links: &Links, port: Port) {
    let ([first, second], channel) = (&tables.ports[port.index()].link_start, headers.channel());
    let count = links.frame_counts[port.index()][channel.index()].take_number();
    headers.start_link(LinkStart([first.read(), second.read()]), channel, count);
}

/// Makes a frame ready for the link of `port`. It takes a waiting DCN segment along.
#[inline(always)]
pub fn prepare(hop: &mut Hop, port: Port) -> Result<(), DropReason> {
    let is_live = hop.is_live();
    let headers = hop.packet.view(0)?;
    write_link_fields(headers, hop.tables, hop.links, port);
    if is_live && let Some(segment) = hop.tables.outboxes[port.index()].take() {
        headers.control.dcn = segment;
    }
    queue::join(hop, port);
    Ok(())
}

/// Prepares a frame, and counts it as sent.
#[inline(always)]
pub fn stamp(hop: &mut Hop, port: Port) -> Result<(), DropReason> {
    prepare(hop, port)?;
    fecf::toggle_headers(hop)?;
    hop.count_sent(port);
    Ok(())
}

/// Marks a frame as the egress program's to finish: no station has a source address of zero.
/// The destination address carries `port`, for an adapter's inner end to read.
#[inline(always)]
pub fn leave_unfinished(hop: &mut Hop, port: Port) -> Result<(), DropReason> {
    hop.packet.view::<Ethernet>(0)?.address(Mac::from_word(port.number().into()), Mac::ZERO);
    Ok(())
}

#[inline(always)]
pub fn is_unfinished(ethernet: &Ethernet) -> bool {
    ethernet.source.word() == 0
}

/// The port that an unfinished unicast frame is to leave by.
#[inline(always)]
pub fn intended_port(ethernet: &Ethernet) -> Port {
    Port::from_bits(ethernet.destination.0[0])
}

/// Sends a frame of full length by a satellite port.
#[inline(always)]
pub fn send_frame(hop: &mut Hop, port: Port) -> Outcome {
    if hop.tables.egress_program.get() {
        leave_unfinished(hop, port)?;
    } else {
        stamp(hop, port)?;
    }
    hop::redirect(Device::Output(port))
}

/// Sends a frame that was made here and may need padding.
///
/// A small packet often comes in a buffer too small to pad. A copy gets a whole page, and joins
/// the same transmit queue, so it keeps its place among the others.
#[inline(always)]
pub fn send_new_frame(hop: &mut Hop, port: Port) -> Outcome {
    // An adapter is a queue of its own: if some frames took it and others not, they would overtake.
    let by_adapter = setting!(fixed) != 0 && hop.tables.generic.get().contains(hop.port);
    if by_adapter || encapsulation::pad(&mut hop.packet).is_err() {
        return send_copies(hop, Copies::Padded(port));
    }
    send_frame(hop, port)
}

/// Why a frame is copied.
#[derive(Clone, Copy)]
pub enum Copies {
    /// To make room for its padding.
    Padded(Port),
    /// To go down each branch of a tree, except the one it came by.
    Branches(FanoutSlot),
    /// To take both routes of a protected path.
    Twins(FanoutSlot),
}

#[inline(always)]
pub fn send_copies(hop: &mut Hop, copies: Copies) -> Outcome {
    leave_unfinished(hop, if let Copies::Padded(port) = copies { port } else { Port::HOST })?;
    if hop.tables.generic.get().contains(hop.port) {
        hop::redirect(Device::Adapter(hop.port))
    } else {
        broadcast(&mut hop.packet, copies)
    }
}

/// Has the kernel copy the frame. Only native XDP gives each copy memory of its own.
#[inline(always)]
pub fn broadcast(packet: &mut Packet, copies: Copies) -> Outcome {
    fold::fold(packet)?;
    let (slot, flags) = match copies {
        Copies::Padded(port) => (FanoutSlot::padding(port), BPF_F_BROADCAST),
        Copies::Twins(slot) => (slot, BPF_F_BROADCAST),
        Copies::Branches(slot) => (slot, BPF_F_BROADCAST | BPF_F_EXCLUDE_INGRESS),
    };
    match FANOUTS.get(slot.0.into()).map(|fanout| fanout.redirect(0, flags.into())) {
        Some(Ok(_)) => Ok(()),
        _ => Err(DropReason::PortDown.into()),
    }
}

/// Addresses an IP packet to `mac` on the link of `port`, and counts it as sent.
#[inline(always)]
pub fn address(hop: &mut Hop, port: Port, mac: Mac) -> Result<(), DropReason> {
    let own = hop.tables.ports[port.index()].own.get().mac;
    hop.packet.view::<Ethernet>(0)?.address(mac, own);
    hop.count_sent(port);
    Ok(())
}

#[inline(always)]
pub fn send_packet(hop: &mut Hop, port: Port, mac: Mac) -> Outcome {
    address(hop, port, mac)?;
    hop::redirect(Device::Output(port))
}

/// Gives the kernel an IP packet through the host interface, whose two ends share one address.
#[inline(always)]
pub fn send_to_host(hop: &mut Hop, reason: PassReason) -> Outcome {
    hop.count_passed(reason);
    send_packet(hop, Port::HOST, hop.tables.ports[Port::HOST.index()].own.get().mac)
}
