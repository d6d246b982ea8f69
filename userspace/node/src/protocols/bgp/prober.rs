//! BGP-S's probes: ICMP echoes, timed by the kernel.

use std::{
    collections::BTreeMap,
    io::{self, IoSliceMut},
    net::{IpAddr, SocketAddr},
    os::fd::AsRawFd,
    task::{Context, Poll},
    time::{Duration, Instant, SystemTime},
};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use orbway_bgp::{Echo, ProbeId};
use orbway_kernel::{Context as _, IfIndex};
use orbway_packet::IpPacket;
use orbway_wire::ip::Family;
use pnet_packet::{
    Packet,
    icmp::{
        IcmpType, IcmpTypes, echo_reply::EchoReplyPacket, echo_request::MutableEchoRequestPacket,
    },
    icmpv6::Icmpv6Types,
};
use socket2::{Domain, Protocol, Socket, Type};
use tokio::io::unix::AsyncFd;

use crate::{error::Result, readiness::watch};

/// This many echoes go out at once, and the first answer counts.
const ECHOES: u16 = 3;
const ECHO_IDENTIFIER: u16 = 0x0B5;
const ECHO_TIMEOUT: Duration = Duration::from_secs(3);

/// What an echo carries. Nobody who has not seen the request can guess it.
type Cookie = [u8; 16];

struct Probe {
    id: ProbeId,
    sent: SystemTime,
    deadline: Instant,
    best: Option<Echo>,
}

pub struct Prober {
    /// By family.
    sockets: [Option<AsyncFd<Socket>>; 2],
    probes: BTreeMap<Cookie, Probe>,
    /// What comes out of the satellite network arrives by this.
    host: Option<IfIndex>,
}

fn open(family: Family) -> Result<AsyncFd<Socket>> {
    let open = || -> io::Result<Socket> {
        let (domain, protocol) =
            [(Domain::IPV4, Protocol::ICMPV4), (Domain::IPV6, Protocol::ICMPV6)][family as usize];
        let socket = Socket::new(domain, Type::RAW, Some(protocol))?;
        match family {
            Family::V4 => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true),
            Family::V6 => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true),
        }?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        socket.set_nonblocking(true).map(|()| socket)
    };
    watch(open().to("open a socket for probes")?)
}

/// If the next packet is an echo reply, its cookie, its time and its interface.
fn receive(
    socket: &Socket,
    family: Family,
) -> io::Result<Option<(Cookie, SystemTime, Option<IfIndex>)>> {
    let mut packet = [0; 128];
    let mut control = [0; 128];
    let mut parts = [IoSliceMut::new(&mut packet)];
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty())?;
    let length = message.bytes;
    let mut time = SystemTime::now();
    let mut interface = None;
    for part in message.cmsgs().into_iter().flatten() {
        match part {
            ControlMessageOwned::ScmTimestampns(stamp) => {
                time = SystemTime::UNIX_EPOCH + Duration::from(stamp)
            }
            ControlMessageOwned::Ipv4PacketInfo(info) => {
                interface = Some(IfIndex(info.ipi_ifindex as u32))
            }
            ControlMessageOwned::Ipv6PacketInfo(info) => {
                interface = Some(IfIndex(info.ipi6_ifindex as _))
            }
            _ => {}
        }
    }
    Ok(cookie_of_reply(&packet[..length], family).map(|cookie| (cookie, time, interface)))
}

/// ICMP's echoes and ICMPv6's have one layout, and differ in their types.
fn cookie_of_reply(packet: &[u8], family: Family) -> Option<Cookie> {
    let (message, echo_reply) = match family {
        // Only IPv4 comes with its header.
        Family::V4 => (IpPacket::from_ipv4(packet)?.payload, IcmpTypes::EchoReply),
        Family::V6 => (packet.into(), IcmpType(Icmpv6Types::EchoReply.0)),
    };
    let reply = EchoReplyPacket::new(&message)?;
    if reply.get_icmp_type() == echo_reply { reply.payload().try_into().ok() } else { None }
}

fn echo_request(family: Family, sequence: u16, cookie: &Cookie) -> Option<Vec<u8>> {
    let mut message = vec![0; MutableEchoRequestPacket::minimum_packet_size() + cookie.len()];
    let mut request = MutableEchoRequestPacket::new(&mut message)?;
    request.set_identifier(ECHO_IDENTIFIER);
    request.set_sequence_number(sequence);
    request.set_payload(cookie);
    match family {
        Family::V4 => {
            request.set_icmp_type(IcmpTypes::EchoRequest);
            request.set_checksum(pnet_packet::util::checksum(request.packet(), 1));
        }
        // The kernel sums this one.
        Family::V6 => request.set_icmp_type(IcmpType(Icmpv6Types::EchoRequest.0)),
    }
    Some(message)
}

impl Prober {
    pub fn new(host: Option<IfIndex>) -> Result<Self> {
        Ok(Self {
            sockets: [Some(open(Family::V4)?), open(Family::V6).ok()],
            probes: BTreeMap::new(),
            host,
        })
    }

    pub fn probe(&mut self, id: ProbeId, element: IpAddr, now: Instant) {
        let cookie = fastrand::u128(..).to_be_bytes();
        let sent = SystemTime::now();
        let family = Family::of(element);
        let mut deadline = now;
        for sequence in 0..ECHOES {
            if let Some(socket) = &self.sockets[family as usize]
                && let Some(request) = echo_request(family, sequence, &cookie)
                && socket.get_ref().send_to(&request, &SocketAddr::new(element, 0).into()).is_ok()
            {
                deadline = now + ECHO_TIMEOUT;
            }
        }
        self.probes.insert(cookie, Probe { id, sent, deadline, best: None });
    }

    /// Takes in answers.
    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let mut outcome = Poll::Pending;
        for (family, socket) in [Family::V4, Family::V6].into_iter().zip(&self.sockets) {
            for _ in 0..256 {
                let Some(Poll::Ready(Ok(mut ready))) =
                    socket.as_ref().map(|socket| socket.poll_read_ready(context))
                else {
                    break;
                };
                outcome = Poll::Ready(());
                if let Ok(Ok(Some((cookie, time, interface)))) =
                    ready.try_io(|socket| receive(socket.get_ref(), family))
                    && let Some(probe) = self.probes.get_mut(&cookie)
                    && let Ok(round_trip) = time.duration_since(probe.sent)
                {
                    probe.best = probe
                        .best
                        .or(Some(Echo { round_trip, is_by_satellite: interface == self.host }));
                    probe.deadline = Instant::now();
                }
            }
        }
        outcome
    }

    /// The probes that are over.
    pub fn finished(&mut self, now: Instant) -> Vec<(ProbeId, Option<Echo>)> {
        let over = self
            .probes
            .values()
            .filter(|probe| probe.deadline <= now)
            .map(|probe| (probe.id, probe.best))
            .collect();
        self.probes.retain(|_, probe| probe.deadline > now);
        over
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.probes.values().map(|probe| probe.deadline).min()
    }
}
