//! An IP packet's way into the satellite network: alone in a frame, or packed with others.

use aya_ebpf::bindings::{xdp_action::XDP_ABORTED, xdp_md};
use orbway_wire::{
    DropReason, NodeId, Port,
    class::Class,
    counters::Bank,
    ethernet,
    frame::{self, Channel, Forwarding, Mode},
    ip::Header,
    payload::IP_PREFIX_LEN,
};

use crate::{
    copies, encapsulation, fecf,
    flow::Flow,
    hop::{Hop, Outcome, Stop},
    maps::setting,
    packer, queue,
    router::Side,
    stage::StageId,
    tunnel,
};

/// A packet that has been routed into the satellite network.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Outgoing {
    pub flow: Flow,
    /// The length of the IP packet.
    pub length: u64,
    pub bank: Bank,
    pub input: Port,
    pub class: Class,
    /// For the frame's class field.
    pub class_field: u8,
    pub ipe: u8,
}

impl Outgoing {
    #[inline(always)]
    fn new<H: Header>(
        hop: &mut Hop,
        from: Side,
        flow: Flow,
        length: usize,
    ) -> Result<Self, DropReason> {
        let header = hop.packet.view::<H>(ethernet::HEADER_LEN)?;
        let by_dscp = if from == Side::Host && hop.tables.control.get().contains(header.dscp()) {
            Class::Control
        } else if hop.tables.expedited.get().contains(header.dscp()) {
            Class::Expedited
        } else {
            Class::BestEffort
        };
        let class = if flow.is_reserved() { Class::Reserved } else { by_dscp };
        let (bank, input, class_field) = (hop.bank, hop.port, by_dscp.field(header.precedence()));
        let flow = flow.whole();
        Ok(Self { bank, flow, length: length as u64, input, class, class_field, ipe: H::IPE })
    }

    /// The forwarding field of a frame for it, with the frame's flow and its number in that.
    #[inline(always)]
    pub fn write_forwarding(&self, field: &mut Forwarding, flow: u16, sequence: u32) {
        let (mode, selector) = (self.flow.mode(), self.flow.selector());
        let origin = NodeId(setting!(node));
        *field = Forwarding::new(mode, selector, self.class_field, setting!(hop_limit), origin);
        field.set_detour(self.flow.detour());
        field.flow.set(flow);
        field.sequence.set(sequence);
    }

    /// What it takes of a packet zone.
    #[inline(always)]
    pub fn encapsulated_len(&self) -> usize {
        IP_PREFIX_LEN + self.length as usize
    }

    /// The length of a frame for it alone, with the Ethernet header and without padding.
    #[inline(always)]
    pub fn unpadded_len(&self) -> usize {
        ethernet::HEADER_LEN + frame::OVERHEAD + self.length as usize
    }

    /// Whether its frames go to several ports, each of which admits them for itself.
    #[inline(always)]
    pub fn is_copied(&self) -> bool {
        match self.flow.mode() {
            Mode::Multicast => true,
            Mode::Label => self.flow.detour().hops == Forwarding::UNCOPIED,
            _ => false,
        }
    }
}

/// Sends an IP packet of `length` octets.
#[inline(always)]
pub fn send<H: Header>(hop: &mut Hop, from: Side, flow: Flow, length: usize) -> Outcome {
    let (outgoing, context) = (Outgoing::new::<H>(hop, from, flow, length)?, hop.packet.raw());
    let id = StageId::packing(&hop.packet);
    if hop.is_live() && packer::may_share(&outgoing, id) {
        // Most packets that are packed take this way, which spares them a call.
        if from == Side::Ground
            && flow.mode() != Mode::Multicast
            && packer::slip_in(hop, &outgoing, id)
        {
            return Err(Stop::CONSUMED);
        }
        let verdict = packer::orbway_pack(context, &outgoing);
        if verdict != packer::DECLINED {
            return Err(Stop::concluded(verdict));
        }
    }
    Err(Stop::concluded(orbway_send_alone(context, &outgoing, hop.is_in_loop.into())))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_send_alone(
    context: *mut xdp_md,
    outgoing: *const Outgoing,
    is_in_loop: u32,
) -> u32 {
    // SAFETY: `send` passes a reference. The verifier does not know that it is not null.
    let Some(outgoing) = (unsafe { outgoing.as_ref() }) else { return XDP_ABORTED };
    Hop::resume(
        context,
        outgoing.bank,
        outgoing.input,
        #[inline(always)]
        |hop| {
            hop.is_in_loop = is_in_loop != 0;
            send_alone(hop, outgoing)
        },
    )
}

/// Asks the path and the port for `frames` more frames of `frame_len` octets each, Ethernet header
/// included. The packet may get an ECN mark.
#[inline(always)]
pub fn admit(
    hop: &mut Hop,
    outgoing: &Outgoing,
    frames: usize,
    frame_len: usize,
) -> Result<(), DropReason> {
    if outgoing.class == Class::Reserved {
        tunnel::police(hop, outgoing.flow.path(), frames * (frame_len - ethernet::HEADER_LEN))?;
    }
    if outgoing.is_copied() {
        return Ok(());
    }
    queue::admit(
        hop,
        outgoing.flow.output(),
        outgoing.class,
        frames * frame_len,
        queue::Carried::Packet,
    )
}

/// The length on the link of a frame for the packet alone.
#[inline(always)]
pub fn frame_len(outgoing: &Outgoing) -> usize {
    if setting!(fixed) != 0 { fecf::frame_end() } else { outgoing.unpadded_len() }
}

#[inline(always)]
fn send_alone(hop: &mut Hop, outgoing: &Outgoing) -> Outcome {
    let (id, frame_len) = (StageId::packing(&hop.packet), frame_len(outgoing));
    admit(hop, outgoing, 1, frame_len)?;
    hop.count_path(outgoing.flow.path(), outgoing.unpadded_len());
    hop.packet.resize(ethernet::HEADER_LEN + outgoing.length as usize)?;
    if hop.is_live() && packer::is_busy(outgoing, id) {
        return packer::stage_alone(hop, outgoing, id);
    }
    encapsulation::wrap(&mut hop.packet, outgoing.ipe, outgoing.length as u16)?;
    // A small packet often comes in a buffer too small to pad. It then gets one from the loop.
    if hop.packet.resize(frame_len).is_err() {
        hop.packet.grow_front(-(frame::OVERHEAD as isize))?;
        return packer::stage_alone(hop, outgoing, id);
    }
    let (path, sequence) = (outgoing.flow.path(), hop.next_in_flow(outgoing.flow.path()));
    let headers = encapsulation::start_frame(&mut hop.packet, Channel::IP)?;
    outgoing.write_forwarding(&mut headers.control.forwarding, path.0, sequence);
    encapsulation::fill(&mut hop.packet, outgoing.unpadded_len())?;
    copies::dispatch(hop, outgoing.flow.output(), outgoing.class, copies::Reach::All)
}
