//! OSPF's sockets on ground ports.

use std::{
    collections::BTreeMap,
    io::Read,
    net::{Ipv4Addr, SocketAddrV4},
    task::{Context, Poll},
    time::Instant,
};

use ipnet::IpNet;
use orbway_dataplane::{Dataplane, PortKind};
use orbway_kernel::link_socket;
use orbway_ospf::packet::{ALL_ROUTERS, PROTOCOL};
use orbway_packet::{Addresses, IpPacket};
use orbway_routes::Prefix;
use orbway_te::{Router, Setup};
use orbway_wire::Port;
use socket2::Socket;
use tokio::io::unix::AsyncFd;
use tracing::debug;

use crate::{config::Config, error::Result, readiness::watch};

/// How many packets are taken from one socket before the rest get their turn.
const RECEIVE_BATCH: usize = 64;

pub struct Ground(BTreeMap<Port, AsyncFd<Socket>>);

impl Ground {
    pub fn open(setup: &Setup, dataplane: &Dataplane) -> Result<Self> {
        let ports = dataplane.ports().iter().filter(|(port, wired)| {
            wired.kind == PortKind::Ground && setup.ports.contains_key(port)
        });
        let sockets = ports.map(|(&port, wired)| {
            Ok((port, watch(link_socket(wired.interface.index, PROTOCOL, ALL_ROUTERS)?)?))
        });
        sockets.collect::<Result<_>>().map(Self)
    }

    /// Tells OSPF the ports' addresses, and which networks are this node's.
    pub fn survey(
        &self,
        router: &mut Router,
        config: &Config,
        dataplane: &Dataplane,
        now: Instant,
    ) {
        let mut networks: Vec<Prefix> =
            config.addresses.iter().map(|&address| address.into()).collect();
        for (&port, wired) in
            dataplane.ports().iter().filter(|(_, wired)| wired.kind == PortKind::Ground)
        {
            let mut addresses =
                dataplane.netlink().addresses(wired.interface.index).unwrap_or_default();
            addresses.retain(|net| {
                wired.interface.running
                    && !matches!(net, IpNet::V6(net) if net.addr().is_unicast_link_local())
            });
            networks.extend(addresses.iter().copied().map(Prefix::covering));
            let first = addresses
                .iter()
                .find_map(|net| if let IpNet::V4(net) = net { Some(*net) } else { None });
            router.ospf.set_ground(
                port,
                first.map(|net| (net, wired.interface.mtu.min(65_535) as u16)),
                now,
            );
        }
        networks.sort();
        networks.dedup();
        router.ospf.set_networks(networks, now);
    }

    pub fn send(&self, port: Port, source: Ipv4Addr, packet: &[u8]) {
        let Some(socket) = self.0.get(&port).map(AsyncFd::get_ref) else { return };
        let sent = socket.set_multicast_if_v4(&source);
        if let Err(error) =
            sent.and_then(|()| socket.send_to(packet, &SocketAddrV4::new(ALL_ROUTERS, 0).into()))
        {
            debug!("an OSPF packet is not sent by port {port}: {error}");
        }
    }

    /// Ready when `router` has been given packets.
    pub fn poll(&self, context: &mut Context<'_>, router: &mut Router) -> Poll<()> {
        let mut progress = Poll::Pending;
        for (&port, socket) in &self.0 {
            let Poll::Ready(Ok(mut ready)) = socket.poll_read_ready(context) else { continue };
            let mut buffer = vec![0; 1 << 16];
            progress = Poll::Ready(());
            for _ in 0..RECEIVE_BATCH {
                let Ok(Ok(length)) = ready.try_io(|socket| socket.get_ref().read(&mut buffer))
                else {
                    break;
                };
                if let Some(packet) = IpPacket::from_ipv4(&buffer[..length])
                    && let Addresses::V4 { source, .. } = packet.addresses
                {
                    router.receive_packet(port, source, &packet.payload, Instant::now());
                }
            }
        }
        progress
    }
}
