//! The ports' virtual queues, and what they admit of each class.

use std::time::Duration;

use orbway_wire::{
    Label, Port,
    class::{DscpSet, Meter},
    entry::Pace,
    ethernet,
    shared::Word,
};

use crate::{Dataplane, sys};

/// How packets are put into classes, and what each class gets of a port that has a rate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Classes {
    /// The DSCPs of expedited traffic.
    pub expedited: DscpSet,
    /// Those that make the host's own packets control traffic.
    pub control: DscpSet,
    /// The most of a port's rate that expedited traffic gets, from 0 to 1.
    pub expedited_share: f64,
    /// The longest queue that best effort may make.
    pub queue: Duration,
    /// The same on a port that a path with a reservation leaves by.
    pub reserved_queue: Duration,
}

impl Default for Classes {
    fn default() -> Self {
        Self {
            expedited: (40..48).collect(),
            control: [48, 56].into_iter().collect(),
            expedited_share: 0.3,
            queue: Duration::from_millis(15),
            reserved_queue: Duration::from_millis(3),
        }
    }
}

/// The part of a port's rate that control traffic from other nodes and the host may take.
const CONTROL_SHARE: f64 = 0.05;
/// How far a class may run ahead of its share.
const BURST: Duration = Duration::from_millis(10);
/// However slow a port is, a class may send this many frames at once.
const MIN_BURST_FRAMES: u64 = 8;
/// However slow it is, best effort may queue this many frames.
const MIN_QUEUE_FRAMES: u64 = 8;
/// The same beside a reservation.
const MIN_RESERVED_QUEUE_FRAMES: u64 = 2;
/// How much longer than best effort's the queue may be made by the other classes.
const HEADROOM: Duration = Duration::from_millis(100);

/// What the daemon knows of one port's link.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Capacity {
    mbps: Option<f64>,
    reserved_mbps: f64,
}

fn nanoseconds(duration: Duration) -> u64 {
    duration.as_nanos() as u64
}

impl Dataplane {
    /// Gives a satellite port a virtual queue that drains at `mbps`, or takes it away. The queue
    /// drops nothing until the node has [classes](Self::set_classes).
    pub fn set_rate(&mut self, port: Port, mbps: Option<f64>) {
        let capacity = &mut self.capacities[port.index()];
        if capacity.mbps != mbps {
            capacity.mbps = mbps;
            self.publish_admission(port);
            self.tables.metered.set(self.tables.metered.get().with(port, mbps.is_some()));
            self.publish_ports();
        }
    }

    /// Has every port with a rate admit traffic by its class.
    pub fn set_classes(&mut self, classes: Classes) {
        self.classes = Some(classes);
        self.publish_dscps();
        for &port in self.wiring.ports.keys() {
            self.publish_admission(port);
        }
    }

    /// Says how much of a port's rate label paths have reserved.
    pub fn set_reserved_rate(&mut self, port: Port, mbps: f64) {
        let capacity = &mut self.capacities[port.index()];
        if capacity.reserved_mbps != mbps {
            capacity.reserved_mbps = mbps;
            self.publish_admission(port);
        }
    }

    /// Says whether the frames that arrive with `incoming` are of a path with a reservation.
    pub fn set_reserved_label(&mut self, incoming: Label, is_reserved: bool) {
        let word = &self.tables.reserved[usize::from(incoming.0) / 64];
        let bit = incoming.0 % 64;
        word.write(word.read() & !(1 << bit) | u64::from(is_reserved) << bit);
    }

    /// How long a frame that joined the virtual queue of `port` now would wait.
    pub fn backlog(&self, port: Port) -> Duration {
        if !self.tables.metered.get().contains(port) {
            return Duration::ZERO;
        }
        let busy_until = self.links.ports[port.index()].busy_until.read();
        Duration::from_nanos(busy_until.saturating_sub(sys::monotonic_nanoseconds()))
    }

    /// Whether a port's virtual queue is over its threshold.
    pub fn is_congested(&self, port: Port) -> bool {
        nanoseconds(self.backlog(port)) > self.tables.admission[port.index()].congested.read()
    }

    /// How many more frames the queue of `port` takes before it is as long as best effort may make it.
    pub fn room(&self, port: Port) -> usize {
        let limit = self.tables.admission[port.index()].limit.read();
        if limit == 0 || !self.tables.metered.get().contains(port) {
            return usize::MAX;
        }
        let frame = self.tables.ports[port.index()].pace.get().time(self.frame_octets());
        (limit.saturating_sub(nanoseconds(self.backlog(port))) / frame.max(1)) as usize
    }

    fn frame_octets(&self) -> u64 {
        u64::from(self.spec.frame_length) + ethernet::HEADER_LEN as u64
    }

    pub(crate) fn publish_dscps(&self) {
        let classes = self.classes.unwrap_or_default();
        self.tables.expedited.set(classes.expedited);
        self.tables.control.set(classes.control);
    }

    fn publish_admission(&self, port: Port) {
        let Capacity { mbps: Some(mbps), reserved_mbps } = self.capacities[port.index()] else {
            return;
        };
        let admission = &self.tables.admission[port.index()];
        let pace = Pace::of_mbps(mbps);
        self.tables.ports[port.index()].pace.set(pace);
        let congested =
            pace.time(u64::from(self.spec.congestion) * u64::from(self.spec.frame_length));
        let Some(classes) = self.classes else {
            admission.congested.write(congested);
            return;
        };

        let frame = pace.time(self.frame_octets());
        let limit = if reserved_mbps > 0.0 {
            nanoseconds(classes.reserved_queue).max(MIN_RESERVED_QUEUE_FRAMES * frame)
        } else {
            nanoseconds(classes.queue).max(MIN_QUEUE_FRAMES * frame)
        };
        // RFC 8289 section 4.4: a target of less than a frame would leave the link idle.
        let target = (limit / 3).max(frame * 3 / 2);
        let expedited_mbps = (mbps * classes.expedited_share).min(mbps - reserved_mbps);
        self.set_meter(&admission.expedited, expedited_mbps.max(mbps / 1000.0));
        self.set_meter(&admission.control, mbps * CONTROL_SHARE);
        // A datagram should take its other port before this one drops it.
        admission.congested.write(congested.min(target));
        admission.target.write(target);
        admission.ceiling.write(limit + nanoseconds(HEADROOM).max(4 * MIN_BURST_FRAMES * frame));
        admission.limit.write(limit);
    }

    fn set_meter(&self, meter: &Meter, mbps: f64) {
        let pace = Pace::of_mbps(mbps);
        meter.pace.set(pace);
        meter
            .burst
            .write(nanoseconds(BURST).max(pace.time(MIN_BURST_FRAMES * self.frame_octets())));
    }
}
