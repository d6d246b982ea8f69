//! Traffic classes, and what a port with a rate admits of each.
//!
//! A link is one queue, first in and first out, that XDP cannot reorder. So a port protects its
//! higher classes by how little of the lower ones it lets in.

use crate::{
    entry::{Entry, Pace, Packed},
    shared::{Shared, Word},
};

/// What a frame may claim of a link, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Class {
    /// What is left.
    BestEffort = 0,
    /// Up to a share of the link, before best effort.
    Expedited = 1,
    /// A label path with a reservation. It is policed where it starts.
    Reserved = 2,
    /// The network's own messages.
    Control = 3,
}

impl Class {
    const EXPEDITED_FIELD: u8 = 5;
    const CONTROL_FIELD: u8 = 7;

    /// The class that a frame's class field names. A reservation goes by the label instead.
    #[inline(always)]
    pub const fn of_field(field: u8) -> Self {
        match field {
            Self::EXPEDITED_FIELD => Self::Expedited,
            Self::CONTROL_FIELD => Self::Control,
            _ => Self::BestEffort,
        }
    }

    /// The class field for a packet of this class. It keeps the packet's IP `precedence`, unless
    /// that would name a higher class.
    #[inline(always)]
    pub const fn field(self, precedence: u8) -> u8 {
        match (self, precedence) {
            (Self::Expedited, _) => Self::EXPEDITED_FIELD,
            (Self::Control, _) => Self::CONTROL_FIELD,
            (_, Self::EXPEDITED_FIELD | Self::CONTROL_FIELD) => precedence - 1,
            _ => precedence,
        }
    }
}

/// A set of DSCP values.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DscpSet(pub u64);

impl DscpSet {
    /// Whether `dscp` is in the set.
    #[inline(always)]
    pub const fn contains(self, dscp: u8) -> bool {
        self.0 >> (dscp % 64) & 1 == 1
    }
}

impl FromIterator<u8> for DscpSet {
    fn from_iter<I: IntoIterator<Item = u8>>(values: I) -> Self {
        Self(values.into_iter().fold(0, |set, dscp| set | 1 << (dscp % 64)))
    }
}

impl Packed for DscpSet {
    type Word = Shared<u64>;

    fn pack(self) -> u64 {
        self.0
    }

    #[inline(always)]
    fn unpack(bits: u64) -> Self {
        Self(bits)
    }
}

/// A rate that traffic is held to, by the generic cell rate algorithm. Times are nanoseconds.
#[repr(C)]
pub struct Meter {
    /// The rate.
    pub pace: Entry<Pace>,
    /// How far the traffic may be ahead of it.
    pub burst: Shared<u64>,
    /// When, at that rate, all that was admitted would have been sent.
    pub busy_until: Shared<u64>,
}

impl Meter {
    /// Whether `octets` keep to the rate at `now`. If so they are charged.
    #[inline(always)]
    pub fn admits(&self, octets: u64, now: u64) -> bool {
        let is_within = self.busy_until.read() <= now.wrapping_add(self.burst.read());
        if is_within {
            charge(&self.busy_until, self.pace.get().time(octets), now);
        }
        is_within
    }
}

/// Adds `time` to a queue that is busy until `busy_until`, or has been empty since then.
#[inline(always)]
pub fn charge(busy_until: &Shared<u64>, time: u64, now: u64) {
    let before = busy_until.read();
    if before < now {
        // If this fails, another CPU has just done it.
        busy_until.exchange_if(before, now);
    }
    busy_until.add(time);
}

/// When to tell senders of a standing queue: CoDel (RFC 8289). A virtual queue knows a frame's
/// delay as it joins, so it decides then.
///
/// CPUs may overwrite each other's changes, which moves a signal by a little.
#[repr(C)]
pub struct CoDel {
    /// When the next signal is due, or zero while the delay is below the target.
    next: Shared<u64>,
    /// The time between signals.
    gap: Shared<u64>,
    /// How many signals have shortened it.
    count: Shared<u64>,
    /// When the last one was given.
    last: Shared<u64>,
}

impl CoDel {
    /// How long the delay must stay above the target: RFC 8289 section 4.2.
    pub const INTERVAL: u64 = 100_000_000;

    /// Whether to mark or drop a frame that joins at `now`.
    #[inline(always)]
    pub fn signals(&self, is_above_target: bool, now: u64) -> bool {
        let next = self.next.read();
        if !is_above_target {
            self.next.overwrite(0);
            return false;
        }
        if next == 0 {
            // A queue that soon stands again needs about the rate of signals that cleared it.
            if now.wrapping_sub(self.last.read()) > 16 * Self::INTERVAL {
                self.count.overwrite(0);
                self.gap.overwrite(Self::INTERVAL);
            }
            self.next.overwrite(now + Self::INTERVAL);
            return false;
        }
        if now < next {
            return false;
        }
        // The gap is the interval over the root of the count. This fraction is near enough to the
        // root of count / (count + 1).
        let count = self.count.read() + 1;
        let gap = self.gap.read();
        self.next.overwrite(now + gap);
        self.gap.overwrite(gap * (4 * count + 1) / (4 * count + 3).max(1));
        self.count.overwrite(count);
        self.last.overwrite(now);
        true
    }
}

/// What one port with a rate admits. Times are nanoseconds of backlog in its virtual queue.
#[repr(C, align(64))]
pub struct Admission {
    /// While the queue ends before this moment it is surely short, and the express path need not
    /// read the clock.
    pub short_until: Shared<u64>,
    /// Above this, datagrams take their secondary port.
    pub congested: Shared<u64>,
    /// Above this for long, best effort is marked or dropped early.
    pub target: Shared<u64>,
    /// Above this, best effort is dropped. Zero if the port has no classes, and drops nothing.
    pub limit: Shared<u64>,
    /// Above this, every class is dropped.
    pub ceiling: Shared<u64>,
    /// The share of expedited traffic. More is dropped.
    pub expedited: Meter,
    /// The share of control traffic that has come from other nodes or the host. More is best effort.
    pub control: Meter,
    /// For best effort.
    pub codel: CoDel,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_precedence_passes_for_a_higher_class() {
        for precedence in 0..8 {
            for class in [Class::BestEffort, Class::Expedited, Class::Control] {
                assert_eq!(Class::of_field(class.field(precedence)), class);
            }
        }
    }

    #[test]
    fn signals_begin_after_an_interval_and_come_faster_by_the_root_of_their_count() {
        let [next, gap, count, last] = [0; 4].map(Shared::new);
        let codel = CoDel { next, gap, count, last };
        let start = 10_000_000_000;
        let milliseconds = (0..500).filter(|ms| codel.signals(true, start + ms * 1_000_000));
        assert_eq!(milliseconds.collect::<Vec<u64>>(), [100, 200, 272, 331, 382, 428, 470]);
        assert!(!codel.signals(false, start + 600_000_000));
        assert!(!codel.signals(true, start + 601_000_000));
    }
}
