//! A setting of the C library's allocator.

/// Has each block of a mebibyte or more be a mapping of its own, so that it grows by `mremap`.
///
/// glibc otherwise raises that limit to 32 MiB as it goes. A growing route table is then copied whole,
/// which stalls its thread for up to 20 ms. Other C libraries have a fixed limit.
pub fn grow_large_blocks_by_remapping() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only sets a number, under the allocator's own lock.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
    }
}
