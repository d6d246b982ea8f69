//! The log of each packet's fate. It is compiled only into the object with the `trace` feature,
//! which the daemon loads on request. A reason is logged by its number.

#![cfg_attr(not(feature = "trace"), allow(unused_variables))]

use orbway_wire::Port;

use crate::packet::Packet;

const SENT: u32 = 0;
const PASSED: u32 = 1;
const DROPPED: u32 = 2;

/// Inlined, it would take more stack than the programs have to spare.
#[cfg(feature = "trace")]
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_log(fate: u32, port: u32, value: u32) -> u32 {
    // The macro asks for a context, and makes no use of it.
    let context = ();
    match fate {
        SENT => aya_log_ebpf::trace!(context, "port {} sent {} octets", port, value),
        PASSED => aya_log_ebpf::trace!(context, "port {} passed #{}", port, value),
        _ => aya_log_ebpf::trace!(context, "port {} dropped #{}", port, value),
    }
    0
}

#[inline(always)]
fn log(fate: u32, port: Port, value: u32) {
    #[cfg(feature = "trace")]
    orbway_log(fate, port.number().into(), value);
}

#[inline(always)]
pub fn sent(packet: &Packet, port: Port) {
    log(SENT, port, packet.len() as u32);
}

#[inline(always)]
pub fn passed(port: Port, reason: u8) {
    log(PASSED, port, reason.into());
}

#[inline(always)]
pub fn dropped(port: Port, reason: u8) {
    log(DROPPED, port, reason.into());
}
