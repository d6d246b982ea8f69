//! The FECF. Between its arrival and its departure, a frame's field holds only the data's part.

use orbway_wire::{DropReason, ethernet, frame::Headers};
use zerocopy::network_endian::U16;

use crate::{hop::Hop, maps::setting};

#[inline(always)]
pub fn is_on() -> bool {
    setting!(fecf) != 0
}

/// The length of a full frame, with its Ethernet header.
#[inline(always)]
pub fn frame_end() -> usize {
    ethernet::HEADER_LEN + usize::from(setting!(frame_length))
}

/// Where its data field ends.
#[inline(always)]
pub fn data_end() -> usize {
    frame_end() - usize::from(setting!(fecf))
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

#[inline(always)]
fn of_data(hop: &mut Hop) -> Result<u16, DropReason> {
    let (codes, end) = (&hop.tables.fecf, data_end());
    let (mut code, mut offset) = (0, size_of::<Headers>());
    while offset + 8 <= end {
        code = codes.eight(code, hop.packet.view_within_frame(offset)?);
        offset += 8;
    }
    while offset < end {
        code = codes.one(code, *hop.packet.view_within_frame(offset)?);
        offset += 1;
    }
    Ok(codes.of_data(code))
}

/// Gives a padded frame its field, if it was made here and so has none yet.
#[inline(always)]
pub fn append(hop: &mut Hop) -> Result<(), DropReason> {
    if is_on() && hop.packet.len() < frame_end() {
        hop.packet.resize(frame_end())?;
        let code = of_data(hop)?;
        hop.packet.view::<U16>(data_end())?.set(code);
    }
    Ok(())
}

/// Checks the field of a frame that ends here, and takes it off.
#[inline(always)]
pub fn check(hop: &mut Hop) -> Result<(), DropReason> {
    if is_on() && hop.packet.len() == frame_end() {
        let code = of_data(hop)?;
        if hop.packet.view::<U16>(data_end())?.get() != code {
            return Err(DropReason::BadFecf);
        }
        hop.packet.resize(data_end())?;
    }
    Ok(())
}
