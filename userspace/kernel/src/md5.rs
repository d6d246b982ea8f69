//! TCP MD5 signatures (RFC 2385).

use std::{
    io,
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
};

use socket2::{SockAddr, SockAddrStorage};

use crate::{Context, Result};

/// `struct tcp_md5sig`.
#[repr(C)]
struct Signature {
    address: SockAddrStorage,
    flags_and_prefix: u16,
    key_length: u16,
    interface: i32,
    key: [u8; 80],
}

/// Has a TCP socket sign all that it sends to `peer`, and drop what is not signed. `None` ends that.
pub fn set_tcp_password(socket: &impl AsRawFd, peer: IpAddr, password: Option<&str>) -> Result<()> {
    let address = SockAddr::from(SocketAddr::new(peer, 0)).as_storage();
    let mut signature =
        Signature { address, flags_and_prefix: 0, key_length: 0, interface: 0, key: [0; 80] };
    for (slot, byte) in signature.key.iter_mut().zip(password.unwrap_or_default().bytes()) {
        *slot = byte;
        signature.key_length += 1;
    }
    let value = (&raw const signature).cast();
    let size = size_of_val(&signature) as libc::socklen_t;
    // SAFETY: the pointer and size are those of a live `tcp_md5sig`.
    match unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_MD5SIG, value, size)
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()).to(format_args!("set the TCP password for {peer}")),
    }
}
