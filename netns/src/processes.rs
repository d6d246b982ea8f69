//! The processes in a lab's namespaces.

use std::{
    collections::HashSet,
    fs,
    os::unix::fs::MetadataExt,
    time::{Duration, Instant},
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use orbway_node::{Error, Result};

/// Long enough for a daemon to load the largest table on a busy machine.
const WAIT_TIMEOUT: Duration = Duration::from_secs(120);

/// Asks `is_done` until it says yes. `what` completes "gave up waiting for …".
pub fn wait_for(what: &str, mut is_done: impl FnMut() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    while !is_done()? {
        if Instant::now() > deadline {
            return Err(Error::failed(format!("gave up waiting for {what}")));
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

/// The inode of a live process's network namespace.
pub fn namespace_of(pid: u32) -> Option<u64> {
    Some(fs::metadata(format!("/proc/{pid}/ns/net")).ok()?.ino())
}

/// Whether a process still holds files and locks. It leaves its namespace only after closing them,
/// but their last references go just before it becomes a zombie.
fn is_alive(pid: u32) -> bool {
    let status = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    // The first thread can be a zombie while another is still closing the process's sockets.
    let threads = fs::read_dir(format!("/proc/{pid}/task")).map_or(0, Iterator::count);
    threads > 1 || status.rsplit_once(") ").is_some_and(|(_, rest)| !rest.starts_with(['Z', 'X']))
}

/// Kills processes, and returns when they are gone.
pub fn kill_all(pids: &[u32]) -> Result<()> {
    for &pid in pids {
        // It may have ended by itself.
        let _ = kill(Pid::from_raw(pid.cast_signed()), Signal::SIGKILL);
    }
    wait_for("the lab's processes to end", || Ok(!pids.iter().copied().any(is_alive)))
}

/// Kills every other process in `namespaces`, which would keep them alive.
pub fn kill_within(namespaces: &HashSet<u64>) -> Result<()> {
    // One may fork as it is being killed.
    wait_for("the lab's namespaces to empty", || {
        let all = fs::read_dir("/proc").into_iter().flatten().flatten();
        let inside: Vec<u32> = all
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .filter(|&pid| pid != std::process::id())
            .filter(|&pid| namespace_of(pid).is_some_and(|inode| namespaces.contains(&inode)))
            .collect();
        kill_all(&inside).map(|()| inside.is_empty())
    })
}
