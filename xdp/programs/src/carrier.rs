//! What a carrier takes out of a stage, and where it goes with it.

use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use orbway_wire::{
    DropReason, NodeId, Port, SessionId,
    counters::Bank,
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
    packet::{Packet, copy_forwarding, selector_of},
    router,
    stage::{Held, Locked},
    token, tunnel,
};

/// What a carrier has taken from a slot of packets.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Load {
    Packet,
    /// An offer to pack, at the start of the buffer.
    Offer,
}

/// Fills the buffer from the oldest slot that is ready, and sends it on.
#[inline(always)]
pub fn carry(hop: &mut Hop, mut stage: Locked) -> Outcome {
    let slot = stage.slots.front().ok_or(Stop::CONSUMED)?;
    let item = stage.slots.item(slot);
    hop.port = item.input;
    match item.content {
        Content::Packets => carry_packet(hop, stage, slot),
        Content::Frame => carry_frame(hop, stage, slot, Reach::All),
        Content::RelayedFrame => carry_frame(hop, stage, slot, Reach::Satellites),
    }
}

#[inline(always)]
fn carry_frame(hop: &mut Hop, mut stage: Locked, slot: Slot, reach: Reach) -> Outcome {
    let Item { len, output, class, .. } = *stage.slots.item(slot);
    let taken = take_frame(hop, &mut stage, slot);
    stage.slots.advance();
    drop(stage);
    taken?;
    encapsulation::fill(&mut hop.packet, ZONE + usize::from(len))?;
    let output = working_port(hop, output)?;
    copies::dispatch(hop, output, class, reach)
}

#[inline(always)]
fn carry_packet(hop: &mut Hop, mut stage: Locked, slot: Slot) -> Outcome {
    let forwarding = &stage.slots.item(slot).forwarding;
    let (mode, selector, origin) = (forwarding.mode(), forwarding.selector, forwarding.origin);
    let start = stage.slots.item(slot).pointer;
    let taken = take_packet(hop, &mut stage, slot);
    if taken == Ok(Load::Packet) {
        count_octets(&mut stage, slot, start);
    } else if taken == Err(DropReason::BadEncapsulation.into())
        && let Some(counts) = stage.counts()
    {
        counts.undelivered.count(1);
    }
    stage.slots.advance();
    drop(stage);
    match taken? {
        Load::Packet if mode == Mode::Multicast => {
            multicast::deliver(hop, SessionId(selector.get()), NodeId(origin.get()))
        }
        Load::Packet => ingress::route_delivered(hop),
        Load::Offer => lease::grant(hop, mode, selector.get()),
    }
}

/// Fills a carrier that was sent straight to a port, if the oldest load is an ordinary one for that
/// port. It runs as a device map's program, and lets through all that is no token.
#[inline(always)]
pub fn fill_at_port(mut packet: Packet) -> u32 {
    if !token::is_token(&mut packet) {
        return XDP_PASS;
    }
    let ifindex = packet.egress_ifindex();
    let Some(mut hop) = Hop::new(packet, ifindex, Bank::Live) else { return XDP_DROP };
    let Ok(mut stage) = token::lock_running_stage(&mut hop.packet) else { return XDP_DROP };
    token::note_arrival(&mut stage);
    let Some(slot) = stage.slots.front().filter(|_| stage.pump.run != 0) else { return XDP_DROP };
    let item = stage.slots.item(slot);
    let is_unicast = item.forwarding.mode() != Mode::Multicast;
    if item.content == Content::Packets {
        let at = item.pointer;
        if is_unicast && take_for_ground(&mut hop, &mut stage, slot).is_ok() {
            stage.slots.advance();
            return XDP_PASS;
        }
        stage.slots.item(slot).pointer = at;
    } else if is_unicast
        && !tunnel::is_uncopied(&item.forwarding)
        && link::require_up(hop.tables, item.output) == Ok(hop.port)
    {
        let end = ZONE + usize::from(item.len);
        let taken = take_frame(&mut hop, &mut stage, slot);
        stage.slots.advance();
        drop(stage);
        let port = hop.port;
        let sent = taken
            .and_then(|()| encapsulation::fill(&mut hop.packet, end))
            .and_then(|()| link::stamp(&mut hop, port));
        return hop.conclude(sent.map_err(Stop::from), XDP_PASS);
    }
    // The rest of the batch is dropped, and the next comes round the loop.
    stage.pump.run = 0;
    XDP_DROP
}

/// Takes the slot's next packet, if it is to leave by the hop's port, and makes it ready for that.
#[inline(always)]
fn take_for_ground(hop: &mut Hop, stage: &mut Held, slot: Slot) -> Outcome {
    let start = stage.slots.item(slot).pointer;
    if take_packet(hop, stage, slot)? != Load::Packet {
        return Err(Stop::CONSUMED);
    }
    router::route_to_own_port(hop, &mut stage.pump.route)?;
    count_octets(stage, slot, start);
    Ok(())
}

/// Counts what has been taken from a slot of packets since `start`.
#[inline(always)]
fn count_octets(stage: &mut Held, slot: Slot, start: u16) {
    if let Some(counts) = stage.counts() {
        counts.octets.count(stage.slots.item(slot).pointer.wrapping_sub(start).into());
    }
}

/// Makes the slot's frame, except for its fill.
#[inline(always)]
fn take_frame(hop: &mut Hop, stage: &mut Held, slot: Slot) -> Result<(), DropReason> {
    let len = usize::from(stage.slots.item(slot).len);
    hop.packet.resize(if setting!(fixed) != 0 { fecf::frame_end() } else { ZONE + len })?;
    stage.copy_to((slot, 0), &mut hop.packet, ZONE, len)?;
    let item = stage.slots.item(slot);
    let headers = encapsulation::start_frame(&mut hop.packet, Channel::IP)?;
    copy_forwarding(&item.forwarding, &mut headers.control.forwarding);
    // Idle fill is a packet too.
    let has_fill = setting!(fixed) != 0 && len < encapsulation::zone_len();
    let pointer =
        if item.pointer == POINTER_NO_START && has_fill { item.len } else { item.pointer };
    hop.packet.view::<U16>(DATA_FIELD)?.set(pointer);
    Ok(())
}

/// The port that admitted the frame, unless that has gone down since.
#[inline(always)]
fn working_port(hop: &mut Hop, admitted: Port) -> Result<Port, DropReason> {
    let if_up = link::require_up(hop.tables, admitted);
    let forwarding = &hop.packet.view::<Headers>(0)?.control.forwarding;
    match forwarding.mode() {
        Mode::Datagram if if_up.is_err() => {
            let (node, mut detour) = (NodeId(selector_of(forwarding)), Detour::default());
            let port = datagram::direction(hop, node, &mut detour)?;
            hop.packet.view::<Headers>(0)?.control.forwarding.set_detour(detour);
            Ok(port)
        }
        Mode::Label if !tunnel::is_uncopied(forwarding) => if_up,
        _ => Ok(admitted),
    }
}

/// Takes the slot's next packet. The slot holds all of it.
#[inline(always)]
fn take_packet(hop: &mut Hop, stage: &mut Held, slot: Slot) -> Result<Load, Stop> {
    let at = usize::from(stage.slots.item(slot).pointer);
    let header = PacketHeader::read(stage.view(slot, at)).ok_or(DropReason::BadEncapsulation)?;
    stage.slots.item(slot).pointer = (at + header.packet_len) as u16;
    if !header.is_ip && payload::is_idle(*stage.view(slot, at)) {
        let message = *stage.view::<Message>(slot, at);
        if setting!(negotiates) == 0 || !message.is_offer() {
            return Err(Stop::CONSUMED);
        }
        hop.packet.resize(Message::LEN)?;
        *hop.packet.view(0)? = message;
        return Ok(Load::Offer);
    }

    let start = header.header_len + 1;
    let ether_type = encapsulation::ether_type(*stage.view(slot, at + header.header_len));
    if !header.is_ip || header.packet_len <= start {
        return Err(DropReason::BadEncapsulation.into());
    }
    let (ether_type, len) = (ether_type?, header.packet_len - start);
    hop.packet.resize(ethernet::HEADER_LEN + len)?;
    stage.copy_to((slot, at + start), &mut hop.packet, ethernet::HEADER_LEN, len)?;
    hop.packet.view::<Ethernet>(0)?.ether_type.set(ether_type);
    Ok(Load::Packet)
}
