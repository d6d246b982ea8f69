//! Frames that leave by several ports: multicast, and the two routes of a protected path.
//!
//! XDP copies a frame only by broadcasting it to a device map, whose egress program then makes each
//! copy fit its port. The kernel runs one such program, or none, on all that a device has queued in
//! one round. So that other frames need none, every broadcast is made in a round of its own: at the
//! end of a veth pair, the copier.

use orbway_wire::{
    DropReason, Port, PortSet, SessionId,
    class::Class,
    counters::Bank,
    entry::FanoutSlot,
    ethernet,
    frame::{Headers, Mode},
    tables::Device,
};
use zerocopy::{
    FromBytes, IntoBytes, Unaligned,
    little_endian::{U16, U32},
};

use crate::{
    hop::{self, Hop, Outcome, Stop},
    link,
    maps::{self, FANOUTS, setting},
    packet::{Packet, selector_of},
    queue::{self, Carried},
    tunnel,
};

/// Every IP link takes a frame of this length.
const NEVER_SKIPPED: usize = 576;

/// What takes the place of the Ethernet addresses on the way through the copier.
#[derive(Clone, Copy, FromBytes, IntoBytes, Unaligned)]
#[repr(C)]
pub struct Order {
    /// The ports of the fan-out that are to get a copy.
    pub ports: U32,
    fanout: U16,
    /// By how many octets the frame is folded.
    hidden: U16,
    /// 1 if it is of a path with a reservation.
    pub is_reserved: u8,
    /// 1 if its packet entered the network at this gateway.
    pub entered_here: u8,
    spare: U16,
    ether_type: U16,
}

/// Which of a session's ports a frame is for.
#[derive(Clone, Copy)]
pub enum Reach {
    All,
    Satellites,
    /// Ground ports and the host.
    Local,
}

impl Reach {
    #[inline(always)]
    pub fn of(self, hop: &Hop, ports: PortSet) -> PortSet {
        match self {
            Self::All => ports,
            Self::Satellites => ports.within(hop.tables.satellite.get()),
            Self::Local => ports.without(hop.tables.satellite.get()),
        }
    }
}

/// The ports of a session's `fanout` within `reach`, except the one that the packet came by.
#[inline(always)]
pub fn ports(hop: &Hop, fanout: FanoutSlot, reach: Reach) -> PortSet {
    reach.of(hop, hop.tables.ports_of(fanout).get().with(hop.port, false))
}

/// Sends a frame that is whole but for its link header. If it needs no copies, `output` has admitted it.
#[inline(always)]
pub fn dispatch(hop: &mut Hop, output: Port, class: Class, reach: Reach) -> Outcome {
    let forwarding = &hop.packet.view::<Headers>(0)?.control.forwarding;
    let selector = selector_of(forwarding);
    let (fanout, ports) = if forwarding.mode() == Mode::Multicast {
        let fanout = hop.session(SessionId(selector))?.fanout;
        (fanout, ports(hop, fanout, reach))
    } else if tunnel::is_uncopied(forwarding) {
        tunnel::routes(hop, selector)?
    } else {
        return link::transmit(hop, output);
    };
    send(hop, fanout, ports, class)
}

/// Sends a frame by `ports`, which are in `fanout`.
#[inline(always)]
pub fn send(hop: &mut Hop, fanout: FanoutSlot, ports: PortSet, class: Class) -> Outcome {
    // What the whole fan-out needs decides, so that a session's frames all take one way.
    let others = hop.tables.ports_of(fanout).get().with(hop.port, false);
    match PortSet(others.0 | ports.0).only() {
        Some(port) if hop.tables.satellite.get().within(ports).contains(port) => {
            hop.port = port;
            finish_frame(hop, class == Class::Reserved)?;
            hop::redirect(hop.output(port))
        }
        _ => {
            let origin = hop.packet.view::<Headers>(0)?.control.forwarding.origin;
            to_copier(hop, fanout, ports, class, origin == setting!(node))
        }
    }
}

/// Makes a copy of a frame ready for the link of the hop's port.
#[inline(always)]
pub fn finish_frame(hop: &mut Hop, is_reserved: bool) -> Result<(), DropReason> {
    let forwarding = &hop.packet.view::<Headers>(0)?.control.forwarding;
    if forwarding.hop_limit == 0 {
        return Err(DropReason::HopLimit);
    }
    let class = if is_reserved { Class::Reserved } else { Class::of_field(forwarding.class()) };
    let port = link::require_up(hop.tables, hop.port)?;
    tunnel::label_copy(hop)?;
    queue::admit(hop, port, class, hop.packet.len(), Carried::Frame)?;
    link::stamp(hop, port)
}

/// Has the copier send a frame, or an IP packet, by `ports`.
#[inline(always)]
pub fn to_copier(
    hop: &mut Hop,
    fanout: FanoutSlot,
    ports: PortSet,
    class: Class,
    entered_here: bool,
) -> Outcome {
    if ports.is_empty() {
        return Err(Stop::CONSUMED);
    }
    let order = hop.packet.view::<Order>(0)?;
    order.ports.set(ports.0);
    order.fanout.set(fanout.0);
    order.hidden.set(0);
    order.is_reserved = (class == Class::Reserved).into();
    order.entered_here = entered_here.into();
    hop::redirect(Device::Copier)
}

/// Takes what arrives at the copier.
#[inline(always)]
pub fn copy(packet: Packet) -> u32 {
    Hop::resume(
        packet.raw(),
        Bank::Live,
        Port::HOST,
        #[inline(always)]
        |hop| {
            let fanout = FanoutSlot(hop.packet.view::<Order>(0)?.fanout.get());
            fold(&mut hop.packet)?;
            Ok(maps::broadcast(FANOUTS.get(fanout.0.into()))?)
        },
    )
}

/// Gets a frame past the kernel's length check on copies.
///
/// A broadcast skips, without a word, each device whose MTU is less than the frame. But a ground
/// port is only to get the packet inside, which is shorter. So a gateway moves a long frame's start
/// up to its last few octets, which leaves the rest in the headroom. The kernel copies the headroom
/// too, and the egress program unfolds each copy.
#[inline(always)]
fn fold(packet: &mut Packet) -> Result<(), DropReason> {
    if setting!(gateway) == 0 || packet.len() <= NEVER_SKIPPED {
        return Ok(());
    }
    let hidden = packet.len() - ethernet::HEADER_LEN;
    let mut order = *packet.view::<Order>(0)?;
    order.hidden.set(hidden as u16);
    // The order trades places with the last octets, so that it is what stays in sight.
    let displaced = core::mem::replace(packet.view_within_frame(hidden)?, order);
    *packet.view(0)? = displaced;
    packet.grow_front(-(hidden as isize))
}

/// Undoes [`fold`].
#[inline(always)]
pub fn unfold(packet: &mut Packet) -> Result<(), DropReason> {
    let order = *packet.view::<Order>(0)?;
    let hidden = usize::from(order.hidden.get());
    if setting!(gateway) == 0 || hidden == 0 {
        return Ok(());
    }
    packet.grow_front(hidden as isize)?;
    let displaced = core::mem::replace(packet.view(0)?, order);
    *packet.view_within_frame::<Order>(hidden)? = displaced;
    Ok(())
}
