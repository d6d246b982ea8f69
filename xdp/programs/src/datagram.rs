//! Datagram mode: each node picks a port by the frame's destination.

use orbway_wire::{DropReason, NodeId, Port, frame::Headers, tables::Tables};

use crate::{
    hop::{Hop, Outcome},
    link,
};

/// The port towards `destination`: the primary one if it is up, else the secondary.
#[inline(always)]
pub fn direction(tables: &Tables, destination: NodeId) -> Result<Port, DropReason> {
    let entry = |node: NodeId| tables.destinations[usize::from(node.0)].get();
    let ways = entry(destination)
        .or_else(|| entry(NodeId::DEFAULT))
        .ok_or(DropReason::UnknownDestination)?;
    link::require_up(tables, ways.primary).or_else(|_| link::require_up(tables, ways.secondary))
}

#[inline(always)]
pub fn forward(hop: &mut Hop, destination: NodeId) -> Outcome {
    let port = direction(hop.tables, destination)?;
    link::spend_hop(&mut hop.packet.view::<Headers>(0)?.control.forwarding)?;
    link::send_frame(hop, port)
}
