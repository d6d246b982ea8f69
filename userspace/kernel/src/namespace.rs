//! Network namespaces.

use std::{
    collections::HashSet,
    fs::{self, File},
    io,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd},
        unix::fs::MetadataExt,
    },
    path::{Path, PathBuf},
};

use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, setns, unshare},
};
use rtnetlink::packet_route::{
    RouteNetlinkMessage as Message,
    nsid::{NsidAttribute, NsidMessage},
};

use crate::{Context, Netlink, Result};

/// A handle that keeps a network namespace alive.
#[derive(Debug)]
pub struct Namespace(File);

/// Takes the thread back to a namespace, also when it unwinds.
struct Return(Namespace);

impl Drop for Return {
    fn drop(&mut self) {
        // To go on would change the wrong namespace's interfaces.
        if self.0.join().is_err() {
            std::process::abort();
        }
    }
}

impl Namespace {
    /// The calling thread's.
    pub fn current() -> Result<Self> {
        Self::open(Path::new("/proc/thread-self/ns/net"))
    }

    /// The one at `path`.
    pub fn open(path: &Path) -> Result<Self> {
        File::open(path).map(Self).to(format_args!("open the namespace {}", path.display()))
    }

    /// A new one, with its loopback interface up. It ends with its last handle, socket or process.
    pub fn create() -> Result<Self> {
        let _back = Return(Self::current()?);
        unshare(CloneFlags::CLONE_NEWNET).to("make a network namespace (this needs root)")?;
        let netlink = Netlink::open()?;
        netlink.set_up(netlink.interface("lo")?.index, true)?;
        Self::current()
    }

    /// Another handle to it.
    pub fn try_clone(&self) -> Result<Self> {
        self.0.try_clone().map(Self).to("duplicate a namespace's descriptor")
    }

    /// Keeps the namespace alive, and reachable at `path`, until that is unmounted.
    pub fn keep_at(&self, path: &Path) -> Result<()> {
        let source = format!("/proc/self/fd/{}", self.0.as_raw_fd());
        let none = None::<&str>;
        File::create(path)
            .and_then(|_| Ok(mount(Some(source.as_str()), path, none, MsFlags::MS_BIND, none)?))
            .to(format_args!("mount a namespace at {}", path.display()))
    }

    /// Moves the calling thread there for good.
    pub fn join(&self) -> Result<()> {
        setns(&self.0, CloneFlags::CLONE_NEWNET).to("enter a network namespace (this needs root)")
    }

    /// Runs `work` there, on the calling thread. Processes that it starts stay there.
    pub fn run<T, E: From<crate::Error>>(
        &self,
        work: impl FnOnce() -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        let origin = Self::current()?;
        // The package's unit forbids `setns`, even into the thread's own namespace.
        if origin.inode()? == self.inode()? {
            return work();
        }
        self.join()?;
        let _back = Return(origin);
        work()
    }

    /// A number that tells it from every other namespace alive.
    pub fn inode(&self) -> Result<u64> {
        Ok(self.0.metadata().to("identify a namespace")?.ino())
    }

    /// Takes a lock on the namespace that lasts as long as this handle. False if it is taken.
    pub fn try_lock(&self) -> Result<bool> {
        // SAFETY: `flock` only reads its arguments.
        if unsafe { libc::flock(self.0.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) } == 0 {
            return Ok(true);
        }
        match io::Error::last_os_error() {
            error if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            error => Err(error).to("lock the network namespace"),
        }
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Netlink {
    /// The namespace that this one knows by `id`, if a mount or a process leads to it.
    pub fn namespace_by_id(&self, id: i32) -> Option<Namespace> {
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
        let mounted =
            mounts.lines().filter_map(|line| line.strip_prefix("nsfs ")?.split(' ').next());
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
        let mut seen = HashSet::new();
        mounted
            .map(PathBuf::from)
            .chain(processes.map(|process| process.path().join("ns/net")))
            .filter_map(|path| Namespace::open(&path).ok())
            .filter(|namespace| namespace.inode().is_ok_and(|inode| seen.insert(inode)))
            .find(|namespace| self.has_id(namespace, id))
    }

    fn has_id(&self, namespace: &Namespace, id: i32) -> bool {
        let mut question = NsidMessage::default();
        question.attributes.push(NsidAttribute::Fd(namespace.0.as_raw_fd().cast_unsigned()));
        self.request(Message::GetNsId(question), 0).is_ok_and(|answers| {
            matches!(&answers[..], [Message::NewNsId(answer)]
                if answer.attributes.contains(&NsidAttribute::Id(id)))
        })
    }
}
