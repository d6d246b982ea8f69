//! For `bench forward` and the tests.

use aya_ebpf::{
    bindings::{
        BPF_F_MMAPABLE,
        xdp_action::{XDP_DROP, XDP_PASS},
    },
    btf_maps::{Array, DevMap},
    helpers::generated::{bpf_get_smp_processor_id, bpf_xdp_adjust_head, bpf_xdp_adjust_tail},
    macros::{btf_map, xdp},
    programs::XdpContext,
};
use orbway_wire::{
    ethernet::Ethernet,
    ip::{Family, Header, Ipv4},
};

use crate::kernel_fib::Query;

/// By interface index. A bare redirect uses key 0.
#[btf_map(name = "outputs")]
static OUTPUTS: DevMap<64> = DevMap::new();
/// By CPU, a cache line each: the frames counted, and the count that ends a burst.
#[btf_map(name = "delivered")]
static DELIVERED: Array<[u64; 8], 4096, { BPF_F_MMAPABLE as usize }> = Array::new();

/// The least that an XDP hop can do.
#[xdp]
pub fn bench_redirect(_: XdpContext) -> u32 {
    OUTPUTS.redirect(0, 0).unwrap_or(XDP_DROP)
}

/// Redirects the first 64 octets of a frame with no room in front, as some drivers receive them.
#[xdp]
pub fn bench_cramp(context: XdpContext) -> u32 {
    const SHIFT: usize = 200;
    // SAFETY: the context is valid.
    unsafe { bpf_xdp_adjust_head(context.ctx, -(SHIFT as i32)) };
    let start = context.data();
    if start + SHIFT + 64 > context.data_end() {
        return XDP_DROP;
    }
    // SAFETY: both ranges are in the packet, and the context is valid.
    unsafe {
        *(start as *mut [u8; 64]) = *((start + SHIFT) as *const [u8; 64]);
        bpf_xdp_adjust_tail(context.ctx, -(SHIFT as i32));
    }
    OUTPUTS.redirect(0, 0).unwrap_or(XDP_DROP)
}

/// An IPv4 router as the kernel's documentation would have one written.
#[xdp]
pub fn bench_router(context: XdpContext) -> u32 {
    #[repr(C)]
    struct Headers(Ethernet, Ipv4);

    if context.data() + size_of::<Headers>() > context.data_end() {
        return XDP_DROP;
    }
    // SAFETY: the bytes are in the packet, and any bytes are such headers.
    let Headers(ethernet, ip) = unsafe { &mut *(context.data() as *mut Headers) };
    if ethernet.ether_type != Ipv4::ETHER_TYPE || ip.ttl() <= 1 {
        return XDP_PASS;
    }
    let mut query = Query::new(&context, Family::V4, ip.source(), ip.destination());
    if !query.ask(&context) {
        return XDP_PASS;
    }
    ip.decrement_ttl();
    ethernet.destination = query.destination_mac;
    ethernet.source = query.source_mac;
    OUTPUTS.redirect(query.ifindex, 0).unwrap_or(XDP_DROP)
}

/// The end of a chain. It passes a burst's last frame to the kernel, to wake the sender.
#[xdp]
pub fn bench_sink(_: XdpContext) -> u32 {
    // SAFETY: the helper takes nothing.
    let Some(line) = DELIVERED.get_ptr_mut(unsafe { bpf_get_smp_processor_id() }) else {
        return XDP_DROP;
    };
    // SAFETY: the line is this CPU's.
    let [count, awaited, ..] = unsafe { &mut *line };
    *count = count.wrapping_add(1);
    if count == awaited { XDP_PASS } else { XDP_DROP }
}
