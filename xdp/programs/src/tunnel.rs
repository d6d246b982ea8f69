//! Signalled paths: policing where they start, and the two copies of 1+1 protection.

use orbway_wire::{
    DropReason, PathSlot, Port,
    entry::FanoutSlot,
    frame::{self, Forwarding, Headers, Mode},
    shared::Word,
    tunnel::{self, Tunnel},
};

use crate::{
    encapsulation::Flow,
    fecf,
    hop::Hop,
    link,
    maps::{SEEN, TUNNELS, setting},
    queue,
};

#[inline(always)]
fn tunnel(path: PathSlot) -> Result<&'static Tunnel, DropReason> {
    TUNNELS.get(path.0.into()).filter(|_| setting!(tunnels) != 0).ok_or(DropReason::UnknownLabel)
}

/// The way of a packet that enters the tunnel at `path`.
#[inline(always)]
pub fn enter(hop: &Hop, path: PathSlot) -> Result<(Port, Flow), DropReason> {
    let legs = tunnel(path)?.legs.get();
    let (label, port) = legs.first;
    Ok(match legs.twin {
        Some(_) => {
            (port, Flow { mode: Mode::Label, selector: path.0, path, mark: Forwarding::UNCOPIED })
        }
        None => (
            link::require_up(hop.tables, port)?,
            Flow { mode: Mode::Label, selector: label.0, path, mark: legs.is_numbered.into() },
        ),
    })
}

/// Charges an IP packet of `length` octets with what it will take of each link.
#[inline(always)]
pub fn police(hop: &Hop, path: PathSlot, length: usize) -> Result<(), DropReason> {
    let (tunnel, frame_length) = (tunnel(path)?, u64::from(setting!(frame_length)));
    let octets = match (setting!(packing), setting!(fixed)) {
        (0, 0) => (length + frame::OVERHEAD) as u64,
        (0, _) => frame_length,
        _ => {
            (length as u64 + 5) * frame_length
                / ((fecf::data_end() - size_of::<Headers>() - 2) as u64).max(1)
        }
    };
    let is_free = tunnel.pace.get().0 == 0 || !hop.is_live();
    if is_free || tunnel.admits(octets, queue::now()) { Ok(()) } else { Err(DropReason::Policed) }
}

#[inline(always)]
pub fn is_uncopied(forwarding: &Forwarding) -> bool {
    setting!(tunnels) != 0
        && forwarding.detour_hops == Forwarding::UNCOPIED
        && forwarding.mode() == Mode::Label
        && forwarding.origin == setting!(node)
}

/// The fan-out that copies such a frame. The tunnel may have lost its twin a moment ago.
#[inline(always)]
pub fn fanout(forwarding: &Forwarding) -> Result<FanoutSlot, DropReason> {
    let legs = tunnel(PathSlot(forwarding.selector.get()))?.legs.get();
    Ok(legs.twin.map_or(FanoutSlot::padding(legs.first.1), |(_, slot)| slot))
}

/// Gives a copy the label of the port that it leaves by.
#[inline(always)]
pub fn label_copy(hop: &mut Hop) -> Result<(), DropReason> {
    let (port, forwarding) = (hop.port, &mut hop.packet.view::<Headers>(0)?.control.forwarding);
    if is_uncopied(forwarding) {
        let legs = tunnel(PathSlot(forwarding.selector.get()))?.legs.get();
        let label = if legs.first.1 == port {
            legs.first.0
        } else {
            legs.twin.ok_or(DropReason::PortDown)?.0
        };
        forwarding.selector.set(label.0);
        forwarding.detour_hops = Forwarding::NUMBERED;
    }
    Ok(())
}

/// Refuses the later of a numbered frame's two copies.
#[inline(always)]
pub fn take_once(hop: &mut Hop) -> Result<(), DropReason> {
    let forwarding = &hop.packet.view::<Headers>(0)?.control.forwarding;
    if setting!(tunnels) != 0
        && forwarding.detour_hops == Forwarding::NUMBERED
        && forwarding.mode() == Mode::Label
    {
        let (place, identity) = tunnel::identity(forwarding);
        if let Some(cell) = SEEN.get(place) {
            let before = cell.read();
            if before == identity
                || (!cell.exchange_if(before, identity) && cell.read() == identity)
            {
                return Err(DropReason::Duplicate);
            }
        }
    }
    Ok(())
}
