//! The kernel's half of the lab's channel emulator.
//!
//! Every port of every node is a veth whose other end, its jack, is in one namespace. A frame that
//! arrives at a jack goes straight on to another, or to the emulator, which sends it back later.

#![cfg_attr(target_arch = "bpf", no_std)]
#![allow(missing_docs, reason = "the `xdp` attribute drops the comment of the function it wraps")]

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP, xdp_action::XDP_DROP},
    btf_maps::{Array, RingBuf},
    helpers::generated::{
        bpf_ktime_get_ns, bpf_redirect, bpf_xdp_adjust_head, bpf_xdp_get_buff_len,
        bpf_xdp_load_bytes,
    },
    macros::{btf_map, xdp},
    programs::XdpContext,
};
use orbway_wire::{
    shared::{Shared, Word},
    space::{ENVELOPE, Emulator, MAX_FRAME, Tag},
};

const MAPPED: usize = BPF_F_MMAPABLE as usize;

/// For each jack, the one that its frames go straight on to, or zero. The loader sets the size.
#[btf_map(name = "patches")]
static PATCHES: Array<Shared<u64>, 1, MAPPED> = Array::new();
#[btf_map(name = "emulator")]
static EMULATOR: Array<Emulator, 1, MAPPED> = Array::new();
#[btf_map(name = "held")]
static HELD: RingBuf<Tag, { 16 << 20 }> = RingBuf::new();

#[repr(C)]
struct Record<const N: usize> {
    tag: Tag,
    frame: [u8; N],
}

/// Copies a frame of 1 to `N` octets to the emulator.
#[inline(always)]
fn hold<const N: usize>(context: &XdpContext, length: u64, emulator: &Emulator) {
    // Older verifiers bound only the very register that was tested, and cannot rule out zero.
    // SAFETY: a reference is valid to read.
    let last = unsafe { core::ptr::read_volatile(&length.wrapping_sub(1)) };
    if last >= N as u64 {
        return;
    }
    let Some(mut entry) = HELD.reserve_untyped::<Record<N>>(0) else {
        emulator.overflows.take_number();
        return;
    };
    let record = entry.as_mut_ptr();
    // SAFETY: the record is ours and has room for `length` octets, and the context is valid.
    unsafe {
        (*record).tag = Tag {
            time: bpf_ktime_get_ns().into(),
            interface: (context.ingress_ifindex() as u32).into(),
            length: (length as u32).into(),
        };
        bpf_xdp_load_bytes(context.ctx, 0, (&raw mut (*record).frame).cast(), last as u32 + 1);
    }
    // A wake-up is an interrupt, which costs more than all the rest.
    let wakeup =
        if emulator.is_asleep.read() == 0 { BPF_RB_NO_WAKEUP } else { BPF_RB_FORCE_WAKEUP };
    entry.submit(wakeup.into());
}

#[xdp(frags)]
pub fn space_jack(context: XdpContext) -> u32 {
    let patch = PATCHES.get(context.ingress_ifindex() as u32).map_or(0, Word::read);
    if patch != 0 {
        // SAFETY: the helper takes no pointer.
        return unsafe { bpf_redirect(patch as u32, 0) } as u32;
    }
    let Some(emulator) = EMULATOR.get(0) else { return XDP_DROP };
    // SAFETY: the context is valid.
    let length = unsafe { bpf_xdp_get_buff_len(context.ctx) };
    // The size of a record must be a constant.
    match length as usize {
        1..=256 => hold::<256>(&context, length, emulator),
        257..=2064 => hold::<2064>(&context, length, emulator),
        2065..=MAX_FRAME => hold::<MAX_FRAME>(&context, length, emulator),
        _ => {}
    }
    XDP_DROP
}

/// Runs on what the emulator sends back.
#[xdp(frags)]
pub fn space_release(context: XdpContext) -> u32 {
    const WRAPPING: usize = ENVELOPE + size_of::<Tag>();
    if context.data() + WRAPPING > context.data_end() {
        return XDP_DROP;
    }
    // SAFETY: the tag is within the packet, and any bytes are a tag.
    let jack = unsafe { &*((context.data() + ENVELOPE) as *const Tag) }.interface.get();
    // SAFETY: the context is valid, and no reference into the packet is alive.
    match unsafe { bpf_xdp_adjust_head(context.ctx, WRAPPING as i32) } {
        // SAFETY: the helper takes no pointer.
        0 => (unsafe { bpf_redirect(jack, 0) }) as u32,
        _ => XDP_DROP,
    }
}

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
