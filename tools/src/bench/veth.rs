//! Namespaces joined by plain veth pairs, and a way to send into them as a busy wire would.

use std::{
    fs,
    sync::atomic::{AtomicUsize, Ordering},
};

use orbway_dataplane::baseline::Program;
use orbway_kernel::{
    Context, Interface, Namespace, Netlink, Offload, PacketSocket, VethEnd, sysctl, thread_napi,
};
use orbway_node::{Error, Result};
use orbway_wire::{Mac, counters::Traffic, frame};

/// The address of every interface that frames arrive at.
pub const MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);

/// A namespace in which the kernel sends nothing by itself.
pub fn namespace() -> Result<Namespace> {
    let namespace = Namespace::create()?;
    let quiet = [
        ("ipv6/conf/default/disable_ipv6", "1"),
        ("ipv4/conf/all/rp_filter", "0"),
        ("ipv4/conf/default/rp_filter", "0"),
    ];
    namespace.run(|| {
        quiet.into_iter().try_for_each(|(name, value)| sysctl::set_if_present(name, value))
    })?;
    Ok(namespace)
}

/// Joins two namespaces. Returns the sending end and the receiving one.
pub fn connect(from: &Namespace, to: &Namespace, queues: usize) -> Result<(Interface, Interface)> {
    // NAPI threads are found by their interface's name.
    static MADE: AtomicUsize = AtomicUsize::new(0);
    let name = format!("{:x}.{:x}", std::process::id(), MADE.fetch_add(1, Ordering::Relaxed));
    let out = format!("o{name}");
    let into = format!("i{name}");
    let end = |name| VethEnd {
        mac: Some(MAC),
        queues: queues as u32,
        ..VethEnd::new(name, frame::DEFAULT_LEN.into())
    };
    from.run(|| Netlink::open()?.add_veth(end(&out), end(&into).inside(to)))?;
    let bring_up = |name: &str, receives: bool| {
        let netlink = Netlink::open()?;
        netlink.set_up(netlink.interface(name)?.index, true)?;
        Offload::Gro.set(name, receives)?;
        netlink.interface(name)
    };
    Ok((from.run(|| bring_up(&out, false))?, to.run(|| bring_up(&into, true))?))
}

/// For each CPU, a socket whose frames leave by `output` in batches. The calling thread must be in
/// `feeder`.
pub fn feed(feeder: &Namespace, output: &Interface, cpus: &[usize]) -> Result<Vec<PacketSocket>> {
    let netlink = Netlink::open()?;
    let redirect = Program::redirect(output.index)?;
    let socket = |&cpu: &usize| {
        let (source, first_hop) = connect(feeder, feeder, 1)?;
        redirect.attach(&netlink, &first_hop)?;
        thread_napi(&first_hop.name, cpu)?;
        Ok(PacketSocket::sender(source.index)?)
    };
    cpus.iter().map(socket).collect()
}

/// Whether a kernel thread of this name receives for one of this process's [`feed`]s.
pub fn is_feeding_thread(name: &str) -> bool {
    name.starts_with(&format!("napi/i{:x}.", std::process::id()))
}

/// What has arrived at `interface`, by its driver's count. A frame that XDP sent counts with its
/// Ethernet header.
pub fn received(namespace: &Namespace, interface: &Interface) -> Result<Traffic> {
    let read =
        || fs::read_to_string("/proc/thread-self/net/dev").to("read the interfaces' counters");
    let text = namespace.run(read)?;
    let start = format!("{}:", interface.name);
    let line = text.lines().find_map(|line| line.trim_start().strip_prefix(&start));
    let mut numbers = line.unwrap_or_default().split_whitespace().map(str::parse);
    match (numbers.next(), numbers.next()) {
        (Some(Ok(bytes)), Some(Ok(packets))) => Ok(Traffic { packets, bytes }),
        _ => Err(Error::failed(format!("{} has no counters", interface.name))),
    }
}
