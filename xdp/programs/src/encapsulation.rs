//! IP packets into frames and out again.

use orbway_wire::{
    DropReason,
    ethernet::{self, Ethernet},
    frame::{self, Channel, Headers, PrimaryHeader},
    ip::{Header, Ipv4, Ipv6},
    payload::{self, DataFieldStart, IdleHeader, Located, POINTER_LEN, PacketStart},
};
use zerocopy::{native_endian::U64, transmute_mut};

use crate::{
    fecf,
    maps::setting,
    packet::{Packet, opaque},
};

/// Where a frame's data field starts, and its packet zone.
pub const DATA_FIELD: usize = size_of::<Headers>();
pub const ZONE: usize = DATA_FIELD + POINTER_LEN;

/// The length of a full packet zone.
#[inline(always)]
pub fn zone_len() -> usize {
    setting!(zone_len) as usize
}

/// Writes a new frame's headers, except its forwarding field and what belongs to its link.
#[inline(always)]
pub fn start_frame(packet: &mut Packet, channel: Channel) -> Result<&mut Headers, DropReason> {
    let headers = packet.view::<Headers>(0)?;
    headers.ethernet.ether_type.set(setting!(ether_type));
    headers.primary = PrimaryHeader::new(0, channel, 0);
    // By words, or this becomes a call to `memset`.
    let dcn: &mut [U64; 4] = transmute_mut!(&mut headers.control.dcn);
    for word in dcn {
        word.set(opaque(0) as u64);
    }
    Ok(headers)
}

/// Makes a data field of an IP packet of `length` octets, with room for the headers before it.
#[inline(always)]
pub fn wrap(packet: &mut Packet, ipe: u8, length: u16) -> Result<(), DropReason> {
    packet.grow_front(frame::OVERHEAD as isize)?;
    *packet.view(DATA_FIELD)? = PacketStart::new(ipe, length);
    Ok(())
}

/// In fixed framing, finishes a frame of full length whose packets stop at `end`: one idle packet
/// fills the data field, and the FECF gets the data's part.
#[inline(always)]
pub fn fill(packet: &mut Packet, end: usize) -> Result<(), DropReason> {
    if setting!(fixed) == 0 {
        return Ok(());
    }
    if end < fecf::data_end() {
        match IdleHeader::filling((fecf::data_end() - end) as u16) {
            IdleHeader::One(header) => *packet.view_within_frame(end)? = header,
            IdleHeader::Two(header) => *packet.view_within_frame(end)? = header,
            IdleHeader::Four(header) => *packet.view_within_frame(end)? = header,
        }
    }
    fecf::write(packet)
}

/// The EtherType of the packets that have this IPE header.
#[inline(always)]
pub fn ether_type(ipe: u8) -> Result<u16, DropReason> {
    match ipe {
        Ipv4::IPE => Ok(Ipv4::ETHER_TYPE),
        Ipv6::IPE => Ok(Ipv6::ETHER_TYPE),
        _ => Err(DropReason::BadEncapsulation),
    }
}

/// Finds the packet of a frame that holds one and no more.
#[inline(always)]
pub fn only_packet(packet: &mut Packet) -> Result<Located, DropReason> {
    let found = payload::locate(packet.view::<DataFieldStart>(DATA_FIELD)?)?;
    ether_type(found.ipe)?;
    let (end, len) = (DATA_FIELD + found.end, packet.len().min(fecf::data_end()));
    if end > len || (end < len && !payload::is_idle(*packet.view_within_frame(end)?)) {
        return Err(DropReason::NotOnePacket);
    }
    Ok(found)
}

/// Leaves the frame's IP packet, behind an Ethernet header whose addresses are not set.
#[inline(always)]
pub fn unwrap(packet: &mut Packet) -> Result<(), DropReason> {
    if packet.view::<Headers>(0)?.primary.channel() != Channel::IP {
        return Err(DropReason::UnknownChannel);
    }
    let found = only_packet(packet)?;
    strip(packet, found)
}

/// The same, once the packet has been found.
#[inline(always)]
pub fn strip(packet: &mut Packet, found: Located) -> Result<(), DropReason> {
    packet.resize(DATA_FIELD + found.end)?;
    packet.grow_front(-((DATA_FIELD + found.start - ethernet::HEADER_LEN) as isize))?;
    packet.view::<Ethernet>(0)?.ether_type.set(ether_type(found.ipe)?);
    Ok(())
}
