//! Label mode: Zhou et al., section 2.3.2.

use orbway_wire::{DropReason, Label, class::Class, frame::Headers};

use crate::{
    hop::{Hop, Outcome},
    link,
};

/// Swaps the frame's label by the LFIB and sends it on.
#[inline(always)]
pub fn swap(hop: &mut Hop, incoming: Label) -> Outcome {
    let entry = hop.tables.labels[usize::from(incoming.0)].get().ok_or(DropReason::UnknownLabel)?;
    link::require_up(hop.tables, entry.port)?;
    let forwarding = &mut hop.packet.view::<Headers>(0)?.control.forwarding;
    link::spend_hop(forwarding)?;
    forwarding.selector.set(entry.label.0);
    let field = forwarding.class();
    let class =
        if hop.tables.is_reserved(incoming) { Class::Reserved } else { Class::of_field(field) };
    hop.count_path(entry.path, hop.packet.len());
    link::send_frame(hop, entry.port, class)
}
