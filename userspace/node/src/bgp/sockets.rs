//! BGP's TCP connections. None of them blocks, so no peer can hold up another.

use std::{
    collections::BTreeMap,
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    pin::Pin,
    task::{Context, Poll},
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

use crate::Result;

/// How much one connection is read or written before the others have their turn.
const TURN: usize = 128 << 10;
/// DSCP CS6.
const NETWORK_CONTROL: u32 = 0xC0;

enum Connection {
    Dialling(Pin<Box<dyn Future<Output = io::Result<TcpStream>>>>),
    /// With what is to be sent, and how much of that has gone.
    Open(TcpStream, Vec<u8>, usize),
}

pub struct Sockets {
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
    local.map(|local| socket.bind(&SocketAddr::new(local, 0).into())).transpose()?;
    password
        .map(|password| set_tcp_password(&socket, remote.ip(), Some(&password)))
        .transpose()
        .map_err(io::Error::other)?;
    Ok(Connection::Dialling(Box::pin(TcpSocket::from_std_stream(socket.into()).connect(remote))))
}

impl Sockets {
    pub fn listen(port: u16, tunnel: Option<IpAddr>) -> Result<Self> {
        let v4 = listen((Ipv4Addr::UNSPECIFIED, port).into())
            .to(format_args!("listen for BGP on port {port}"))?;
        let v6 = listen((Ipv6Addr::UNSPECIFIED, port).into())
            .inspect_err(|error| warn!("BGP takes no IPv6 connections: {error}"));
        Ok(Self {
            listeners: [Some(v4), v6.ok()],
            connections: BTreeMap::new(),
            buffer: vec![0; TURN],
            tunnel,
        })
    }

    pub fn set_password(&self, peer: IpAddr, password: Option<&str>) {
        if let Some(Err(error)) = self.listeners[Family::of(peer) as usize]
            .as_ref()
            .map(|listener| set_tcp_password(listener, peer, password))
        {
            warn!("{error}");
        }
    }

    pub fn dial(&mut self, id: ConnectionId, how: Dial) -> io::Result<()> {
        dial(how).map(|connection| drop(self.connections.insert(id, connection)))
    }

    pub fn close(&mut self, id: ConnectionId, last: &[u8]) {
        if let Some(Connection::Open(stream, out, sent)) = self.connections.remove(&id) {
            let _ = SockRef::from(&stream).send(&[&out[sent..], last].concat());
            // Closing with input unread would reset the connection, and could lose those bytes.
            let _ = (0..64).try_for_each(|_| stream.try_read(&mut self.buffer).map(drop));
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

    /// Moves what bytes can be moved. Says whether anything came in.
    pub fn poll(
        &mut self,
        context: &mut Context<'_>,
        speaker: &mut Speaker,
        netlink: &Netlink,
        resolver: Resolver<'_>,
    ) -> Poll<bool> {
        let (mut has_input, mut has_moved, now) = (false, false, Instant::now());
        for listener in self.listeners.iter().flatten() {
            let Poll::Ready(Ok((stream, remote))) = listener.poll_accept(context) else { continue };
            has_moved = true;
            match speaker
                .knows(remote.ip())
                .then(|| speaker.accept(remote.ip(), self.locals(&stream, netlink), now))
                .flatten()
            {
                Some(id) => {
                    drop(self.connections.insert(id, Connection::Open(stream, Vec::new(), 0)))
                }
                None => debug!("a BGP connection from {remote} is refused"),
            }
        }
        for id in self.connections.keys().copied().collect::<Vec<_>>() {
            let outcome = match self.connections.get_mut(&id) {
                Some(Connection::Dialling(future)) => {
                    future.as_mut().poll(context).map_ok(|stream| {
                        speaker.connected(id, self.locals(&stream, netlink), now);
                        self.connections.insert(id, Connection::Open(stream, Vec::new(), 0));
                    })
                }
                Some(Connection::Open(stream, out, sent)) => {
                    let mut buffer = ReadBuf::new(&mut self.buffer);
                    match Pin::new(&mut *stream).poll_read(context, &mut buffer) {
                        Poll::Ready(Ok(())) if buffer.filled().is_empty() => {
                            Poll::Ready(Err(io::Error::other("the peer closed the connection")))
                        }
                        Poll::Ready(Ok(())) => {
                            has_input = true;
                            speaker.handle_input(id, buffer.filled(), resolver, now);
                            write(context, stream, (out, sent), |out| {
                                speaker.poll_transmit(id, out, now)
                            })
                            .map(|_| Ok(()))
                        }
                        Poll::Pending => write(context, stream, (out, sent), |out| {
                            speaker.poll_transmit(id, out, now)
                        }),
                        failed => failed,
                    }
                }
                None => continue,
            };
            has_moved |= outcome.is_ready();
            if let Poll::Ready(Err(error)) = outcome {
                self.connections.remove(&id);
                speaker.closed(id, error, now);
            }
        }
        if has_moved || has_input { Poll::Ready(has_input) } else { Poll::Pending }
    }
}

/// Sends some of `out`, which `refill` fills once it has all gone.
fn write(
    context: &mut Context<'_>,
    stream: &mut TcpStream,
    (out, sent): (&mut Vec<u8>, &mut usize),
    refill: impl FnOnce(&mut Vec<u8>),
) -> Poll<io::Result<()>> {
    if *sent == out.len() {
        (*out, *sent) = (Vec::new(), 0);
        refill(out);
    }
    match &out[*sent..] {
        [] => Poll::Pending,
        rest => Pin::new(stream).poll_write(context, rest).map_ok(|count| *sent += count),
    }
}
