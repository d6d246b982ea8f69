//! Making a topology's namespaces and links.

use orbway_dataplane::PortKind;
use orbway_kernel::{Namespace, Netlink, Offload, Result, Route, RouteKind, VethEnd, sysctl};
use orbway_routes::Prefix;
use orbway_wire::ip::Family;

use crate::{End, Link, Role, Topology};

/// Makes a node's namespace.
pub fn namespace(role: Role) -> Result<Namespace> {
    let namespace = Namespace::create()?;
    let forwarding = if role == Role::Host { "0" } else { "1" };
    namespace.run(|| {
        // A new namespace takes its IPv4 settings from the machine's.
        for (name, value) in [
            ("ipv4/ip_forward", forwarding),
            ("ipv4/conf/all/rp_filter", "0"),
            ("ipv4/conf/default/rp_filter", "0"),
            // traceroute asks faster than a router on the Internet should answer.
            ("ipv4/icmp_ratelimit", "0"),
            ("ipv6/icmp/ratelimit", "0"),
            ("ipv6/conf/all/forwarding", forwarding),
            ("ipv6/conf/default/accept_dad", "0"),
            ("ipv6/conf/default/router_solicitations", "0"),
        ] {
            sysctl::set_if_present(name, value)?;
        }
        Ok(())
    })?;
    Ok(namespace)
}

/// Makes a link between two of `topology`'s nodes, given their namespaces.
pub fn link(topology: &Topology, link: &Link, namespaces: [&Namespace; 2]) -> Result<()> {
    let [a, b] = &link.ends;
    let end = |name| VethEnd::new(name, link.mtu.into());
    namespaces[0].run(|| {
        Netlink::open()?.add_veth(end(&a.interface), end(&b.interface).inside(namespaces[1]))
    })?;
    namespaces[0].run(|| configure(topology, link, a, b))?;
    namespaces[1].run(|| configure(topology, link, b, a))
}

fn configure(topology: &Topology, link: &Link, near: &End, far: &End) -> Result<()> {
    let (netlink, name) = (Netlink::open()?, &near.interface);
    Offload::TxChecksum.set(name, false)?;
    if link.kind == PortKind::Satellite {
        sysctl::set_if_present(&format!("ipv6/conf/{name}/disable_ipv6"), "1")?;
    }
    let interface = netlink.interface(name)?.index;
    netlink.set_up(interface, true)?;
    // While the interface is down, the other end would not learn that it can now send here.
    Offload::Gro.set(name, true)?;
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
