//! Waiting for descriptors that tokio has no type for.

use std::os::fd::AsRawFd;

use orbway_kernel::Context;
use tokio::io::{Interest, unix::AsyncFd};

use crate::error::Result;

/// Lets the runtime wait until `source` has something to read.
#[allow(unsafe_code)]
pub fn watch<T: AsRawFd>(source: T) -> Result<AsyncFd<T>> {
    // SAFETY: each source here owns its descriptor, and keeps it open and the same while it lives.
    let registered = unsafe { AsyncFd::register_with_interest(source, Interest::READABLE) };
    Ok(registered.to("watch a descriptor")?)
}
