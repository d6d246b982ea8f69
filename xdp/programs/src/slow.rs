//! The way to the daemon's slow path and back: a veth pair with an AF_XDP socket on its inner end.
//!
//! A frame's source address says which way it is going: zero out, and all ones in.

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_REDIRECT};
use orbway_wire::{
    DropReason, Mac, NodeId, Port,
    counters::Bank,
    datagram::Detour,
    ethernet::{ENVELOPE_LEN, Ethernet},
    frame::{Headers, Mode},
    tables::Device,
};

use crate::{
    datagram,
    hop::{self, Hop, Outcome},
    ingress, link,
    maps::{SOCKETS, setting},
    packet::Packet,
    tunnel,
};

/// Hands over a packet that is wrapped for `port`, to be packed.
#[inline(always)]
pub fn pack(hop: &mut Hop, port: Port) -> Outcome {
    link::leave_unfinished(hop, port)?;
    hop::redirect(Device::SLOW_PATH)
}

/// Hands over a frame that ends here.
#[inline(always)]
pub fn unpack(hop: &mut Hop) -> Outcome {
    hop.packet.view::<Ethernet>(0)?.address(Mac::BROADCAST, Mac::BROADCAST);
    hop::redirect(Device::SLOW_PATH)
}

#[inline(always)]
pub fn to_socket(packet: Packet) -> u32 {
    SOCKETS
        .redirect(0, 0)
        .unwrap_or_else(|_| at_host(packet, |_| Err(DropReason::NoSlowPath.into())))
}

/// Sends on what the slow path made: a frame, or an IP packet out of some.
#[inline(always)]
pub fn from_socket(packet: Packet) -> u32 {
    at_host(
        packet,
        #[inline(always)]
        |hop| {
            hop.packet.grow_front(-(ENVELOPE_LEN as isize))?;
            let ethernet = *hop.packet.view::<Ethernet>(0)?;
            if ethernet.ether_type != setting!(ether_type) {
                return ingress::route_delivered(hop);
            }
            let (forwarding, mut detour) =
                (hop.packet.view::<Headers>(0)?.control.forwarding, Detour::default());
            if tunnel::is_uncopied(&forwarding) {
                return link::send_copies(hop, link::Copies::Twins(tunnel::fanout(&forwarding)?));
            }
            let port = match forwarding.mode() {
                Mode::Datagram => {
                    let port =
                        datagram::direction(hop, NodeId(forwarding.selector.get()), &mut detour)?;
                    hop.packet.view::<Headers>(0)?.control.forwarding.set_detour(detour);
                    port
                }
                _ => link::require_up(hop.tables, link::intended_port(&ethernet))?,
            };
            link::send_frame(hop, port)
        },
    )
}

#[inline(always)]
fn at_host(packet: Packet, forward: impl FnOnce(&mut Hop) -> Outcome) -> u32 {
    let Some(mut hop) = Hop::at(packet, Bank::Live, |_| Port::HOST) else { return XDP_ABORTED };
    let outcome = forward(&mut hop);
    hop.conclude(outcome, XDP_REDIRECT)
}
