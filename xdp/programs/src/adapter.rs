//! The veth pair that fronts a generic port: see [`Device`].

use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_DROP, XDP_REDIRECT};
use orbway_wire::tables::Device;

use crate::{hop, maps::TABLES, packet::Packet};

/// Hands a finished packet, which has been counted, to the real interface.
#[inline(always)]
pub fn relay(packet: &Packet) -> u32 {
    let Some(tables) = TABLES.get(0) else { return XDP_ABORTED };
    let port = hop::port_of(tables, packet.ingress_ifindex());
    if hop::redirect(Device::Interface(port)).is_ok() { XDP_REDIRECT } else { XDP_DROP }
}
