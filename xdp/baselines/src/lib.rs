//! What the benchmarks measure Orbway against, and the programs that feed and count for them.

#![cfg_attr(target_arch = "bpf", no_std)]
#![allow(missing_docs, reason = "the `xdp` attribute drops the comment of the function it wraps")]

mod forward;
mod kernel_fib;
mod lookup;

#[cfg(target_arch = "bpf")]
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}

/// `bpf_fib_lookup` is only for programs whose licence is compatible with the GPL.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";
