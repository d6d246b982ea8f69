use std::{
    os::fd::{AsRawFd, OwnedFd},
    path::PathBuf,
};

use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsmount, fsopen};

use crate::{Context, Result};

/// A file system that is mounted nowhere. Only this process can reach it, and it ends with this value.
pub struct DetachedMount(OwnedFd);

impl DetachedMount {
    /// A new file system of the type `kind`.
    pub fn new(kind: &str) -> Result<Self> {
        let mount = fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC).and_then(|context| {
            fsconfig_create(&context)?;
            fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())
        });
        mount.map(Self).to(format_args!("make a {kind} file system"))
    }

    /// The path of `file` in it.
    pub fn path(&self, file: &str) -> PathBuf {
        format!("/proc/self/fd/{}/{file}", self.0.as_raw_fd()).into()
    }
}
