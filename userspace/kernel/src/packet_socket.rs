//! Whole Ethernet frames to and from one interface.

use std::{
    io::{self, Read},
    os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd},
    time::Duration,
};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, SockFilter, Socket, Type};

use crate::{Context, IfIndex, Result};

/// A packet socket on one interface.
pub struct PacketSocket(Socket);

impl PacketSocket {
    /// A socket that only sends.
    pub fn sender(interface: IfIndex) -> Result<Self> {
        Self::bind(interface, 0, libc::PACKET_QDISC_BYPASS)
    }

    /// A socket that also receives all that reaches the interface's network stack.
    pub fn listener(interface: IfIndex) -> Result<Self> {
        Self::bind(interface, libc::ETH_P_ALL as u16, libc::PACKET_QDISC_BYPASS)
    }

    /// A [`Self::listener`] that receives only what the kernel handles on `cpu`.
    pub fn listener_on_cpu(interface: IfIndex, cpu: usize) -> Result<Self> {
        use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, SKF_AD_CPU, SKF_AD_OFF};
        let program = [
            (BPF_LD | BPF_W | BPF_ABS, 0, 0, (SKF_AD_OFF + SKF_AD_CPU).cast_unsigned()),
            (BPF_JMP | BPF_JEQ, 0, 1, cpu as u32),
            (BPF_RET, 0, 0, u32::MAX),
            (BPF_RET, 0, 0, 0),
        ];
        let program =
            program.map(|(code, yes, no, operand)| SockFilter::new(code as u16, yes, no, operand));
        let Self(socket) = Self::listener(interface)?;
        socket.attach_filter(&program).to("filter a packet socket")?;
        Ok(Self(socket))
    }

    /// A socket that does not block, and receives the IP multicast that reaches the network stack:
    /// that which could be forwarded if `is_routable`, and else that with a TTL of 1.
    pub fn for_multicast(interface: IfIndex, is_routable: bool) -> Result<Self> {
        use libc::{
            BPF_ABS, BPF_B, BPF_H, BPF_JA, BPF_JEQ, BPF_JGT, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET,
        };
        let octet = BPF_LD | BPF_B | BPF_ABS;
        let pair = BPF_LD | BPF_H | BPF_ABS;
        let wanted = u8::from(is_routable);
        // The operation, the instructions to skip if it holds and if not, and the operand.
        let program = [
            (octet, 0, 0, 0),
            (BPF_JMP | BPF_JSET, 0, 8, 1), // A group's MAC address.
            (pair, 0, 0, 12),
            (BPF_JMP | BPF_JEQ, 0, 2, 0x0800),
            (octet, 0, 0, 22), // The TTL.
            (BPF_JMP | BPF_JA, 0, 0, 2),
            (BPF_JMP | BPF_JEQ, 0, 3, 0x86DD),
            (octet, 0, 0, 21), // The hop limit.
            (BPF_JMP | BPF_JGT, 1 - wanted, wanted, 1),
            (BPF_RET, 0, 0, u32::MAX),
            (BPF_RET, 0, 0, 0),
        ];
        let program =
            program.map(|(code, yes, no, operand)| SockFilter::new(code as u16, yes, no, operand));
        let Self(socket) = Self::listener(interface)?;
        socket
            .attach_filter(&program)
            .and_then(|()| socket.set_nonblocking(true))
            .to("filter a packet socket")?;
        Ok(Self(socket))
    }

    /// Puts the next frame in `buffer`, and returns its length.
    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        (&self.0).read(buffer)
    }

    /// A socket that only sends, and takes a `virtio_net_hdr` before each frame.
    pub(crate) fn segmenting(interface: IfIndex) -> Result<Self> {
        Self::bind(interface, 0, libc::PACKET_VNET_HDR)
    }

    fn bind(interface: IfIndex, protocol: u16, option: libc::c_int) -> Result<Self> {
        let bind = || -> io::Result<Socket> {
            let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
            setsockopt(&socket, sockopt::SndBufForce, &(4 << 20))?;
            setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20))?;
            enable(&socket, option)?;
            let address = libc::sockaddr_ll {
                sll_family: libc::AF_PACKET as u16,
                sll_protocol: protocol.to_be(),
                sll_ifindex: interface.0.cast_signed(),
                sll_hatype: 0,
                sll_pkttype: 0,
                sll_halen: 0,
                sll_addr: [0; 8],
            };
            let size = size_of_val(&address) as libc::socklen_t;
            // SAFETY: the pointer and size are those of a live `sockaddr_ll`.
            status(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size) })?;
            enable(&socket, libc::PACKET_IGNORE_OUTGOING)?;
            Ok(socket)
        };
        bind().map(Self).to(format_args!("open a packet socket on {interface}"))
    }

    /// Sends one frame.
    pub fn send(&self, frame: &[u8]) -> Result<()> {
        self.0.send(frame).map(drop).to("send a frame")
    }

    /// Sends `copies` of a frame in one system call. Returns how many the interface took.
    pub fn send_copies(&self, frame: &[u8], copies: usize) -> Result<usize> {
        self.send_all(&vec![frame; copies])
    }

    /// Sends frames with few system calls. Returns how many the interface took; it ends at the
    /// first that it does not.
    pub fn send_all(&self, frames: &[impl AsRef<[u8]>]) -> Result<usize> {
        let part = |frame: &[u8]| libc::iovec {
            iov_base: frame.as_ptr().cast_mut().cast(),
            iov_len: frame.len(),
        };
        let mut parts: Vec<_> = frames.iter().map(|frame| part(frame.as_ref())).collect();
        let header = |part: &mut libc::iovec| {
            // SAFETY: all zeroes is an empty `mmsghdr`.
            let mut header: libc::mmsghdr = unsafe { std::mem::zeroed() };
            header.msg_hdr.msg_iov = part;
            header.msg_hdr.msg_iovlen = 1;
            header
        };
        let mut headers: Vec<_> = parts.iter_mut().map(header).collect();
        let mut total = 0;
        for some in headers.chunks_mut(libc::UIO_MAXIOV as usize) {
            // SAFETY: each header points to its part, and that to a frame, which the kernel only reads.
            let sent = unsafe {
                libc::sendmmsg(self.0.as_raw_fd(), some.as_mut_ptr(), some.len() as _, 0)
            };
            let sent = status(sent).to("send frames")?;
            total += sent;
            if sent < some.len() {
                break;
            }
        }
        Ok(total)
    }

    /// The next frame, or `None` if none comes within `timeout`.
    pub fn receive(&self, timeout: Duration) -> Result<Option<Vec<u8>>> {
        let mut frame = [0; 1 << 14];
        let timeout = timeout.max(Duration::from_micros(1));
        match self.0.set_read_timeout(Some(timeout)).and_then(|()| (&self.0).read(&mut frame)) {
            Ok(length) => Ok(Some(frame[..length].to_vec())),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error).to("receive a frame"),
        }
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for PacketSocket {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

fn enable(socket: &Socket, option: libc::c_int) -> io::Result<()> {
    let fd = socket.as_raw_fd();
    let on = 1 as libc::c_int;
    let size = size_of_val(&on) as libc::socklen_t;
    // SAFETY: the pointer and size are those of a live integer.
    let result =
        unsafe { libc::setsockopt(fd, libc::SOL_PACKET, option, (&raw const on).cast(), size) };
    status(result).map(drop)
}

fn status(result: libc::c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
