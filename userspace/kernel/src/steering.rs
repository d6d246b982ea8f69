//! Where and when the kernel does an interface's work.

use std::{fs, io, time::Duration};

use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

use crate::{Context, DetachedMount, Result};

/// Has a thread on `cpu` receive for `interface`, whose name must be unique on the machine.
///
/// The thread never interrupts a sender on that CPU, so what is sent in one go arrives as a batch,
/// as it would from a busy wire. The thread ends with the interface.
pub fn thread_napi(interface: &str, cpu: usize) -> Result<()> {
    let sysfs = DetachedMount::new("sysfs")?;
    let prefix = format!("napi/{interface}-");
    let pin = || -> io::Result<()> {
        fs::write(sysfs.path(&format!("class/net/{interface}/threaded")), "1")?;
        let is_it = |entry: &fs::DirEntry| {
            fs::read_to_string(entry.path().join("comm"))
                .is_ok_and(|name| name.starts_with(&prefix))
        };
        let pid = fs::read_dir("/proc")?.flatten().find(is_it);
        let pid = pid.and_then(|entry| entry.file_name().to_str()?.parse().ok());
        let pid = pid.ok_or(io::Error::other("kernel threads cannot be seen from here"))?;
        let mut only = CpuSet::new();
        only.set(cpu)?;
        sched_setaffinity(Pid::from_raw(pid), &only)?;
        // SAFETY: all zeroes is a valid `sched_param`, and the call only reads it.
        match unsafe { libc::sched_setscheduler(pid, libc::SCHED_BATCH, &std::mem::zeroed()) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    };
    pin().to(format_args!("give {interface} a NAPI thread"))
}

/// Has each CPU send by the queue of its own number, where a flow's hash would pick one.
pub fn queue_by_cpu(interface: &str, cpus: &[usize]) -> Result<()> {
    let sysfs = DetachedMount::new("sysfs")?;
    for cpu in cpus {
        // The mask is written in groups of 32 bits.
        let mask = format!("{:x}{}", 1_u32 << (cpu % 32), ",00000000".repeat(cpu / 32));
        fs::write(sysfs.path(&format!("class/net/{interface}/queues/tx-{cpu}/xps_cpus")), mask)
            .to(format_args!("steer the queues of {interface}"))?;
    }
    Ok(())
}

/// Has `interface`, once it has received something, look for more only after `delay`.
pub fn defer_receiving(interface: &str, delay: Duration) -> Result<()> {
    let sysfs = DetachedMount::new("sysfs")?;
    for (setting, value) in [("gro_flush_timeout", delay.as_nanos()), ("napi_defer_hard_irqs", 1)] {
        fs::write(sysfs.path(&format!("class/net/{interface}/{setting}")), value.to_string())
            .to(format_args!("set {setting} of {interface}"))?;
    }
    Ok(())
}

/// The CPUs that the calling thread may use.
pub fn usable_cpus() -> Result<Vec<usize>> {
    let set = sched_getaffinity(Pid::from_raw(0)).to("find the usable CPUs")?;
    Ok((0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect())
}

/// Keeps the calling thread on `cpu`.
pub fn pin_to(cpu: usize) -> Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu).and_then(|()| sched_setaffinity(Pid::from_raw(0), &only)).to("pin a thread")
}
