//! An IP packet that has been routed into the satellite network, and what its frames may claim.

use orbway_wire::{
    DropReason, NodeId, Port,
    class::Class,
    counters::Bank,
    ethernet,
    frame::{self, Forwarding, Mode},
    ip::Header,
    payload::IP_PREFIX_LEN,
};

use crate::{arrival::Side, fecf, flow::Flow, hop::Hop, maps::setting, queue, tunnel};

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
    pub fn new<H: Header>(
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

    /// Asks the path and the port for `frames` more frames of `frame_len` octets each, Ethernet header
    /// included. The packet may get an ECN mark.
    #[inline(always)]
    pub fn admit(&self, hop: &mut Hop, frames: usize, frame_len: usize) -> Result<(), DropReason> {
        if self.class == Class::Reserved {
            tunnel::police(hop, self.flow.path(), frames * (frame_len - ethernet::HEADER_LEN))?;
        }
        if self.is_copied() {
            return Ok(());
        }
        queue::admit(
            hop,
            self.flow.output(),
            self.class,
            frames * frame_len,
            queue::Carried::Packet,
        )
    }

    /// The length on the link of a frame for the packet alone.
    #[inline(always)]
    pub fn frame_len(&self) -> usize {
        if setting!(fixed) != 0 { fecf::frame_end() } else { self.unpadded_len() }
    }
}
