//! BGP's TCP connections. None of them blocks, so no peer can hold up another.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Instant,
};

use orbway_bgp::{ConnectionId, Dial, Locals, Resolver, Speaker};
use orbway_kernel::{Context as _, Netlink, set_tcp_password};
use orbway_wire::ip::Family;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpSocket, TcpStream},
};
use tracing::{debug, warn};

use crate::error::Result;

/// How much one connection is read before the others have their turn.
const READ_SIZE: usize = 8 << 10;
/// So many reads empty the largest receive buffer.
const MAX_DRAINING_READS: usize = 1024;
/// DSCP CS6.
const NETWORK_CONTROL: u32 = 0xC0;

enum Connection {
    Dialling(Pin<Box<dyn Future<Output = io::Result<TcpStream>>>>),
    Open(OpenConnection),
}

struct OpenConnection {
    stream: TcpStream,
    /// What is to be sent, and how much of that has gone.
    out: Vec<u8>,
    sent: usize,
}

/// What a turn of the sockets did.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    Other,
    /// A peer has sent something.
    Input,
}

pub struct Sockets {
    /// While it is, nothing is written. Input that starts to change routes sets it too.
    pub is_output_held: bool,
    /// By family.
    listeners: [Option<TcpListener>; 2],
    connections: BTreeMap<ConnectionId, Connection>,
    buffer: Vec<u8>,
    /// The BGP-S address. Its sessions have no use for next hops, so any will do.
    tunnel: Option<IpAddr>,
}

fn tcp_socket(family: Family) -> io::Result<Socket> {
    let socket = Socket::new([Domain::IPV4, Domain::IPV6][family as usize], Type::STREAM, None)?;
    match family {
        Family::V4 => socket.set_tos_v4(NETWORK_CONTROL)?,
        Family::V6 => socket.set_only_v6(true).and(socket.set_tclass_v6(NETWORK_CONTROL))?,
    }
    socket.set_nonblocking(true).and(socket.set_tcp_nodelay(true)).map(|()| socket)
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = tcp_socket(Family::of(address.ip()))?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(128)?;
    TcpListener::from_std(socket.into())
}

fn dial(Dial { remote, local, password, is_one_hop }: Dial) -> io::Result<Connection> {
    let socket = tcp_socket(Family::of(remote.ip()))?;
    if is_one_hop {
        if remote.is_ipv4() { socket.set_ttl_v4(1) } else { socket.set_unicast_hops_v6(1) }?;
    }
    if let Some(local) = local {
        socket.bind(&SocketAddr::new(local, 0).into())?;
    }
    if let Some(password) = password {
        set_tcp_password(&socket, remote.ip(), Some(&password)).map_err(io::Error::other)?;
    }
    Ok(Connection::Dialling(Box::pin(TcpSocket::from_std_stream(socket.into()).connect(remote))))
}

impl Sockets {
    pub fn listen(port: u16, tunnel: Option<IpAddr>) -> Result<Self> {
        let v4 = listen((Ipv4Addr::UNSPECIFIED, port).into())
            .to(format_args!("listen for BGP on port {port}"))?;
        let v6 = listen((Ipv6Addr::UNSPECIFIED, port).into())
            .inspect_err(|error| warn!("BGP takes no IPv6 connections: {error}"));
        Ok(Self {
            is_output_held: false,
            listeners: [Some(v4), v6.ok()],
            connections: BTreeMap::new(),
            buffer: vec![0; READ_SIZE],
            tunnel,
        })
    }

    pub fn set_password(&self, peer: IpAddr, password: Option<&str>) {
        if let Some(listener) = &self.listeners[Family::of(peer) as usize]
            && let Err(error) = set_tcp_password(listener, peer, password)
        {
            warn!("{error}");
        }
    }

    pub fn dial(&mut self, id: ConnectionId, how: Dial) -> io::Result<()> {
        self.connections.insert(id, dial(how)?);
        Ok(())
    }

    pub fn close(&mut self, id: ConnectionId, last: &[u8]) {
        if let Some(Connection::Open(OpenConnection { stream, out, sent })) =
            self.connections.remove(&id)
        {
            let _ = SockRef::from(&stream).send(&[&out[sent..], last].concat());
            // Closing with input unread would reset the connection, and could lose those bytes.
            for _ in 0..MAX_DRAINING_READS {
                if !matches!(stream.try_read(&mut self.buffer), Ok(1..)) {
                    break;
                }
            }
        }
    }

    /// The stream's own address, and one of the other family on the same interface.
    fn locals(&self, stream: &TcpStream, netlink: &Netlink) -> Locals {
        let Ok(own) = stream.local_addr().map(|address| address.ip()) else { return [None; 2] };
        let lists = netlink
            .interfaces()
            .unwrap_or_default()
            .into_iter()
            .map(|each| netlink.addresses(each.index).unwrap_or_default());
        let beside = lists
            .into_iter()
            .find(|list| list.iter().any(|net| net.addr() == own))
            .unwrap_or_default();
        let is_global =
            |address: &IpAddr| !matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local());
        let any: [IpAddr; 2] = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        any.map(|any| {
            let mut all =
                [own].into_iter().chain(beside.iter().map(|net| net.addr()).filter(is_global));
            all.find(|address| address.is_ipv4() == any.is_ipv4())
                .or((self.tunnel == Some(own)).then_some(any))
        })
    }

    /// Accepts connections, and moves what bytes can be moved.
    pub fn poll(
        &mut self,
        waker: &mut Context<'_>,
        speaker: &mut Speaker,
        netlink: &Netlink,
        resolver: Resolver<'_>,
    ) -> Poll<Progress> {
        let now = Instant::now();
        let mut progress = None;
        for listener in self.listeners.iter().flatten() {
            let Poll::Ready(Ok((stream, remote))) = listener.poll_accept(waker) else { continue };
            progress = Some(Progress::Other);
            if speaker.knows(remote.ip())
                && let Some(id) = speaker.accept(remote.ip(), self.locals(&stream, netlink), now)
            {
                self.connections.insert(id, Connection::open(stream));
            } else {
                debug!("a BGP connection from {remote} is refused");
            }
        }
        for id in self.connections.keys().copied().collect::<Vec<_>>() {
            let outcome = match self.connections.get_mut(&id) {
                Some(Connection::Dialling(future)) => {
                    future.as_mut().poll(waker).map_ok(|stream| {
                        speaker.connected(id, self.locals(&stream, netlink), now);
                        self.connections.insert(id, Connection::open(stream));
                        Progress::Other
                    })
                }
                Some(Connection::Open(connection)) => {
                    let had_changes = speaker.changed_routes() > 0;
                    let read = connection.read(waker, id, speaker, resolver, &mut self.buffer);
                    self.is_output_held |= !had_changes && speaker.changed_routes() > 0;
                    match read {
                        Poll::Ready(Err(_)) => read,
                        _ if self.is_output_held => read,
                        Poll::Pending => {
                            connection.write(waker, id, speaker).map_ok(|()| Progress::Other)
                        }
                        Poll::Ready(Ok(_)) => {
                            // An error shows again after the rest of the input, which may say why.
                            let _ = connection.write(waker, id, speaker);
                            read
                        }
                    }
                }
                None => continue,
            };
            match outcome {
                Poll::Ready(Ok(made)) => progress = progress.max(Some(made)),
                Poll::Ready(Err(error)) => {
                    progress = progress.max(Some(Progress::Other));
                    self.connections.remove(&id);
                    speaker.closed(id, error, now);
                }
                Poll::Pending => {}
            }
        }
        progress.map_or(Poll::Pending, Poll::Ready)
    }
}

impl Connection {
    fn open(stream: TcpStream) -> Self {
        Self::Open(OpenConnection { stream, out: Vec::new(), sent: 0 })
    }
}

impl OpenConnection {
    fn read(
        &mut self,
        waker: &mut Context<'_>,
        id: ConnectionId,
        speaker: &mut Speaker,
        resolver: Resolver<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<Progress>> {
        let mut buffer = ReadBuf::new(buffer);
        ready!(Pin::new(&mut self.stream).poll_read(waker, &mut buffer))?;
        if buffer.filled().is_empty() {
            return Poll::Ready(Err(io::Error::other("the peer closed the connection")));
        }
        speaker.handle_input(id, buffer.filled(), resolver, Instant::now());
        Poll::Ready(Ok(Progress::Input))
    }

    fn write(
        &mut self,
        waker: &mut Context<'_>,
        id: ConnectionId,
        speaker: &mut Speaker,
    ) -> Poll<io::Result<()>> {
        if self.sent == self.out.len() {
            self.out = Vec::new();
            self.sent = 0;
            speaker.poll_transmit(id, &mut self.out, Instant::now());
        }
        match &self.out[self.sent..] {
            [] => Poll::Pending,
            rest => Pin::new(&mut self.stream)
                .poll_write(waker, rest)
                .map_ok(|count| self.sent += count),
        }
    }
}
