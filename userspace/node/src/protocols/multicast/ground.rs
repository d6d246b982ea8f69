//! Multicast on ground ports: IGMP and MLD, and the first packets of a stream, which wait for its tree.

use std::{
    collections::{BTreeMap, VecDeque},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    task::{Context, Poll},
    time::{Duration, Instant},
};

use orbway_dataplane::{Dataplane, PortKind};
use orbway_kernel::PacketSocket;
use orbway_multicast::{Router, Stream, gmp, is_routed};
use orbway_packet::{Addresses, IpPacket};
use orbway_wire::{
    Mac, Port, ethernet,
    ip::{Header, Ipv4, Ipv6},
};
use tokio::io::unix::AsyncFd;
use tracing::debug;
use zerocopy::KnownLayout;

use crate::{error::Result, readiness::watch};

/// How many frames are taken from one socket before the rest get their turn.
const RECEIVE_BATCH: usize = 256;
/// How many packets of one stream wait, and of all.
const MAX_HELD_OF_STREAM: usize = 256;
const MAX_HELD: usize = 4096;
/// So many of them go at once, and then none for a while, which spares the members' socket buffers.
const BURST: usize = 8;
const BURST_INTERVAL: Duration = Duration::from_millis(2);
/// No frame holds a longer packet.
const MAX_FRAME: usize = 2048 + ethernet::HEADER_LEN;

pub enum Arrival {
    Gmp(gmp::Packet),
    Data(Stream, Vec<u8>),
}

/// A port has two, so that a fast stream cannot crowd out the reports.
struct Sockets {
    reports: AsyncFd<PacketSocket>,
    data: AsyncFd<PacketSocket>,
}

pub struct Ground {
    sockets: BTreeMap<Port, Sockets>,
    /// The host interface, whose packets XDP forwards.
    host: Option<PacketSocket>,
    held: BTreeMap<Stream, VecDeque<Vec<u8>>>,
    released: VecDeque<Vec<u8>>,
    send_at: Option<Instant>,
}

/// Takes this router's hop from the TTL, which XDP does not do for the host's packets.
fn spend_hop<H: Header + KnownLayout>(frame: &mut [u8]) -> Option<()> {
    let (header, _) = H::mut_from_prefix(frame.get_mut(ethernet::HEADER_LEN..)?).ok()?;
    (header.ttl() > 1 && !header.has_router_options()).then(|| header.decrement_ttl())
}

fn data(frame: &[u8]) -> Option<Arrival> {
    let addresses = IpPacket::from_frame(frame)?.addresses;
    let mut frame = frame.to_vec();
    match addresses {
        Addresses::V4 { .. } => spend_hop::<Ipv4>(&mut frame)?,
        Addresses::V6 { source, .. } if source.is_unicast_link_local() => return None,
        Addresses::V6 { .. } => spend_hop::<Ipv6>(&mut frame)?,
    }
    let sender = addresses.source();
    let group = addresses.destination();
    (is_routed(group) && frame.len() <= MAX_FRAME)
        .then_some(Arrival::Data(Stream { group, sender }, frame))
}

/// The link-local address that the kernel would make of `mac`.
fn link_local(Mac([a, b, c, d, e, f]): Mac) -> IpAddr {
    Ipv6Addr::from([0xFE, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xFF, 0xFE, d, e, f]).into()
}

impl Ground {
    pub fn open(dataplane: &Dataplane) -> Result<Self> {
        let ports = dataplane.ports().iter().filter(|(_, wired)| wired.kind == PortKind::Ground);
        let sockets = ports.map(|(&port, wired)| {
            let open = |is_routable| {
                watch(PacketSocket::for_multicast(wired.interface.index, is_routable)?)
            };
            Ok((port, Sockets { reports: open(false)?, data: open(true)? }))
        });
        let host =
            dataplane.host_interface().map(|host| PacketSocket::sender(host.index)).transpose()?;
        Ok(Self {
            sockets: sockets.collect::<Result<_>>()?,
            host,
            held: BTreeMap::new(),
            released: VecDeque::new(),
            send_at: None,
        })
    }

    pub fn survey(&self, router: &mut Router, dataplane: &Dataplane, now: Instant) {
        for (&port, wired) in
            dataplane.ports().iter().filter(|(port, _)| self.sockets.contains_key(port))
        {
            let nets = dataplane.netlink().addresses(wired.interface.index).unwrap_or_default();
            let addresses = nets.iter().map(|net| net.addr());
            let v4 =
                addresses.clone().find(IpAddr::is_ipv4).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
            let v6 = addresses
                .clone()
                .find(|each| matches!(each, IpAddr::V6(v6) if v6.is_unicast_link_local()));
            let both = [v4, v6.unwrap_or(link_local(wired.interface.mac.unwrap_or(Mac::ZERO)))];
            router.set_ground(port, if wired.interface.running { &both } else { &[] }, now);
        }
    }

    /// Ready if a socket was. It must then be called again, even if nothing of use came.
    pub fn receive(&self, waker: &mut Context<'_>) -> Poll<Vec<(Port, Arrival)>> {
        let mut arrivals = Vec::new();
        let mut was_ready = false;
        for (&port, sockets) in &self.sockets {
            for socket in [&sockets.reports, &sockets.data] {
                let Poll::Ready(Ok(mut ready)) = socket.poll_read_ready(waker) else { continue };
                was_ready = true;
                let mut buffer = [0; 1 << 14];
                for _ in 0..RECEIVE_BATCH {
                    let Ok(Ok(length)) = ready.try_io(|socket| socket.get_ref().read(&mut buffer))
                    else {
                        break;
                    };
                    let frame = &buffer[..length];
                    if let Some(arrival) =
                        gmp::Packet::read(frame).map(Arrival::Gmp).or_else(|| data(frame))
                    {
                        arrivals.push((port, arrival));
                    }
                }
            }
        }
        if was_ready { Poll::Ready(arrivals) } else { Poll::Pending }
    }

    pub fn query(&self, port: Port, query: &gmp::Query, dataplane: &Dataplane) {
        if let Some(sockets) = self.sockets.get(&port)
            && let Some(mac) = dataplane.ports().get(&port).and_then(|wired| wired.interface.mac)
            && let Err(error) = sockets.reports.get_ref().send(&query.frame(mac))
        {
            debug!("{error}");
        }
    }

    /// Keeps a packet. The oldest make room, so that what is delivered has no gap.
    pub fn hold(&mut self, stream: Stream, frame: Vec<u8>) {
        let is_crowded =
            self.held.values().map(VecDeque::len).sum::<usize>() + self.released.len() >= MAX_HELD;
        let frames = self.held.entry(stream).or_default();
        frames.push_back(frame);
        if is_crowded || frames.len() > MAX_HELD_OF_STREAM {
            frames.pop_front();
        }
    }

    /// Lets the packets of a stream that have waited go.
    pub fn release(&mut self, stream: Stream) {
        self.released.extend(self.held.remove(&stream).unwrap_or_default());
    }

    /// Gives XDP some of those.
    pub fn send_released(&mut self, now: Instant) {
        if self.send_at.is_none_or(|time| time <= now) {
            let frames: Vec<_> = self.released.drain(..self.released.len().min(BURST)).collect();
            self.send_at = (!frames.is_empty()).then(|| now + BURST_INTERVAL);
            if let Some(host) = &self.host
                && let Err(error) = host.send_all(&frames)
            {
                debug!("{error}");
            }
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.send_at
    }
}
