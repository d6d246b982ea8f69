//! Virtual queues. XDP has no queue to look at, so each port that has a rate keeps the time at
//! which a link of that rate would have sent all that it was given. By that it admits each class:
//! see [`orbway_wire::class`].

use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use orbway_wire::{
    DropReason, Port,
    class::{self, Admission, Class},
    counters::{Bank, Links},
    entry::Pace,
    ethernet,
    frame::{Channel, Headers},
    ip,
    payload::{POINTER_MASK, PacketHeader},
    shared::{Shared, Word},
    tables::Tables,
};
use zerocopy::network_endian::U16;

use crate::{
    encapsulation::{self, DATA_FIELD, ZONE},
    fecf,
    hop::Hop,
    maps::{LINKS, TABLES, setting},
    packet::{Packet, index_of},
};

/// The nanoseconds of backlog that the express path may add without reading the clock. After a
/// pause the queue is short by this much at most.
const SHORT: u64 = 100_000;
/// A packet of fewer octets than about this is small.
const SPARSE: usize = 256;

#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper takes no argument.
    unsafe { bpf_ktime_get_ns() }
}

/// One port's virtual queue.
pub struct Queue {
    admission: &'static Admission,
    busy_until: &'static Shared<u64>,
    pace: Pace,
}

/// What a queue says to a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u32)]
enum Verdict {
    Join,
    /// It may join with an ECN mark.
    Signal,
    Refuse,
}

impl Queue {
    #[inline(always)]
    pub fn of(tables: &'static Tables, links: &'static Links, port: Port) -> Self {
        Self {
            admission: &tables.admission[index_of(port)],
            busy_until: &links.ports[index_of(port)].busy_until,
            pace: tables.ports[index_of(port)].pace.get(),
        }
    }

    /// That of `port`, if it has a rate.
    #[inline(always)]
    fn at(hop: &Hop, port: Port) -> Option<Self> {
        hop.tables.metered.get().contains(port).then(|| Self::of(hop.tables, hop.links, port))
    }

    #[inline(always)]
    fn backlog(&self, now: u64) -> u64 {
        self.busy_until.read().saturating_sub(now)
    }

    /// Adds `octets` if the queue is known to be short without a look at the clock.
    #[inline(always)]
    pub fn joins_short(&self, octets: usize) -> bool {
        let time = self.pace.time(octets as u64);
        let is_short = self.busy_until.read() + time < self.admission.short_until.read();
        if is_short {
            self.busy_until.add(time);
        }
        is_short
    }

    #[inline(always)]
    fn join(&self, octets: u64, now: u64) {
        class::charge(self.busy_until, self.pace.time(octets), now);
        let congested = self.admission.congested.read();
        // A real queue is finite, so congestion ends soon after the overload does.
        if self.admission.limit.read() == 0 && self.backlog(now) > 2 * congested {
            self.busy_until.overwrite(now + 2 * congested);
        }
        self.admission.short_until.overwrite(now + SHORT.min(congested));
    }

    #[inline(always)]
    fn judge(&self, class: Class, octets: u64, is_sparse: bool, now: u64) -> Verdict {
        let (admission, backlog) = (self.admission, self.backlog(now));
        let limit = admission.limit.read();
        if limit == 0 {
            return Verdict::Join;
        }
        if backlog > admission.ceiling.read() {
            return Verdict::Refuse;
        }
        match class {
            Class::Reserved => Verdict::Join,
            Class::Control if admission.control.admits(octets, now) => Verdict::Join,
            Class::Expedited if admission.expedited.admits(octets, now) => Verdict::Join,
            Class::Expedited => Verdict::Refuse,
            _ if backlog > limit => Verdict::Refuse,
            _ if is_sparse => Verdict::Join,
            _ if admission.codel.signals(backlog > admission.target.read(), now) => Verdict::Signal,
            _ => Verdict::Join,
        }
    }
}

#[inline(always)]
pub fn is_congested(hop: &Hop, port: Port) -> bool {
    Queue::at(hop, port)
        .is_some_and(|queue| queue.backlog(now()) > queue.admission.congested.read())
}

/// Adds `octets` to the queue of `port`, whatever it holds.
#[inline(always)]
pub fn join(hop: &Hop, port: Port, octets: usize) {
    if let Some(queue) = Queue::at(hop, port) {
        queue.join(octets as u64, now());
    }
}

/// How long a frame of `class` may wait to be filled because `port` is too busy to send it.
#[inline(always)]
pub fn shaping_delay(hop: &Hop, port: Port, class: Class, now: u64) -> u64 {
    let Some(queue) = Queue::at(hop, port) else { return 0 };
    let (frame, meter) = (fecf::frame_end() as u64, &queue.admission.expedited);
    match class {
        Class::BestEffort => {
            queue.backlog(now + u64::from(setting!(tick))).min(queue.pace.time(frame))
        }
        Class::Expedited if meter.busy_until.read() > now + meter.burst.read() / 2 => {
            meter.pace.get().time(frame)
        }
        _ => 0,
    }
}

/// What the buffer holds, and so where an ECN mark goes.
#[derive(Clone, Copy)]
pub enum Carried {
    Packet,
    Frame,
}

/// Adds `octets` of `class` to the queue of `port`, if that has room for them. A drop counts there.
#[inline(always)]
pub fn admit(
    hop: &mut Hop,
    port: Port,
    class: Class,
    octets: usize,
    carried: Carried,
) -> Result<(), DropReason> {
    if !hop.tables.metered.get().contains(port) || !hop.is_live() {
        return Ok(());
    }
    let is_sparse = is_sparse(&mut hop.packet, carried).into();
    let verdict = orbway_admit(port.number().into(), class as u32, octets as u64, is_sparse);
    if verdict == Verdict::Join as u32 {
        return Ok(());
    }
    if verdict == Verdict::Signal as u32 && mark(&mut hop.packet, carried) == Ok(true) {
        hop.count_marked(port);
        join(hop, port, octets);
        return Ok(());
    }
    hop.port = port;
    Err(match class {
        Class::BestEffort => DropReason::ClassBestEffort,
        Class::Expedited => DropReason::ClassExpedited,
        Class::Reserved => DropReason::ClassReserved,
        Class::Control => DropReason::ClassControl,
    })
}

/// Returns the [`Verdict`], and adds the octets if they may join as they are.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn orbway_admit(port: u32, class: u32, octets: u64, is_sparse: u32) -> u32 {
    let (Some(tables), Some(links)) = (TABLES.get(0), LINKS.get(Bank::Live as u32)) else {
        return Verdict::Refuse as u32;
    };
    let class = match class {
        0 => Class::BestEffort,
        1 => Class::Expedited,
        2 => Class::Reserved,
        _ => Class::Control,
    };
    let (queue, now) = (Queue::of(tables, links, Port::from_bits(port as u8)), now());
    let verdict = queue.judge(class, octets, is_sparse != 0, now);
    if verdict == Verdict::Join {
        queue.join(octets, now);
    }
    verdict as u32
}

/// Whether the buffer holds just one small packet. Its sender did not make the queue, and would
/// not shorten it if told.
#[inline(always)]
fn is_sparse(packet: &mut Packet, carried: Carried) -> bool {
    match carried {
        Carried::Packet => packet.len() < SPARSE,
        Carried::Frame => encapsulation::only_packet(packet).is_ok_and(|found| found.end < SPARSE),
    }
}

/// Marks the packet, or the first that starts in the frame, if its sender uses ECN.
#[inline(always)]
fn mark(packet: &mut Packet, carried: Carried) -> Result<bool, DropReason> {
    let start = match carried {
        Carried::Packet => ethernet::HEADER_LEN,
        // A hop leaves the data field's part of a FECF alone.
        Carried::Frame if fecf::is_on() => return Ok(false),
        Carried::Frame => {
            let is_ip = packet.view::<Headers>(0)?.channel() == Channel::IP;
            let at = ZONE + usize::from(packet.view::<U16>(DATA_FIELD)?.get() & POINTER_MASK);
            match PacketHeader::read(packet.view_within_frame(at)?) {
                Some(header) if is_ip && header.is_ip => at + header.header_len + 1,
                _ => return Ok(false),
            }
        }
    };
    Ok(ip::mark_congestion(packet.view_within_frame(start)?))
}
