//! An IP packet's way into the satellite network: alone in a frame, or packed with others.

use aya_ebpf::bindings::{xdp_action::XDP_ABORTED, xdp_md};
use orbway_wire::{
    ethernet,
    frame::{self, Channel, Mode},
    ip::Header,
};

use crate::{
    arrival::Side,
    copies, encapsulation,
    flow::Flow,
    hop::{Hop, Outcome, Stop},
    outgoing::Outgoing,
    packer,
    stage::StageId,
};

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

#[inline(always)]
fn send_alone(hop: &mut Hop, outgoing: &Outgoing) -> Outcome {
    let (id, frame_len) = (StageId::packing(&hop.packet), outgoing.frame_len());
    outgoing.admit(hop, 1, frame_len)?;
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
