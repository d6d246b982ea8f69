//! Getting a frame past the kernel's length check on copies.
//!
//! A broadcast skips, without a word, each device whose MTU is less than the frame. But a ground
//! port is only to get the packet inside, which is shorter. So a gateway folds a long frame: it
//! moves the frame's start up to its last few octets, which leaves the rest in the headroom. The
//! kernel copies the headroom too, and the egress program unfolds each copy.

use orbway_wire::{
    DropReason, Mac,
    ethernet::{self, Ethernet},
};

use crate::{maps::setting, packet::Packet};

/// Every IP link takes a frame of this length.
const NEVER_SKIPPED: usize = 576;

/// Folds an unfinished frame, if it needs that. Its destination address says by how much.
#[inline(always)]
pub fn fold(packet: &mut Packet) -> Result<(), DropReason> {
    if setting!(gateway) == 0 || packet.len() <= NEVER_SKIPPED {
        return Ok(());
    }
    let hidden = packet.len() - ethernet::HEADER_LEN;
    let mut header = *packet.view::<Ethernet>(0)?;
    header.destination = Mac::from_word((hidden as u64) << 8);
    // The header trades places with the last octets, so that it is what stays in sight.
    let displaced = core::mem::replace(packet.view_within_frame(hidden)?, header);
    *packet.view(0)? = displaced;
    packet.grow_front(-(hidden as isize))
}

/// Undoes [`fold`].
#[inline(always)]
pub fn unfold(packet: &mut Packet) -> Result<(), DropReason> {
    let header = *packet.view::<Ethernet>(0)?;
    let hidden = (header.destination.word() >> 8) as usize;
    if setting!(gateway) == 0 || hidden == 0 {
        return Ok(());
    }
    packet.grow_front(hidden as isize)?;
    let displaced = core::mem::replace(packet.view(0)?, header);
    *packet.view_within_frame::<Ethernet>(hidden)? = displaced;
    Ok(())
}
