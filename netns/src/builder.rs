//! Making a topology's namespaces and ports.

use std::os::fd::{AsFd, OwnedFd};

use orbway_dataplane::PortKind;
use orbway_kernel::{
    Namespace, Netlink, Offload, Result, Route, RouteKind, VethEnd, XdpMode, sysctl,
};
use orbway_routes::Prefix;
use orbway_wire::ip::Family;

use crate::{End, Jack, Link, Role, Topology, internet};

const NO_IPV6: (&str, &str) = ("ipv6/conf/default/disable_ipv6", "1");

fn namespace_with(settings: &[(&str, &str)]) -> Result<Namespace> {
    let namespace = Namespace::create()?;
    namespace.run(|| {
        settings.iter().try_for_each(|(name, value)| sysctl::set_if_present(name, value))
    })?;
    Ok(namespace)
}

/// Makes a namespace in which the kernel sends nothing by itself.
pub fn silent_namespace() -> Result<Namespace> {
    namespace_with(&[NO_IPV6])
}

/// Makes the namespace of a node that has IP links. A new one takes its IPv4 settings from the machine's.
fn ip_namespace(role: Role) -> Result<Namespace> {
    let forwarding = if role == Role::Host { "0" } else { "1" };
    namespace_with(&[
        ("ipv4/ip_forward", forwarding),
        ("ipv4/conf/all/rp_filter", "0"),
        ("ipv4/conf/default/rp_filter", "0"),
        // traceroute asks faster than a router on the Internet should answer.
        ("ipv4/icmp_ratelimit", "0"),
        ("ipv6/icmp/ratelimit", "0"),
        ("ipv6/conf/all/forwarding", forwarding),
        ("ipv6/conf/default/accept_dad", "0"),
        ("ipv6/conf/default/router_solicitations", "0"),
        // The default windows are too small for a fast path with a satellite's delay.
        ("ipv4/tcp_rmem", "4096 131072 33554432"),
        ("ipv4/tcp_wmem", "4096 16384 33554432"),
    ])
}

/// Makes nodes. Each port is a veth whose other end is a jack in the emulator's namespace.
pub struct Builder<'a> {
    pub topology: &'a Topology,
    pub space: Namespace,
    pub jack_program: OwnedFd,
}

impl Builder<'_> {
    pub fn node(&self, index: usize) -> Result<Namespace> {
        let node = &self.topology.nodes[index];
        let namespace =
            if node.is_in_orbit() { silent_namespace() } else { ip_namespace(node.role) }?;
        let fixed = self
            .topology
            .links_of(index)
            .map(|(link, near, _)| (near.interface.clone(), near.jack, link.mtu));
        let moving = node
            .antennas()
            .map(|(port, jack)| (format!("port{port}"), jack, self.topology.frame_length));
        let ports: Vec<(String, Jack, u16)> = fixed.chain(moving).collect();
        self.space.run(|| {
            let netlink = Netlink::open()?;
            ports.iter().try_for_each(|(name, jack, mtu)| {
                self.add_port(&netlink, *jack, VethEnd::new(name, (*mtu).into()).inside(&namespace))
            })
        })?;
        namespace.run(|| {
            let netlink = Netlink::open()?;
            for (link, near, far) in self.topology.links_of(index) {
                configure(&netlink, self.topology, link, near, far)?;
            }
            for (subnet, near, far) in internet::interior_routes(self.topology, index) {
                let gateway = far
                    .addresses
                    .iter()
                    .map(|net| net.addr())
                    .find(|router| router.is_ipv4() == subnet.is_ipv4());
                let interface = netlink.interface(&near.interface)?.index;
                netlink.add_route(&Route::new(
                    subnet.net(),
                    RouteKind::Unicast { interface, gateway },
                ))?;
            }
            node.antennas().try_for_each(|(port, _)| {
                let name = format!("port{port}");
                if !node.is_in_orbit() {
                    disable_ipv6(&name)?;
                }
                bring_up(&netlink, &name)
            })
        })?;
        Ok(namespace)
    }

    fn add_port(&self, netlink: &Netlink, jack: Jack, port: VethEnd<'_>) -> Result<()> {
        let name = format!("jack{}", jack.0);
        let index = jack.interface();
        netlink.add_veth(VethEnd { index: Some(index), ..VethEnd::new(&name, port.mtu) }, port)?;
        Offload::TxChecksum.set(&name, false)?;
        netlink.set_xdp_at(index, &name, XdpMode::Native, Some(self.jack_program.as_fd()))?;
        netlink.set_up(index, true)
    }
}

fn disable_ipv6(interface: &str) -> Result<()> {
    sysctl::set_if_present(&format!("ipv6/conf/{interface}/disable_ipv6"), "1")
}

fn bring_up(netlink: &Netlink, name: &str) -> Result<()> {
    netlink.set_up(netlink.interface(name)?.index, true)?;
    // Without it, a veth with no native program takes no redirected frame. While the interface is
    // down, the other end would not learn that it can now send here.
    Offload::Gro.set(name, true)
}

fn configure(
    netlink: &Netlink,
    topology: &Topology,
    link: &Link,
    near: &End,
    far: &End,
) -> Result<()> {
    let name = &near.interface;
    Offload::TxChecksum.set(name, false)?;
    if link.kind == PortKind::Satellite {
        disable_ipv6(name)?;
    }
    bring_up(netlink, name)?;
    let interface = netlink.interface(name)?.index;
    for &address in &near.addresses {
        netlink.add_address(interface, address)?;
    }
    if topology.nodes[near.node].role == Role::Host {
        for router in far.addresses.iter().map(|net| net.addr()) {
            let kind = RouteKind::Unicast { interface, gateway: Some(router) };
            netlink.add_route(&Route::new(Prefix::everything(Family::of(router)).net(), kind))?;
        }
    }
    Ok(())
}

/// Whether the kernel has noticed the carrier of a ground interface in this namespace. Until it
/// has, there is no link-local address to send neighbour solicitations from.
pub fn is_ready(end: &End) -> Result<bool> {
    let netlink = Netlink::open()?;
    let addresses = netlink.addresses(netlink.interface(&end.interface)?.index)?;
    Ok(addresses.len() > end.addresses.len())
}
