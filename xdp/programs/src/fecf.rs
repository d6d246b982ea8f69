//! The FECF. Between its arrival and its departure, a frame's field holds only the data's part.

use aya_ebpf::bindings::xdp_md;
use orbway_wire::{DropReason, ethernet, frame::Headers};
use zerocopy::network_endian::U16;

use crate::{
    hop::Hop,
    maps::{TABLES, setting},
    packet::Packet,
};

#[inline(always)]
pub fn is_on() -> bool {
    setting!(fecf) != 0
}

/// The length of a full frame, with its Ethernet header.
#[inline(always)]
pub fn frame_end() -> usize {
    setting!(frame_end).into()
}

/// Where its data field ends.
#[inline(always)]
pub fn data_end() -> usize {
    setting!(data_end).into()
}

/// Takes the headers' part out of the field, or puts it in.
#[inline(always)]
pub fn toggle_headers(hop: &mut Hop) -> Result<(), DropReason> {
    if is_on() {
        let code = hop.tables.fecf.of_headers(hop.packet.view(ethernet::HEADER_LEN)?);
        *hop.packet.view::<U16>(data_end())? ^= code;
    }
    Ok(())
}

/// The data's part of the field of a full frame, or a number above any field if the frame is short.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_fecf_of_data(context: *mut xdp_md) -> u32 {
    let mut packet = Packet::from_raw(context);
    let mut sum = || {
        let (codes, end) = (&TABLES.get(0)?.fecf, data_end());
        let (mut code, mut offset) = (0, size_of::<Headers>());
        // Linux 6.1 leaves the tracing programs too little stack for eight octets at a time.
        while !cfg!(feature = "trace") && offset + 8 <= end {
            code = codes.eight(code, packet.view_within_frame(offset).ok()?);
            offset += 8;
        }
        while offset < end {
            code = codes.one(code, *packet.view_within_frame(offset).ok()?);
            offset += 1;
        }
        Some(codes.of_data(code))
    };
    if is_on() { sum().map_or(u32::MAX, u32::from) } else { u32::MAX }
}

/// Fills in the field of a frame that was made here.
#[inline(always)]
pub fn write(packet: &mut Packet) -> Result<(), DropReason> {
    if is_on() {
        let code = orbway_fecf_of_data(packet.raw());
        packet.view::<U16>(data_end())?.set(code as u16);
    }
    Ok(())
}

/// Checks the field of a frame that ends here, and takes it off.
#[inline(always)]
pub fn check(packet: &mut Packet) -> Result<(), DropReason> {
    if is_on() {
        let code = orbway_fecf_of_data(packet.raw());
        if u32::from(packet.view::<U16>(data_end())?.get()) != code {
            return Err(DropReason::BadFecf);
        }
        packet.resize(data_end())?;
    }
    Ok(())
}
