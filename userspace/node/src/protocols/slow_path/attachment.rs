//! The UDP or TCP port by which ground software uses a service. Nothing here blocks.

use std::{
    collections::VecDeque,
    io::{self, IoSliceMut, Read, Write},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket},
    os::fd::AsRawFd,
};

use nix::{
    poll::PollFlags,
    sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt},
};

use super::Awaited;
use crate::config::service::{Protocol, ServiceSection};

/// The most octets that wait in each direction.
const BUFFER: usize = 4 << 20;

pub enum Attachment {
    Udp(Udp),
    Tcp(Tcp),
}

pub struct Udp {
    input: Option<UdpSocket>,
    output: Option<(UdpSocket, SocketAddr)>,
    /// The datagrams that the kernel had no room for.
    overflowed: u32,
}

/// It has one client at a time. A new one takes the place of the last.
pub struct Tcp {
    listener: TcpListener,
    client: Option<Client>,
    /// The units that no client has had, and their octets.
    backlog: (VecDeque<Vec<u8>>, usize),
}

struct Client {
    stream: TcpStream,
    address: SocketAddr,
    has_ended: bool,
    /// How much it has had of the backlog's first unit.
    written: usize,
}

/// What has come in.
pub enum Input<'a> {
    Datagram(&'a [u8]),
    Stream(&'a [u8]),
    EndOfStream,
}

impl Attachment {
    pub fn open(section: &ServiceSection) -> io::Result<Self> {
        if let (Protocol::Tcp, Some(address)) = (section.protocol, section.listen) {
            let listener = TcpListener::bind(address)?;
            listener.set_nonblocking(true)?;
            return Ok(Self::Tcp(Tcp { listener, client: None, backlog: Default::default() }));
        }
        let bind = |address| -> io::Result<UdpSocket> {
            let socket = UdpSocket::bind(address)?;
            setsockopt(&socket, sockopt::RcvBufForce, &BUFFER).and(setsockopt(
                &socket,
                sockopt::SndBufForce,
                &BUFFER,
            ))?;
            setsockopt(&socket, sockopt::RxqOvfl, &1)?;
            socket.set_nonblocking(true).map(|()| socket)
        };
        let output = |to: SocketAddr| {
            let any: IpAddr = if to.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            bind((any, 0).into()).map(|socket| (socket, to))
        };
        Ok(Self::Udp(Udp {
            input: section.listen.map(bind).transpose()?,
            output: section.deliver.map(output).transpose()?,
            overflowed: 0,
        }))
    }

    /// Passes on a unit from the link. False if it is lost.
    pub fn deliver(&mut self, unit: &[u8]) -> bool {
        match self {
            Self::Udp(udp) => {
                udp.output.as_ref().is_some_and(|(socket, to)| socket.send_to(unit, to).is_ok())
            }
            Self::Tcp(Tcp { backlog: (units, octets), .. }) => (*octets + unit.len() <= BUFFER)
                .then(|| {
                    *octets += unit.len();
                    units.push_back(unit.into());
                })
                .is_some(),
        }
    }

    /// Takes a new client, and writes what waits. True if the last client's stream is over.
    pub fn serve(&mut self) -> bool {
        let Self::Tcp(Tcp { listener, client, backlog: (units, octets) }) = self else {
            return false;
        };
        let new = listener.accept().ok().filter(|(stream, _)| {
            stream.set_nonblocking(true).and(stream.set_nodelay(true)).is_ok()
        });
        let mut is_over = new
            .map(|(stream, address)| {
                *client = Some(Client { stream, address, has_ended: false, written: 0 })
            })
            .is_some();
        while let (Some(Client { stream, written, .. }), Some(unit)) =
            (client.as_mut(), units.front())
        {
            match stream.write(&unit[*written..]) {
                Ok(count) if *written + count < unit.len() => *written += count,
                Ok(_) => {
                    (*written, *octets) =
                        (0, *octets - units.pop_front().map_or(0, |unit| unit.len()))
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(_) => (*client, is_over) = (None, true),
            }
        }
        is_over
    }

    pub fn read<'a>(&mut self, buffer: &'a mut [u8]) -> Option<Input<'a>> {
        match self {
            Self::Udp(Udp { input, overflowed, .. }) => {
                let mut parts = [IoSliceMut::new(buffer)];
                let mut space = nix::cmsg_space!(u32);
                let message = recvmsg::<()>(
                    input.as_ref()?.as_raw_fd(),
                    &mut parts,
                    Some(&mut space),
                    MsgFlags::empty(),
                )
                .ok()?;
                if let Some(ControlMessageOwned::RxqOvfl(count)) =
                    message.cmsgs().into_iter().flatten().next()
                {
                    *overflowed = count;
                }
                let length = message.bytes;
                Some(Input::Datagram(&buffer[..length]))
            }
            Self::Tcp(tcp) => {
                let client = tcp.client.as_mut().filter(|client| !client.has_ended)?;
                match client.stream.read(buffer) {
                    Ok(length @ 1..) => return Some(Input::Stream(&buffer[..length])),
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => return None,
                    // It may still be listening.
                    Ok(_) => client.has_ended = true,
                    Err(_) => tcp.client = None,
                }
                Some(Input::EndOfStream)
            }
        }
    }

    /// Ends the client's connection, if there is one.
    pub fn hang_up(&mut self) {
        if let Self::Tcp(tcp) = self {
            tcp.client = None;
        }
    }

    pub fn awaited(&self, takes_input: bool, list: &mut Vec<Awaited>) {
        match self {
            Self::Udp(udp) => {
                if takes_input && let Some(socket) = &udp.input {
                    list.push((socket.as_raw_fd(), PollFlags::POLLIN));
                }
            }
            Self::Tcp(Tcp { listener, client, backlog }) => {
                list.push((listener.as_raw_fd(), PollFlags::POLLIN));
                let Some(client) = client else { return };
                let mut events = PollFlags::empty();
                events.set(PollFlags::POLLIN, takes_input && !client.has_ended);
                events.set(PollFlags::POLLOUT, !backlog.0.is_empty());
                list.extend((!events.is_empty()).then_some((client.stream.as_raw_fd(), events)));
            }
        }
    }

    pub fn client(&self) -> Option<SocketAddr> {
        if let Self::Tcp(tcp) = self {
            tcp.client.as_ref().map(|client| client.address)
        } else {
            None
        }
    }

    pub fn overflowed(&self) -> u64 {
        if let Self::Udp(udp) = self { udp.overflowed.into() } else { 0 }
    }
}
