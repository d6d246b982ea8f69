//! Virtual queues. XDP has no queue to look at, so each port that has a rate keeps the time at
//! which a link of that rate would have sent all that it was given.
//!
//! CPUs may overwrite each other's additions. That makes a queue a little shorter, and costs no lock.

use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use orbway_wire::{Port, shared::Word};

use crate::{hop::Hop, maps::setting};

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes no argument.
    unsafe { bpf_ktime_get_ns() }
}

/// The nanoseconds of backlog at which `port` is congested.
#[inline(always)]
fn threshold(hop: &Hop, port: Port) -> u64 {
    let octets = u64::from(setting!(congestion)) * u64::from(setting!(frame_length));
    hop.tables.ports[port.index()].pace.get().time(octets)
}

#[inline(always)]
pub fn is_congested(hop: &Hop, port: Port) -> bool {
    hop.tables.metered.get().contains(port)
        && hop.links.ports[port.index()].busy_until.read() > now() + threshold(hop, port)
}

/// Adds the frame to the queue of `port`.
#[inline(always)]
pub fn join(hop: &Hop, port: Port) {
    if hop.tables.metered.get().contains(port) {
        let (busy_until, now) = (&hop.links.ports[port.index()].busy_until, now());
        let time = hop.tables.ports[port.index()].pace.get().time(hop.packet.len() as u64);
        // A real queue is finite, so congestion ends soon after the overload does.
        let full = now + 2 * threshold(hop, port);
        busy_until.overwrite((busy_until.read().max(now) + time).min(full));
    }
}
