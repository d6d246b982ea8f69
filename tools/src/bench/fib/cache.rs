//! Emptying the CPU's caches.

use std::{fs, hint};

/// The last level's size, where the kernel does not tell it.
const USUAL_SIZE: usize = 64 << 20;
const MAX_BALLAST: usize = 1 << 30;
const LINE: usize = 64;

/// Memory of twice the size of the largest cache.
pub struct Ballast(Vec<u8>);

impl Ballast {
    pub fn new() -> Self {
        let size = |index: usize| {
            let file = format!("/sys/devices/system/cpu/cpu0/cache/index{index}/size");
            let text = fs::read_to_string(file).ok()?;
            Some(text.trim().strip_suffix('K')?.parse::<usize>().ok()? << 10)
        };
        let largest = (0..8).filter_map(size).max().unwrap_or(USUAL_SIZE);
        Self(vec![0; (2 * largest).min(MAX_BALLAST)])
    }

    /// Pushes all else out of the calling thread's caches.
    pub fn evict(&mut self) {
        for line in self.0.chunks_mut(LINE) {
            line[0] = line[0].wrapping_add(1);
        }
        hint::black_box(&mut self.0);
    }
}
