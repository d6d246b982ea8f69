//! The whole machine's use of memory and time, so that the kernel's share of a lab is counted.

use std::{fs, thread, time::Duration};

use orbway_kernel::Context;
use orbway_node::Result;

/// The numbers on the line of a file in `/proc` that starts with `label`.
fn numbers(file: &str, label: &str) -> Result<Vec<f64>> {
    let text = fs::read_to_string(file).to(format_args!("read {file}"))?;
    let line = text.lines().find_map(|line| line.strip_prefix(label)).unwrap_or_default();
    Ok(line.split_whitespace().filter_map(|word| word.parse().ok()).collect())
}

pub fn available_mib() -> Result<f64> {
    Ok(numbers("/proc/meminfo", "MemAvailable:")?.iter().sum::<f64>() / 1024.0)
}

/// How many cores are busy, on average over `time`.
pub fn busy_cores(time: Duration) -> Result<f64> {
    // Idle time is measured exactly, while the rest is only sampled at each tick.
    let idle = || {
        Ok::<f64, orbway_node::Error>(
            numbers("/proc/stat", "cpu ")?.iter().skip(3).take(2).sum::<f64>() / 100.0,
        )
    };
    let cores =
        fs::read_to_string("/proc/stat").unwrap_or_default().matches("\ncpu").count() as f64;
    let before = idle()?;
    thread::sleep(time);
    Ok((cores - (idle()? - before) / time.as_secs_f64()).max(0.0))
}

/// Waits, for so many seconds at most, until the kernel has cleared away what was removed.
pub fn settle(seconds: u32) -> Result<()> {
    for _ in 0..seconds {
        let before = available_mib()?;
        if busy_cores(Duration::from_secs(1))? < 0.2 && (available_mib()? - before).abs() < 4.0 {
            break;
        }
    }
    Ok(())
}
