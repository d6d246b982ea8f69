//! Reading the counters.

use std::collections::BTreeMap;

use aya::maps::PerCpuArray;
use orbway_wire::{
    DropReason, PassReason, Port, SessionId,
    counters::{Bank, Counters, PortCounters, Traffic},
};

use crate::{Dataplane, PathKey, Result, sys::Plain};

/// One port's counters, summed over all CPUs. Reasons that never applied are left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PortCounts {
    /// All that arrived.
    pub received: Traffic,
    /// What XDP sent.
    pub sent: Traffic,
    /// Frames in link mode that arrived. They count nowhere else.
    pub control_received: Traffic,
    /// Those that were sent.
    pub control_sent: Traffic,
    /// Packets handed to the kernel.
    pub passed: BTreeMap<PassReason, u64>,
    /// Packets dropped.
    pub dropped: BTreeMap<DropReason, u64>,
    /// Packets that were given an ECN mark as they left by it.
    pub marked: u64,
}

fn add<R: Copy + Ord>(totals: &mut BTreeMap<R, u64>, reasons: &[R], counts: &[u64]) {
    for (&reason, &count) in reasons.iter().zip(counts).filter(|&(_, &count)| count != 0) {
        *totals.entry(reason).or_default() += count;
    }
}

impl Dataplane {
    /// The counters of every port.
    pub fn port_counts(&self) -> Result<BTreeMap<Port, PortCounts>> {
        self.bank_counts(Bank::Live)
    }

    pub(crate) fn bank_counts(&self, bank: Bank) -> Result<BTreeMap<Port, PortCounts>> {
        let map = PerCpuArray::<_, Plain<Counters>>::try_from(self.object.map("counters_v1")?)?;
        let cpus = map.get(&(bank as u32), 0)?;
        let sum = |&port: &Port| {
            let mut total = PortCounts::default();
            for counters in cpus.iter().map(|cpu| &cpu.0[port.index()]) {
                total.received += counters.received;
                total.sent += counters.sent;
                total.control_received += counters.control_received;
                total.control_sent += counters.control_sent;
                add(&mut total.passed, PassReason::ALL, &counters.passed);
                add(&mut total.dropped, DropReason::ALL, &counters.dropped);
                total.marked += counters.passed[PortCounters::MARKED];
            }
            (port, total)
        };
        Ok(self.ports().keys().map(sum).collect())
    }

    /// The counters of every label, far gateway and session.
    pub fn path_counts(&self) -> Result<BTreeMap<PathKey, Traffic>> {
        self.paths.lock().traffic()
    }

    /// Those of one session.
    pub fn session_count(&self, session: SessionId) -> Result<Traffic> {
        let entry = self.tables.sessions[usize::from(session.0)].get();
        entry.map_or(Ok(Traffic::default()), |entry| self.paths.lock().traffic_at(entry.path))
    }
}
