//! The kernel's own routing table, asked from XDP.

use aya_ebpf::{bindings, helpers::generated::bpf_fib_lookup, programs::XdpContext};
use orbway_wire::{
    Mac,
    ip::{Address, Family},
};

/// `struct bpf_fib_lookup` without its unions.
#[repr(C, align(8))]
pub struct Query {
    family: u8,
    protocol_ports_and_length: [u8; 7],
    pub ifindex: u32,
    tos: u32,
    source: [u64; 2],
    destination: [u64; 2],
    vlan: u32,
    pub source_mac: Mac,
    pub destination_mac: Mac,
}

const _: () = assert!(size_of::<Query>() == size_of::<bindings::bpf_fib_lookup>());

impl Query {
    #[inline(always)]
    pub fn new(
        context: &XdpContext,
        family: Family,
        source: Address,
        destination: Address,
    ) -> Self {
        const AF_INET: u8 = 2;
        const AF_INET6: u8 = 10;
        Self {
            family: if family == Family::V4 { AF_INET } else { AF_INET6 },
            protocol_ports_and_length: [0; 7],
            ifindex: context.ingress_ifindex() as u32,
            tos: 0,
            source: [source.high.to_be(), source.low.to_be()],
            destination: [destination.high.to_be(), destination.low.to_be()],
            vlan: 0,
            source_mac: Mac::ZERO,
            destination_mac: Mac::ZERO,
        }
    }

    /// Fills in the way out. False if there is no route, or its neighbour is unknown.
    #[inline(always)]
    pub fn ask(&mut self, context: &XdpContext) -> bool {
        let query = core::ptr::from_mut(self).cast();
        let size = size_of::<Self>() as i32;
        // SAFETY: the context is valid, and the query has the layout and size that the helper takes.
        unsafe { bpf_fib_lookup(context.ctx.cast(), query, size, 0) == 0 }
    }
}
