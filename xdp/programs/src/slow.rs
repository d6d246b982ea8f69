//! The way to the daemon's slow path and back: a veth pair with an AF_XDP socket on its inner end.
//! The services other than IP take it.

use orbway_wire::{
    DropReason, NodeId, Port,
    class::Class,
    counters::Bank,
    datagram::Detour,
    ethernet::ENVELOPE_LEN,
    frame::{Headers, Mode},
    tables::Device,
};

use crate::{
    datagram, fecf,
    hop::{self, Hop, Outcome},
    link,
    maps::{SOCKETS, setting},
    packet::Packet,
};

/// Hands over a frame that ends here.
#[inline(always)]
pub fn hand_over() -> Outcome {
    hop::redirect(Device::SLOW_PATH)
}

#[inline(always)]
pub fn to_socket(packet: Packet) -> u32 {
    SOCKETS.redirect(0, 0).unwrap_or_else(|_| {
        Hop::resume(packet.raw(), Bank::Live, Port::HOST, |_| Err(DropReason::NoSlowPath.into()))
    })
}

/// Sends on a frame that the slow path made. It lacks its FECF and link header.
#[inline(always)]
pub fn from_socket(packet: Packet) -> u32 {
    Hop::resume(
        packet.raw(),
        Bank::Live,
        Port::HOST,
        #[inline(always)]
        |hop| {
            hop.packet.grow_front(-(ENVELOPE_LEN as isize))?;
            let Headers { ethernet, control, .. } = *hop.packet.view(0)?;
            if ethernet.ether_type != setting!(ether_type) {
                return Err(DropReason::BadVersion.into());
            }
            let mut detour = Detour::default();
            let port = match control.forwarding.mode() {
                Mode::Datagram => {
                    let node = NodeId(control.forwarding.selector.get());
                    let port = datagram::direction(hop, node, &mut detour)?;
                    hop.packet.view::<Headers>(0)?.control.forwarding.set_detour(detour);
                    port
                }
                _ => link::require_up(hop.tables, link::intended_port(&ethernet))?,
            };
            if fecf::is_on() {
                hop.packet.resize(fecf::frame_end())?;
                fecf::write(&mut hop.packet)?;
            }
            link::send_frame(hop, port, Class::of_field(control.forwarding.class()))
        },
    )
}
