//! What a daemon holds.

use std::{fs, path::Path};

use super::lab::Lab;

#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    /// They include its BPF maps.
    pub descriptors: usize,
    pub heap_kib: u64,
}

impl Footprint {
    pub fn of(lab: &Lab, node: &str) -> Self {
        let process = Path::new("/proc").join(lab.pid(node).to_string());
        let status = fs::read_to_string(process.join("status")).unwrap();
        let heap = status.lines().find_map(|line| {
            line.strip_prefix("RssAnon:")?.split_whitespace().next()?.parse().ok()
        });
        // A connection or a checkpoint may be open for a moment.
        let counts = (0..200).map(|_| fs::read_dir(process.join("fd")).unwrap().count());
        Self { descriptors: counts.min().unwrap(), heap_kib: heap.unwrap() }
    }

    pub fn since(self, before: Self) -> Self {
        Self {
            descriptors: self.descriptors.saturating_sub(before.descriptors),
            heap_kib: self.heap_kib.saturating_sub(before.heap_kib),
        }
    }
}
