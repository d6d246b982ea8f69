//! Datagram mode: each node picks a port by the frame's destination.

use orbway_wire::{
    DropReason, NodeId, Port,
    class::Class,
    datagram::{Compass, Detour},
    frame::Headers,
};

use crate::{
    hop::{Hop, Outcome},
    link,
    packet::opaque,
    queue,
};

/// The port towards `destination`.
#[inline(always)]
pub fn direction(hop: &Hop, destination: NodeId, detour: &mut Detour) -> Result<Port, DropReason> {
    let tables = hop.tables;
    let entry = |node: NodeId| tables.destinations[opaque(node.0.into()) % (1 << 16)].get();
    let ways = entry(destination)
        .or_else(|| entry(NodeId::DEFAULT))
        .ok_or(DropReason::UnknownDestination)?;
    let compass = Compass {
        up: tables.satellite_up.get(),
        grid: tables.grid.get(),
        twisted: tables.twisted.get(),
    };
    compass.steer(ways, hop.port, detour, |port| queue::is_congested(hop, port))
}

#[inline(always)]
pub fn forward(hop: &mut Hop, destination: NodeId) -> Outcome {
    let mut detour = hop.packet.view::<Headers>(0)?.control.forwarding.detour();
    let port = direction(hop, destination, &mut detour)?;
    let forwarding = &mut hop.packet.view::<Headers>(0)?.control.forwarding;
    link::spend_hop(forwarding)?;
    forwarding.set_detour(detour);
    let class = Class::of_field(forwarding.class());
    link::send_frame(hop, port, class)
}
