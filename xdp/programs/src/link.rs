//! Sending: link headers and frame counts.

use orbway_wire::{
    DropReason, Mac, Port,
    class::Class,
    counters::Links,
    ethernet::Ethernet,
    frame::{Forwarding, Headers, LinkStart},
    shared::Word,
    tables::Tables,
};

use crate::{
    fecf,
    hop::{self, Hop, Outcome},
    maps::setting,
    packet::index_of,
    queue::{self, Carried},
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
    let index = index_of(port);
    let ([first, second], channel) = (&tables.ports[index].link_start, headers.channel());
    let count = links.frame_counts[index][channel.index()].take_number();
    headers.start_link(LinkStart([first.read(), second.read()]), channel, count);
}

/// Makes a frame ready for the link of `port`. It takes a waiting DCN segment along.
#[inline(always)]
pub fn prepare(hop: &mut Hop, port: Port) -> Result<(), DropReason> {
    let is_live = hop.is_live();
    let headers = hop.packet.view(0)?;
    write_link_fields(headers, hop.tables, hop.links, port);
    if is_live && let Some(segment) = hop.tables.outboxes[index_of(port)].take() {
        headers.control.dcn = segment;
    }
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

/// The port that a frame from the daemon is to leave by, which its destination address names.
#[inline(always)]
pub fn intended_port(ethernet: &Ethernet) -> Port {
    Port::from_bits(ethernet.destination.0[0])
}

/// Sends a frame of full length by a satellite port, if that has room for its class.
#[inline(always)]
pub fn send_frame(hop: &mut Hop, port: Port, class: Class) -> Outcome {
    queue::admit(hop, port, class, hop.packet.len(), Carried::Frame)?;
    transmit(hop, port)
}

/// Sends a frame that `port` has admitted.
#[inline(always)]
pub fn transmit(hop: &mut Hop, port: Port) -> Outcome {
    stamp(hop, port)?;
    hop.sent_by = port;
    hop::redirect(hop.output(port))
}

/// Addresses an IP packet to `mac` on the link of `port`, and counts it as sent.
#[inline(always)]
pub fn address(hop: &mut Hop, port: Port, mac: Mac) -> Result<(), DropReason> {
    let own = hop.tables.ports[index_of(port)].own.get().mac;
    hop.packet.view::<Ethernet>(0)?.address(mac, own);
    hop.count_sent(port);
    Ok(())
}

#[inline(always)]
pub fn send_packet(hop: &mut Hop, port: Port, mac: Mac) -> Outcome {
    address(hop, port, mac)?;
    hop.sent_by = port;
    hop::redirect(hop.output(port))
}

/// Gives the kernel an IP packet through the host interface, whose two ends share one address.
#[inline(always)]
pub fn send_to_host(hop: &mut Hop) -> Outcome {
    send_packet(hop, Port::HOST, hop.tables.ports[Port::HOST.index()].own.get().mac)
}
