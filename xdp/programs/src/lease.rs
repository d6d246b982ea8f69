//! Offers to pack, and their grants: see [`orbway_wire::lease`].
//!
//! A path's far end sends its grant back as it would a packet. In a multicast tree each node
//! waits for the grants of all its branches, and then gives one to its parent in link mode. So a
//! single node that knows nothing of grants keeps the whole tree unpacked.

use aya_ebpf::bindings::xdp_md;
use orbway_wire::{
    DropReason, NodeId, PathSlot, Port, SessionId,
    class::Class,
    counters::Bank,
    datagram::Detour,
    entry::NextHop,
    ethernet, fib,
    frame::{Channel, Forwarding, Headers, Mode},
    ip::{Header, Ipv4, Ipv6},
    lease::{Branches, Message, OFFER_INTERVAL},
    shared::Word,
};
use zerocopy::{FromZeros, network_endian::U16};

use crate::{
    chunks, control,
    copies::Reach,
    datagram,
    encapsulation::{self, DATA_FIELD, ZONE},
    fecf,
    hop::{Hop, Outcome, Stop},
    link,
    maps::{LEASES, setting},
    outgoing::Outgoing,
    packet::{Packet, selector_of},
    queue, tunnel,
};

#[inline(always)]
pub fn is_valid(path: PathSlot, now: u64) -> bool {
    LEASES.get(path.0.into()).is_some_and(|lease| now < lease.until.read())
}

#[inline(always)]
pub fn is_offer_due(path: PathSlot, now: u64) -> bool {
    LEASES.get(path.0.into()).is_some_and(|lease| now > lease.offered.read() + OFFER_INTERVAL)
}

/// An offer to go with the packet.
#[inline(always)]
pub fn offer(packet: &mut Packet, outgoing: &Outgoing, now: u64) -> Result<Message, DropReason> {
    let (family, source) = if outgoing.ipe == Ipv4::IPE {
        (Ipv4::FAMILY, packet.view::<Ipv4>(ethernet::HEADER_LEN)?.source())
    } else {
        (Ipv6::FAMILY, packet.view::<Ipv6>(ethernet::HEADER_LEN)?.source())
    };
    if let Some(lease) = LEASES.get(outgoing.flow.path().0.into()) {
        lease.offered.overwrite(now);
    }
    Ok(Message::offer(NodeId(setting!(node)), outgoing.flow.path(), now, family, source))
}

/// Answers the offer at the start of the buffer, which came in a frame with `mode` and `selector`.
#[inline(always)]
pub fn grant(hop: &mut Hop, mode: Mode, selector: u16) -> Outcome {
    let port = hop.port.number().into();
    Err(Stop::concluded(orbway_grant(hop.packet.raw(), port, mode as u32, selector.into())))
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_grant(context: *mut xdp_md, port: u32, came: u32, selector: u32) -> u32 {
    Hop::resume(
        context,
        Bank::Live,
        Port::from_bits(port as u8),
        #[inline(always)]
        |hop| {
            hop.is_in_loop = true;
            let message = hop.packet.view::<Message>(0)?.granted();
            let (output, mode, selector) = match Mode::from_bits(came as u8) {
                Mode::Multicast => (Port::HOST, Mode::Link, selector as u16),
                mode => way_back(hop, &message, mode).ok_or(Stop::CONSUMED)?,
            };
            let end = ZONE + Message::LEN;
            hop.packet.resize(if setting!(fixed) != 0 { fecf::frame_end() } else { end })?;
            let (field, node) = (Class::Control.field(0), NodeId(setting!(node)));
            let forwarding = Forwarding::new(mode, selector, field, setting!(hop_limit), node);
            encapsulation::start_frame(&mut hop.packet, Channel::LINK)?.control.forwarding =
                forwarding;
            hop.packet.view::<U16>(DATA_FIELD)?.set(0);
            *hop.packet.view(ZONE)? = message;
            encapsulation::fill(&mut hop.packet, end)?;
            if mode == Mode::Link {
                return collect(hop, Port::HOST);
            }
            link::send_frame(hop, output, Class::Control)
        },
    )
}

/// The port, mode and selector that lead to the gateway that made an offer. Where the offer came
/// by a label path, the satellites may know no datagram routes.
#[inline(always)]
fn way_back(hop: &mut Hop, message: &Message, came: Mode) -> Option<(Port, Mode, u16)> {
    if came == Mode::Label {
        let (family, source) = message.source();
        let slot = fib::lookup(hop.tables.fib.get(), family, source, chunks::get);
        let leg = match hop.tables.next_hops[slot.index()].get() {
            NextHop::Push { port, label, .. } => Some((label, port)),
            NextHop::Tunnel { path } => tunnel::first_leg(path),
            _ => None,
        };
        if let Some((label, port)) = leg {
            return Some((link::require_up(hop.tables, port).ok()?, Mode::Label, label.0));
        }
    }
    let origin = NodeId(message.origin.get());
    let port = datagram::direction(hop, origin, &mut Detour::default()).ok()?;
    Some((port, Mode::Datagram, origin.0))
}

/// Whether the frame holds a grant.
#[inline(always)]
pub fn is_grant(packet: &mut Packet) -> bool {
    packet.view::<Message>(ZONE).is_ok_and(|message| message.is_grant())
}

/// Takes a grant that has reached its last node.
#[inline(always)]
pub fn accept(hop: &mut Hop) -> Outcome {
    let message = hop.packet.view::<Message>(ZONE)?;
    if message.origin == setting!(node)
        && let Some(lease) = LEASES.get(message.path.get().into())
    {
        lease.renew(message.time.get(), queue::now());
    }
    Err(Stop::CONSUMED)
}

#[inline(always)]
fn branches(hop: &Hop, session: SessionId) -> &'static Branches {
    &hop.tables.branches[usize::from(session.0) % Branches::COUNT]
}

/// Notes the port that a session's frames come by.
#[inline(always)]
pub fn note_upstream(hop: &Hop, session: SessionId) {
    let (upstream, port) = (&branches(hop, session).upstream, hop.port.number().into());
    if upstream.read() != port {
        upstream.overwrite(port);
    }
}

/// Takes the grant of one branch of a session. The host's port stands for all local members.
#[inline(always)]
pub fn collect(hop: &mut Hop, branch: Port) -> Outcome {
    let session = SessionId(selector_of(&hop.packet.view::<Headers>(0)?.control.forwarding));
    let Ok(entry) = hop.session(session) else { return Err(Stop::CONSUMED) };
    let message = hop.packet.view::<Message>(ZONE)?;
    let (is_origin, offered) = (message.origin == setting!(node), message.time.get());
    let branches = branches(hop, session);
    let upstream = match entry.parent {
        _ if is_origin => Port::HOST,
        Port::HOST => Port::from_bits(branches.upstream.read() as u8),
        parent => parent,
    };
    let ports = hop.tables.ports_of(entry.fanout).get();
    let has_members = !Reach::Local.of(hop, ports).is_empty();
    let awaited = ports
        .within(hop.tables.satellite_up.get())
        .with(Port::HOST, has_members)
        .with(upstream, false);
    if !awaited.without(branches.add(offered, branch)).is_empty() {
        return Err(Stop::CONSUMED);
    }
    if is_origin {
        return accept(hop);
    }
    if link::require_up(hop.tables, upstream).is_err() {
        return Err(Stop::CONSUMED);
    }
    hop.packet.view::<Headers>(0)?.control.forwarding.origin.set(setting!(node));
    control::send(hop, upstream, FromZeros::new_zeroed())
}
