//! The processes and kernel threads that work for a benchmark: where they run, and for how long.

use std::{fs, process::Child, time::Duration};

use nix::{
    errno::Errno,
    sched::{CpuSet, sched_setaffinity},
    time::ClockId,
    unistd::Pid,
};
use orbway_kernel::Context;
use orbway_node::Result;

use super::veth::is_feeding_thread;

/// Some processes, each with all its threads.
#[derive(Default)]
pub struct Tasks(Vec<Pid>);

pub fn pid_of(child: &Child) -> Pid {
    Pid::from_raw(child.id().cast_signed())
}

/// The entries of `folder` that are named by a process or thread id.
fn ids_in(folder: &str) -> Result<impl Iterator<Item = Pid> + use<>> {
    let entries = fs::read_dir(folder).to(format_args!("list {folder}"))?.flatten();
    Ok(entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).map(Pid::from_raw))
}

impl FromIterator<Pid> for Tasks {
    fn from_iter<T: IntoIterator<Item = Pid>>(pids: T) -> Self {
        Self(pids.into_iter().collect())
    }
}

impl Tasks {
    /// The kernel threads that receive what this process sends on `cpu`: its NAPI threads, and the
    /// `ksoftirqd` that takes over from them when a batch runs long.
    pub fn receiving(cpu: usize) -> Result<Self> {
        let ksoftirqd = format!("ksoftirqd/{cpu}");
        let receives = |pid: &Pid| {
            let name = fs::read_to_string(format!("/proc/{pid}/comm")).unwrap_or_default();
            name.trim_end() == ksoftirqd || is_feeding_thread(&name)
        };
        Ok(ids_in("/proc")?.filter(receives).collect())
    }

    /// The CPU time that they have used, with that of the softirqs that ran on their stacks.
    pub fn cpu_time(&self) -> Result<Duration> {
        let mut total = Duration::ZERO;
        for &pid in &self.0 {
            let time = ClockId::pid_cpu_clock_id(pid).and_then(ClockId::now);
            total += Duration::from(time.to(format_args!("read the CPU time of process {pid}"))?);
        }
        Ok(total)
    }

    /// Keeps every thread on `cpus`.
    pub fn confine(&self, cpus: &[usize]) -> Result<()> {
        let mut set = CpuSet::new();
        for &cpu in cpus {
            set.set(cpu).to("choose a CPU")?;
        }
        for pid in &self.0 {
            for thread in ids_in(&format!("/proc/{pid}/task"))? {
                match sched_setaffinity(thread, &set) {
                    // It has ended since it was listed.
                    Err(Errno::ESRCH) => {}
                    result => result.to(format_args!("pin process {pid}"))?,
                }
            }
        }
        Ok(())
    }
}
