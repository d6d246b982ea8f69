//! Offloads, by the ethtool ioctl: the `ethtool` crate can read them but not set them.

use std::{io, os::fd::AsRawFd};

use socket2::{Domain, Socket, Type};

use crate::{Context, Result};

/// An offload that matters to XDP on a veth.
#[derive(Clone, Copy, Debug)]
pub enum Offload {
    /// While it is on, a veth sends TCP and UDP without checksums, and XDP cannot tell.
    TxChecksum,
    /// While it is off, a veth with no native XDP program receives nothing that XDP redirects.
    Gro,
}

/// `struct ethtool_value`.
#[repr(C)]
struct Value {
    command: u32,
    data: u32,
}

impl Offload {
    /// The commands that get and set it, from `linux/ethtool.h`.
    fn commands(self) -> (u32, u32) {
        match self {
            Self::TxChecksum => (0x16, 0x17),
            Self::Gro => (0x2B, 0x2C),
        }
    }

    /// Whether it is on.
    pub fn get(self, interface: &str) -> Result<bool> {
        ethtool(interface, Value { command: self.commands().0, data: 0 })
            .map(|data| data != 0)
            .to(format_args!("read the offloads of {interface}"))
    }

    /// Turns it on or off.
    pub fn set(self, interface: &str, on: bool) -> Result<()> {
        ethtool(interface, Value { command: self.commands().1, data: on.into() })
            .map(drop)
            .to(format_args!("set the offloads of {interface}"))
    }
}

fn ethtool(interface: &str, mut value: Value) -> io::Result<u32> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let mut name = [0; libc::IFNAMSIZ];
    for (slot, byte) in name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *slot = byte as libc::c_char;
    }
    let data = libc::__c_anonymous_ifr_ifru { ifru_data: (&raw mut value).cast() };
    let mut request = libc::ifreq { ifr_name: name, ifr_ifru: data };
    // SAFETY: the request and the value that it points to outlive the call, and have the layouts
    // that these commands take.
    match unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) } {
        0 => Ok(value.data),
        _ => Err(io::Error::last_os_error()),
    }
}
