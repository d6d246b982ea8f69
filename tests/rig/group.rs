//! Plain sockets that send to a group, or listen to one.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use orbway_kernel::Netlink;
use socket2::{InterfaceIndexOrAddress, SockRef};

use super::{lab::Lab, stream::socket};

/// The UDP port of a group's members.
pub fn port(group: IpAddr) -> u16 {
    5000 + u16::from(group.is_ipv6())
}

/// A member at a node's interface. With `only`, it joins that IPv4 sender alone.
pub fn member(
    lab: &Lab,
    (node, interface): (&str, &str),
    group: IpAddr,
    only: Option<IpAddr>,
) -> UdpSocket {
    let any =
        if group.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = socket(lab, node, (any, port(group)));
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(16 << 20))
        .unwrap();
    let index = lab.inside(node, || Netlink::open()?.interface(interface)).unwrap().index.0;
    match (group, only) {
        (IpAddr::V4(v4), Some(IpAddr::V4(only))) => {
            SockRef::from(&socket).join_ssm_v4(&only, &v4, &Ipv4Addr::UNSPECIFIED)
        }
        (IpAddr::V4(v4), _) => {
            SockRef::from(&socket).join_multicast_v4_n(&v4, &InterfaceIndexOrAddress::Index(index))
        }
        (IpAddr::V6(v6), _) => socket.join_multicast_v6(&v6, index),
    }
    .unwrap();
    socket
}

/// A socket whose packets cross two routers, and no more.
pub fn sender(lab: &Lab, node: &str, address: IpAddr) -> UdpSocket {
    let sender = socket(lab, node, (address, 0));
    match address {
        IpAddr::V4(_) => sender.set_multicast_ttl_v4(3),
        IpAddr::V6(_) => SockRef::from(&sender).set_multicast_hops_v6(3),
    }
    .unwrap();
    sender
}
