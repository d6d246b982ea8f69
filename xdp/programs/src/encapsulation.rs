//! IP packets into frames and out again.

use orbway_wire::{
    DropReason, NodeId, PathSlot,
    ethernet::{self, Ethernet},
    frame::{self, Channel, Forwarding, Headers, Mode, PrimaryHeader},
    ip::{Header, Ipv4, Ipv6},
    payload::{self, DataFieldStart, IdleHeader, PacketStart},
};
use zerocopy::FromZeros;

use crate::{fecf, hop::Hop, maps::setting, packet::Packet};

const DATA_FIELD: usize = size_of::<Headers>();

/// Where a new frame is going.
#[derive(Clone, Copy)]
pub struct Flow {
    pub mode: Mode,
    pub selector: u16,
    pub path: PathSlot,
    /// For [`Forwarding::detour_hops`].
    pub mark: u8,
}

/// Makes a frame of an IP packet of `length` octets. It has no padding or link header yet.
#[inline(always)]
pub fn wrap<H: Header>(hop: &mut Hop, flow: Flow, length: usize) -> Result<(), DropReason> {
    let class = hop.packet.view::<H>(ethernet::HEADER_LEN)?.precedence();
    hop.packet.resize(ethernet::HEADER_LEN + length)?;
    hop.packet.grow_front(frame::OVERHEAD as isize)?;
    hop.count_path(flow.path);

    let origin = NodeId(setting!(node));
    let mut forwarding =
        Forwarding::new(flow.mode, flow.selector, class, setting!(hop_limit), origin);
    forwarding.detour_hops = flow.mark;
    forwarding.flow.set(flow.path.0);
    forwarding.sequence.set(hop.next_in_flow(flow.path));

    let headers = hop.packet.view::<Headers>(0)?;
    headers.ethernet.ether_type.set(setting!(ether_type));
    headers.primary = PrimaryHeader::new(0, Channel::IP, 0);
    headers.control.forwarding = forwarding;
    headers.control.dcn.zero();
    *hop.packet.view(DATA_FIELD)? = PacketStart::new(H::IPE, length as u16);
    Ok(())
}

/// In fixed framing, fills the data field with one idle packet, and makes sure of room for a FECF.
#[inline(always)]
pub fn pad(packet: &mut Packet) -> Result<(), DropReason> {
    let (end, full) = (packet.len(), fecf::data_end());
    if setting!(fixed) == 0 || end >= fecf::frame_end() {
        return Ok(());
    }
    packet.resize(fecf::frame_end())?;
    if fecf::is_on() {
        packet.resize(full)?;
        if end >= full {
            return Ok(());
        }
    }
    match IdleHeader::filling((full - end) as u16) {
        IdleHeader::One(header) => *packet.view_within_frame(end)? = header,
        IdleHeader::Two(header) => *packet.view_within_frame(end)? = header,
        IdleHeader::Four(header) => *packet.view_within_frame(end)? = header,
    }
    Ok(())
}

/// Leaves the frame's IP packet, behind an Ethernet header whose addresses are not set.
#[inline(always)]
pub fn unwrap(packet: &mut Packet) -> Result<(), DropReason> {
    if packet.view::<Headers>(0)?.primary.channel() != Channel::IP {
        return Err(DropReason::UnknownChannel);
    }
    let found = payload::locate(packet.view::<DataFieldStart>(DATA_FIELD)?)?;
    let ether_type = match found.ipe {
        Ipv4::IPE => Ipv4::ETHER_TYPE,
        Ipv6::IPE => Ipv6::ETHER_TYPE,
        _ => return Err(DropReason::BadEncapsulation),
    };
    let (end, len) = (DATA_FIELD + found.end, packet.len());
    if end > len || (end < len && !payload::is_idle(*packet.view_within_frame(end)?)) {
        return Err(DropReason::NotOnePacket);
    }
    packet.resize(end)?;
    packet.grow_front(-((DATA_FIELD + found.start - ethernet::HEADER_LEN) as isize))?;
    packet.view::<Ethernet>(0)?.ether_type.set(ether_type);
    Ok(())
}
