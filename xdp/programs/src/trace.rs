//! The log of each packet's fate. It is compiled only into the object with the `trace` feature,
//! which the daemon loads on request. A reason is logged by its number.

#![cfg_attr(not(feature = "trace"), allow(unused_variables))]

use orbway_wire::Port;

use crate::packet::Packet;

macro_rules! log {
    ($packet:ident, $format:literal, $port:ident, $value:expr) => {
        #[cfg(feature = "trace")]
        {
            let (port, value) = ($port.number(), $value);
            aya_log_ebpf::trace!($packet.context(), $format, port, value);
        }
    };
}

#[inline(always)]
pub fn sent(packet: &Packet, port: Port) {
    log!(packet, "port {} sent {} octets", port, packet.len());
}

#[inline(always)]
pub fn passed(packet: &Packet, port: Port, reason: u8) {
    log!(packet, "port {} passed #{}", port, reason);
}

#[inline(always)]
pub fn dropped(packet: &Packet, port: Port, reason: u8) {
    log!(packet, "port {} dropped #{}", port, reason);
}
