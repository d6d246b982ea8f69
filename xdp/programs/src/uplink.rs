//! An IP packet's way into the satellite network: alone in a frame, or packed with others.

use aya_ebpf::bindings::{xdp_action::XDP_ABORTED, xdp_md};
use orbway_wire::{
    DropReason, NodeId, PathSlot, Port,
    class::Class,
    counters::Bank,
    ethernet,
    frame::{self, Forwarding, Mode},
    ip::Header,
    payload::IP_PREFIX_LEN,
};

use crate::{
    copies, encapsulation, fecf,
    hop::{Hop, Outcome, Stop},
    maps::setting,
    packer::{self, Packing},
    queue,
    router::Side,
    stage::StageId,
    tunnel,
};

/// Where a new frame is going.
#[derive(Clone, Copy)]
pub struct Flow {
    pub mode: Mode,
    pub selector: u16,
    pub path: PathSlot,
    /// For [`Forwarding::detour_hops`].
    pub mark: u8,
    /// Whether the path has a reservation.
    pub is_reserved: bool,
}

impl Flow {
    #[inline(always)]
    pub fn plain(mode: Mode, selector: u16, path: PathSlot) -> Self {
        Self { mode, selector, path, mark: 0, is_reserved: false }
    }
}

/// A packet that has been routed into the satellite network.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Outgoing {
    /// That of a frame for it alone, without the sequence number.
    pub forwarding: Forwarding,
    /// The length of the IP packet.
    pub length: u16,
    pub input: Port,
    /// The port to leave by, unless its frames are copied.
    pub output: Port,
    pub class: Class,
    pub ipe: u8,
    pub bank: Bank,
}

impl Outgoing {
    #[inline(always)]
    pub fn new<H: Header>(
        hop: &mut Hop,
        from: Side,
        (output, flow): (Port, Flow),
        length: usize,
    ) -> Result<Self, DropReason> {
        let header = hop.packet.view::<H>(ethernet::HEADER_LEN)?;
        let class = if flow.is_reserved {
            Class::Reserved
        } else if from == Side::Host && hop.tables.control.get().contains(header.dscp()) {
            Class::Control
        } else if hop.tables.expedited.get().contains(header.dscp()) {
            Class::Expedited
        } else {
            Class::BestEffort
        };
        let (field, origin) = (class.field(header.precedence()), NodeId(setting!(node)));
        let mut forwarding =
            Forwarding::new(flow.mode, flow.selector, field, setting!(hop_limit), origin);
        forwarding.detour_hops = flow.mark;
        forwarding.flow.set(flow.path.0);
        let (input, bank) = (hop.port, hop.bank);
        Ok(Self { forwarding, length: length as u16, input, output, class, ipe: H::IPE, bank })
    }

    #[inline(always)]
    pub fn path(&self) -> PathSlot {
        PathSlot(self.forwarding.flow.get())
    }

    /// What it takes of a packet zone.
    #[inline(always)]
    pub fn encapsulated_len(&self) -> usize {
        IP_PREFIX_LEN + usize::from(self.length)
    }

    /// The length of a frame for it alone, with the Ethernet header and without padding.
    #[inline(always)]
    pub fn unpadded_len(&self) -> usize {
        ethernet::HEADER_LEN + frame::OVERHEAD + usize::from(self.length)
    }

    /// Whether its frames go to several ports, each of which admits them for itself.
    #[inline(always)]
    pub fn is_copied(&self) -> bool {
        self.forwarding.mode() == Mode::Multicast || tunnel::is_uncopied(&self.forwarding)
    }
}

/// Sends the packet.
#[inline(always)]
pub fn send(hop: &mut Hop, outgoing: &Outgoing) -> Outcome {
    Err(Stop::Concluded(orbway_uplink(hop.packet.raw(), outgoing) as u8))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_uplink(context: *mut xdp_md, outgoing: *const Outgoing) -> u32 {
    // SAFETY: `send` passes a reference. The verifier does not know that it is not null.
    let Some(outgoing) = (unsafe { outgoing.as_ref() }) else { return XDP_ABORTED };
    Hop::resume(
        context,
        outgoing.bank,
        outgoing.input,
        #[inline(always)]
        |hop| {
            let id = StageId::packing(&hop.packet);
            if hop.is_live() && packer::may_share(outgoing, id) {
                match packer::pack(hop, outgoing, id)? {
                    Packing::Staged(outcome) => return outcome,
                    Packing::Declined => {}
                }
            }
            send_alone(hop, outgoing, id)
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
        tunnel::police(hop, outgoing.path(), frames * (frame_len - ethernet::HEADER_LEN))?;
    }
    if outgoing.is_copied() {
        return Ok(());
    }
    queue::admit(hop, outgoing.output, outgoing.class, frames * frame_len, queue::Carried::Packet)
}

/// The length on the link of a frame for the packet alone.
#[inline(always)]
pub fn frame_len(outgoing: &Outgoing) -> usize {
    if setting!(fixed) != 0 { fecf::frame_end() } else { outgoing.unpadded_len() }
}

#[inline(always)]
fn send_alone(hop: &mut Hop, outgoing: &Outgoing, id: StageId) -> Outcome {
    let frame_len = frame_len(outgoing);
    admit(hop, outgoing, 1, frame_len)?;
    hop.count_path(outgoing.path(), outgoing.unpadded_len());
    hop.packet.resize(ethernet::HEADER_LEN + usize::from(outgoing.length))?;
    // A small packet often comes in a buffer too small to pad. It then gets one from the loop.
    let must_wait = hop.is_live() && packer::is_busy(outgoing, id);
    if must_wait || hop.packet.resize(frame_len - frame::OVERHEAD).is_err() {
        return packer::stage_alone(hop, outgoing, id);
    }
    let mut forwarding = outgoing.forwarding;
    forwarding.sequence.set(hop.next_in_flow(outgoing.path()));
    encapsulation::wrap(&mut hop.packet, forwarding, outgoing.ipe, outgoing.length)?;
    encapsulation::fill(&mut hop.packet, outgoing.unpadded_len())?;
    copies::dispatch(hop, outgoing.output, outgoing.class, copies::Reach::All)
}
