//! What a carrier takes out of a stage, and where it goes with it.

use orbway_wire::{
    DropReason, NodeId, Port,
    datagram::Detour,
    ethernet::{self, Ethernet},
    frame::{Channel, Headers, Mode},
    lease::Message,
    payload::{self, POINTER_NO_START, PacketHeader},
    stage::{Content, Item, Slot},
};
use zerocopy::network_endian::U16;

use crate::{
    copies::{self, Reach},
    datagram,
    encapsulation::{self, DATA_FIELD, ZONE},
    fecf,
    hop::{Hop, Outcome, Stop},
    ingress, lease, link,
    maps::setting,
    multicast,
    stage::{Held, Locked},
    tunnel,
};

/// What a carrier has taken.
enum Load {
    Frame,
    Packet,
    /// An offer to pack, at the start of the buffer.
    Offer,
}

/// Fills the buffer from the oldest slot that is ready, and sends it on.
#[inline(always)]
pub fn carry(hop: &mut Hop, mut stage: Locked) -> Outcome {
    let slot = stage.slots.front().ok_or(Stop::Consumed)?;
    let item = *stage.slots.item(slot);
    hop.port = item.input;
    let load = match item.content {
        Content::Packets => take_packet(hop, &mut stage, slot),
        Content::Frame | Content::RelayedFrame => take_frame(hop, &mut stage, slot),
    };
    stage.slots.advance();
    drop(stage);
    match load? {
        Load::Frame => send_frame(hop, &item),
        Load::Packet if item.forwarding.mode() == Mode::Multicast => {
            multicast::deliver(hop, &item.forwarding)
        }
        Load::Packet => ingress::route_delivered(hop),
        Load::Offer => lease::grant(hop, &item.forwarding),
    }
}

#[inline(always)]
fn take_frame(hop: &mut Hop, stage: &mut Held, slot: Slot) -> Result<Load, Stop> {
    let len = usize::from(stage.slots.item(slot).len);
    hop.packet.resize(if setting!(fixed) != 0 { fecf::frame_end() } else { ZONE + len })?;
    stage.copy_to((slot, 0), &mut hop.packet, ZONE, len)?;
    Ok(Load::Frame)
}

#[inline(always)]
fn send_frame(hop: &mut Hop, item: &Item) -> Outcome {
    let end = ZONE + usize::from(item.len);
    // Idle fill is a packet too.
    let is_fill_first =
        item.pointer == POINTER_NO_START && setting!(fixed) != 0 && end < fecf::data_end();
    encapsulation::write_headers(&mut hop.packet, Channel::IP, item.forwarding)?;
    hop.packet.view::<U16>(DATA_FIELD)?.set(if is_fill_first { item.len } else { item.pointer });
    encapsulation::fill(&mut hop.packet, end)?;
    let reach = if item.content == Content::Frame { Reach::All } else { Reach::Satellites };
    let output = output(hop, item)?;
    copies::dispatch(hop, output, item.class, reach)
}

/// The port that admitted the frame, unless that has gone down since.
#[inline(always)]
fn output(hop: &mut Hop, item: &Item) -> Result<Port, DropReason> {
    let is_up = link::require_up(hop.tables, item.output);
    match item.forwarding.mode() {
        Mode::Datagram if is_up.is_err() => {
            let (node, mut detour) = (NodeId(item.forwarding.selector.get()), Detour::default());
            let port = datagram::direction(hop, node, &mut detour)?;
            hop.packet.view::<Headers>(0)?.control.forwarding.set_detour(detour);
            Ok(port)
        }
        Mode::Label if !tunnel::is_uncopied(&item.forwarding) => is_up,
        _ => Ok(item.output),
    }
}

/// Takes the slot's next packet. The slot holds all of it.
#[inline(always)]
fn take_packet(hop: &mut Hop, stage: &mut Held, slot: Slot) -> Result<Load, Stop> {
    let at = usize::from(stage.slots.item(slot).pointer);
    let header = PacketHeader::read(stage.view(slot, at)).ok_or(DropReason::BadEncapsulation)?;
    stage.slots.item(slot).pointer = (at + header.packet_len) as u16;
    let counts = stage.counts().filter(|_| setting!(packing) != 0);
    if !header.is_ip && payload::is_idle(*stage.view(slot, at)) {
        let message = *stage.view::<Message>(slot, at);
        if setting!(negotiates) == 0 || !message.is_offer() {
            return Err(Stop::Consumed);
        }
        hop.packet.resize(Message::LEN)?;
        *hop.packet.view(0)? = message;
        return Ok(Load::Offer);
    }

    let start = header.header_len + 1;
    let ether_type = encapsulation::ether_type(*stage.view(slot, at + header.header_len));
    if let Some(counts) = counts {
        counts.octets.count(header.packet_len as u64);
        counts.undelivered.count((!header.is_ip || ether_type.is_err()).into());
    }
    if !header.is_ip || header.packet_len <= start {
        return Err(DropReason::BadEncapsulation.into());
    }
    let (ether_type, len) = (ether_type?, header.packet_len - start);
    hop.packet.resize(ethernet::HEADER_LEN + len)?;
    stage.copy_to((slot, at + start), &mut hop.packet, ethernet::HEADER_LEN, len)?;
    hop.packet.view::<Ethernet>(0)?.ether_type.set(ether_type);
    Ok(Load::Packet)
}
