//! Multicast mode: one copy for each direction flag of the session. The kernel makes the copies,
//! and the egress program makes each fit its port.

use orbway_wire::{
    DropReason, NodeId, PassReason, Port, SessionId,
    class::Class,
    ethernet,
    frame::{Channel, Headers, Mode},
    ip::{Address, Header},
    tables::GroupKey,
};

use crate::{
    arrival::{Arrival, Side},
    copies::{self, Reach},
    fecf,
    flow::Flow,
    hop::{Hop, Outcome},
    lease,
    maps::{self, setting},
    unpacker::{self, Contents},
    uplink,
};

/// Replicates a frame from a satellite port.
#[inline(always)]
pub fn forward(hop: &mut Hop, session: SessionId, arrival: Arrival) -> Outcome {
    let entry = hop.session(session)?;
    let is_from_parent = entry.parent == Port::HOST || entry.parent == hop.port;
    let forwarding = &mut hop.packet.view::<Headers>(0)?.control.forwarding;
    if !is_from_parent || forwarding.origin == setting!(node) {
        return Err(DropReason::OffTree.into());
    }
    // At zero the frame may still be delivered here; the egress program sends it no further.
    forwarding.hop_limit = forwarding.hop_limit.saturating_sub(1);
    hop.count_path(entry.path, hop.packet.len());
    lease::note_upstream(hop, session);
    if arrival != Arrival::Transit
        && hop.packet.view::<Headers>(0)?.channel() == Channel::IP
        && !copies::ports(hop, entry.fanout, Reach::Local).is_empty()
        && matches!(unpacker::inspect(hop), Ok(Contents::ForTheStage))
    {
        fecf::check(&mut hop.packet)?;
        return unpacker::unpack(hop);
    }
    let ports = copies::ports(hop, entry.fanout, Reach::All);
    copies::send(hop, entry.fanout, ports, Class::BestEffort)
}

/// Gives the gateway's own members a packet that came out of a stage.
#[inline(always)]
pub fn deliver(hop: &mut Hop, session: SessionId, origin: NodeId) -> Outcome {
    let entry = hop.session(session)?;
    let ports = copies::ports(hop, entry.fanout, Reach::Local);
    let entered_here = origin.0 == setting!(node);
    copies::to_copier(hop, entry.fanout, ports, Class::BestEffort, entered_here)
}

/// Puts an IP multicast packet of `length` octets into its group's session, if it has one.
#[inline(always)]
pub fn originate<H: Header>(hop: &mut Hop, from: Side, length: usize) -> Outcome {
    let header = hop.packet.view::<H>(ethernet::HEADER_LEN)?;
    // IGMP and MLD carry the router alert option.
    if header.has_router_options() || (from == Side::Ground && header.ttl() <= 1) {
        return Err(PassReason::NotRouted.into());
    }
    let key = GroupKey { group: header.destination(), source: header.source() };
    let session = maps::session(&key)
        .or_else(|| maps::session(&GroupKey { source: Address::default(), ..key }))
        .ok_or(PassReason::NotRouted)?;
    let entry = hop.session(session)?;
    if length > hop.tables.ports[Port::HOST.index()].own.get().mtu.into() {
        return Err(DropReason::TooBig.into());
    }
    if from == Side::Ground {
        hop.packet.view::<H>(ethernet::HEADER_LEN)?.decrement_ttl();
    }
    let flow = Flow::new(Mode::Multicast, session.0, entry.path, Port::HOST);
    uplink::send::<H>(hop, from, flow, length)
}
