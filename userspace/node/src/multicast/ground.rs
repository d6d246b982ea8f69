//! Multicast on ground ports: IGMP and MLD, and the first packets of a stream, which wait for its tree.

use std::{
    collections::{BTreeMap, VecDeque},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    task::{Context, Poll},
    time::{Duration, Instant},
};

use etherparse::{NetSlice, SlicedPacket};
use orbway_dataplane::{Dataplane, PortKind};
use orbway_kernel::PacketSocket;
use orbway_multicast::{Router, Stream, gmp, is_routed};
use orbway_wire::{
    Mac, Port, ethernet,
    ip::{Header, Ipv4, Ipv6},
};
use tokio::io::unix::AsyncFd;
use tracing::debug;
use zerocopy::KnownLayout;

use crate::{Result, daemon::watch};

/// How many frames are taken from one socket before the rest get their turn.
const AT_ONCE: usize = 256;
/// How many packets of one stream wait, and of all.
const MOST_HELD: [usize; 2] = [256, 4096];
/// So many of them go at once, and then none for so long, which spares the members' socket buffers.
const BURST: (usize, Duration) = (8, Duration::from_millis(2));
/// No frame holds a longer packet.
const LONGEST: usize = 2048 + ethernet::HEADER_LEN;

pub enum Arrival {
    Gmp(gmp::Packet),
    Data(Stream, Vec<u8>),
    Other,
}

pub struct Ground {
    /// One for reports and one for data, so that a fast stream cannot crowd out the first.
    sockets: BTreeMap<Port, [AsyncFd<PacketSocket>; 2]>,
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
    let sliced =
        SlicedPacket::from_ethernet(frame).ok().filter(|sliced| sliced.link_exts.is_empty())?;
    let mut frame = frame.to_vec();
    let (sender, group) = match sliced.net? {
        NetSlice::Ipv4(ip) => spend_hop::<Ipv4>(&mut frame)
            .map(|()| (ip.header().source_addr().into(), ip.header().destination_addr().into())),
        NetSlice::Ipv6(ip) => {
            let sender =
                Some(ip.header().source_addr()).filter(|sender| !sender.is_unicast_link_local())?;
            spend_hop::<Ipv6>(&mut frame)
                .map(|()| (sender.into(), ip.header().destination_addr().into()))
        }
        NetSlice::Arp(_) => None,
    }?;
    (is_routed(group) && frame.len() <= LONGEST)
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
            Ok((port, [open(false)?, open(true)?]))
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

    pub fn receive(&self, context: &mut Context<'_>) -> Vec<(Port, Arrival)> {
        let mut arrivals = Vec::new();
        for (&port, socket) in self
            .sockets
            .iter()
            .flat_map(|(port, pair)| pair.iter().map(move |socket| (port, socket)))
        {
            let Poll::Ready(Ok(mut ready)) = socket.poll_read_ready(context) else { continue };
            let mut buffer = [0; 1 << 14];
            let frames = std::iter::from_fn(|| {
                let length =
                    ready.try_io(|socket| socket.get_ref().read(&mut buffer)).ok()?.ok()?;
                let frame = &buffer[..length];
                Some(
                    gmp::Packet::read(frame)
                        .map(Arrival::Gmp)
                        .or_else(|| data(frame))
                        .unwrap_or(Arrival::Other),
                )
            });
            // Even with no frame, the socket must be polled again to wake this task later.
            arrivals.extend(
                frames.take(AT_ONCE).chain([Arrival::Other]).map(|arrival| (port, arrival)),
            );
        }
        arrivals
    }

    pub fn query(&self, port: Port, query: &gmp::Query, dataplane: &Dataplane) {
        let mac = dataplane.ports().get(&port).and_then(|wired| wired.interface.mac);
        if let Some(([socket, _], mac)) = self.sockets.get(&port).zip(mac) {
            let _ = socket.get_ref().send(&query.frame(mac)).inspect_err(|error| debug!("{error}"));
        }
    }

    /// Keeps a packet. The oldest make room, so that what is delivered has no gap.
    pub fn hold(&mut self, stream: Stream, frame: Vec<u8>) {
        let is_crowded = self.held.values().map(VecDeque::len).sum::<usize>() + self.released.len()
            >= MOST_HELD[1];
        let frames = self.held.entry(stream).or_default();
        frames.push_back(frame);
        if is_crowded || frames.len() > MOST_HELD[0] {
            frames.pop_front();
        }
    }

    /// Lets the packets of a stream that have waited go.
    pub fn release(&mut self, stream: Stream) {
        self.released.extend(self.held.remove(&stream).unwrap_or_default());
    }

    /// Gives XDP some of those. Returns when to give it more.
    pub fn send_released(&mut self, now: Instant) -> Option<Instant> {
        if self.send_at.is_none_or(|time| time <= now) {
            let frames: Vec<_> = self.released.drain(..self.released.len().min(BURST.0)).collect();
            self.send_at = (!frames.is_empty()).then(|| now + BURST.1);
            if let Some(Err(error)) = self.host.as_ref().map(|host| host.send_all(&frames)) {
                debug!("{error}");
            }
        }
        self.send_at
    }
}
