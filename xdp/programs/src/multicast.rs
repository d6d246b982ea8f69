//! Multicast mode: one copy for each direction flag of the session. The kernel makes the copies,
//! and the egress program makes each fit its port.

use orbway_wire::{
    DropReason, PassReason, Port, SessionId,
    entry::Replication,
    ethernet,
    frame::{self, Headers, Mode},
    ip::{Address, Header},
    tables::GroupKey,
};

use crate::{
    encapsulation::{self, Flow},
    fecf,
    hop::{Hop, Outcome},
    link::{self, Copies},
    maps::{self, setting},
    router::Side,
};

#[inline(always)]
pub fn entry(hop: &Hop, session: SessionId) -> Result<Replication, DropReason> {
    hop.tables.sessions[usize::from(session.0)].get().ok_or(DropReason::UnknownSession)
}

/// Replicates a frame from a satellite port.
#[inline(always)]
pub fn forward(hop: &mut Hop, session: SessionId) -> Outcome {
    let entry = entry(hop, session)?;
    let is_from_parent = entry.parent == Port::HOST || entry.parent == hop.port;
    let forwarding = &mut hop.packet.view::<Headers>(0)?.control.forwarding;
    if !is_from_parent || forwarding.origin == setting!(node) {
        return Err(DropReason::OffTree.into());
    }
    // At zero the frame may still be delivered here; the egress program sends it no further.
    forwarding.hop_limit = forwarding.hop_limit.saturating_sub(1);
    hop.count_path(entry.path);
    link::send_copies(hop, Copies::Branches(entry.fanout))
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
    let entry = entry(hop, session)?;
    // The copies are unwrapped in XDP, so the packet must fit one frame.
    if ethernet::HEADER_LEN + frame::OVERHEAD + length > fecf::data_end() {
        return Err(DropReason::TooBig.into());
    }
    if from == Side::Ground {
        hop.packet.view::<H>(ethernet::HEADER_LEN)?.decrement_ttl();
    }
    let flow = Flow { mode: Mode::Multicast, selector: session.0, path: entry.path, mark: 0 };
    encapsulation::wrap::<H>(hop, flow, length)?;
    link::send_copies(hop, Copies::Branches(entry.fanout))
}
