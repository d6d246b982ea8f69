//! Signalled paths: policing where they start, and the two copies of 1+1 protection.

use orbway_wire::{
    DropReason, Label, PathSlot, Port, PortSet,
    datagram::Detour,
    entry::FanoutSlot,
    frame::{Forwarding, Headers, Mode},
    shared::Word,
    tunnel::{self, Tunnel},
};

use crate::{
    flow::Flow,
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
pub fn enter(hop: &Hop, path: PathSlot) -> Result<Flow, DropReason> {
    let tunnel = tunnel(path)?;
    let (legs, is_reserved) = (tunnel.legs.get(), tunnel.pace.get().0 != 0);
    let (label, port) = legs.first;
    let (port, selector, mark) = match legs.twin {
        Some(_) => (port, path.0, Forwarding::UNCOPIED),
        None => (link::require_up(hop.tables, port)?, label.0, legs.is_numbered.into()),
    };
    let detour = Detour { hops: mark, ..Detour::default() };
    Ok(Flow::new(Mode::Label, selector, path, port)
        .with_detour(detour)
        .with_reservation(is_reserved))
}

#[inline(always)]
pub fn first_leg(path: PathSlot) -> Option<(Label, Port)> {
    Some(tunnel(path).ok()?.legs.get().first)
}

/// Charges a tunnel with frames of so many `octets`.
#[inline(always)]
pub fn police(hop: &Hop, path: PathSlot, octets: usize) -> Result<(), DropReason> {
    if !hop.is_live() || tunnel(path)?.admits(octets as u64, queue::now()) {
        Ok(())
    } else {
        Err(DropReason::Policed)
    }
}

/// How long a frame may wait to be filled because its tunnel is near to being policed.
#[inline(always)]
pub fn shaping_delay(path: PathSlot, now: u64) -> u64 {
    match tunnel(path) {
        Ok(tunnel) if tunnel.busy_until.read() > now + tunnel.burst.read() / 2 => {
            tunnel.pace.get().time(setting!(frame_length).into())
        }
        _ => 0,
    }
}

#[inline(always)]
pub fn is_uncopied(forwarding: &Forwarding) -> bool {
    setting!(tunnels) != 0
        && forwarding.detour_hops == Forwarding::UNCOPIED
        && forwarding.mode() == Mode::Label
        && forwarding.origin == setting!(node)
}

/// The fan-out and the ports for such a frame. The tunnel may have lost its replica a moment ago.
#[inline(always)]
pub fn routes(hop: &Hop, selector: u16) -> Result<(FanoutSlot, PortSet), DropReason> {
    let legs = tunnel(PathSlot(selector))?.legs.get();
    Ok(match legs.twin {
        Some((_, fanout)) => (fanout, hop.tables.ports_of(fanout).get()),
        None => (FanoutSlot::EMPTY, PortSet::default().with(legs.first.1, true)),
    })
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
pub fn eliminate_duplicate(hop: &mut Hop) -> Result<(), DropReason> {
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
