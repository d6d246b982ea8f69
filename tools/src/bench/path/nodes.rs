//! The five nodes between the hosts: kernel routers, or gateways and satellites with their daemons.

use std::{
    fs,
    net::Ipv4Addr,
    process::{Command, Stdio},
};

use clap::Args;
use ipnet::{IpNet, Ipv4Net};
use orbway_dataplane::Framing;
use orbway_kernel::{Context, Interface, Namespace, Netlink, Route, RouteKind, sysctl};
use orbway_lab::wait_for;
use orbway_node::{Error, Result, control::Client};
use serde::Serialize;
use tempfile::TempDir;

use super::mix::{DESTINATION, SOURCE};
use crate::{
    bench::{
        tasks::{Tasks, pid_of},
        trial::Background,
        veth::MAC,
    },
    lab::this_binary,
    output::{one_of, word},
};

pub const COUNT: usize = 5;

/// A node's place in the row. Packets come in from the west.
pub struct Site<'a> {
    pub namespace: &'a Namespace,
    pub west: &'a Interface,
    pub east: &'a Interface,
}

/// The keys of `[network]` that are not left at their defaults.
#[derive(Args, Clone, Copy, Serialize)]
pub struct Settings {
    /// Set `framing` on every node, for comparison with the default
    #[arg(long, value_parser = one_of::<Framing>(&["fixed", "short"]))]
    framing: Option<Framing>,
    /// Set `packing` on every node, for comparison with the default
    #[arg(long, value_name = "BOOL")]
    packing: Option<bool>,
}

fn subnet(host: Ipv4Addr) -> IpNet {
    Ipv4Net::new_assert(host, 24).trunc().into()
}

/// Makes the calling thread's namespace the router of `host`, which is on `interface`.
fn serve(host: Ipv4Addr, interface: &Interface) -> Result<()> {
    let own = Ipv4Net::new_assert(Ipv4Addr::from_bits(host.to_bits() - 1), 24);
    let netlink = Netlink::open()?;
    netlink.add_address(interface.index, own.into())?;
    Ok(netlink.add_neighbour(interface.index, host.into(), MAC)?)
}

/// Gives the first and the last node their addresses, and their hosts' MAC addresses.
fn serve_hosts(sites: &[Site<'_>]) -> Result<()> {
    let first = &sites[0];
    let last = &sites[COUNT - 1];
    first.namespace.run(|| serve(SOURCE, first.west))?;
    last.namespace.run(|| serve(DESTINATION, last.east))
}

/// Has the kernel forward from west to east at each of `sites`.
pub fn route_by_kernel(sites: &[Site<'_>]) -> Result<()> {
    const NEXT: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);
    serve_hosts(sites)?;
    for site in sites {
        site.namespace.run(|| sysctl::set("ipv4/ip_forward", "1"))?;
    }
    for site in &sites[..COUNT - 1] {
        let by = |gateway| RouteKind::Unicast { interface: site.east.index, gateway };
        site.namespace.run(|| {
            let netlink = Netlink::open()?;
            netlink.add_route(&Route::new(IpNet::V4(NEXT.into()), by(None)))?;
            netlink.add_route(&Route::new(subnet(DESTINATION), by(Some(NEXT.into()))))?;
            netlink.add_neighbour(site.east.index, NEXT.into(), MAC)
        })?;
    }
    Ok(())
}

/// The file of the node with `id`, counted from 1 in the west. It has ports, and static routes
/// both ways.
fn configuration(id: usize, site: &Site<'_>, settings: Settings) -> String {
    let kind = |is_ground| if is_ground { "ground" } else { "satellite" };
    let mut text = format!(
        r#"node = {{ name = "node-{id}", id = {id} }}
        control = {{ socket = "{id}.sock", state = "{id}.state" }}
        port = [{{ number = 1, interface = "{}", kind = "{}" }},
                {{ number = 2, interface = "{}", kind = "{}" }}]
        "#,
        site.west.name,
        kind(id == 1),
        site.east.name,
        kind(id == COUNT),
    );
    for (gateway, port, host) in [(1, 1, SOURCE), (COUNT, 2, DESTINATION)] {
        if gateway == id {
            continue;
        }
        text += &format!("[[destination]]\nnode = {gateway}\nprimary = {port}\n");
        if id == 1 || id == COUNT {
            text += &format!("[[route]]\nprefix = '{}'\nto = {gateway}\n", subnet(host));
        }
    }
    text += "[network]\n";
    if let Some(framing) = settings.framing {
        text += &format!("framing = '{}'\n", word(framing));
    }
    if let Some(packing) = settings.packing {
        text += &format!("packing = {packing}\n");
    }
    text
}

/// An `orbway run` for each node. They end with this value.
pub struct Daemons {
    processes: Vec<Background>,
    folder: TempDir,
}

impl Daemons {
    pub fn start(sites: &[Site<'_>], settings: Settings) -> Result<Self> {
        serve_hosts(sites)?;
        let folder = tempfile::tempdir().to("make a temporary folder")?;
        let mut daemons = Self { processes: Vec::new(), folder };
        let folder = daemons.folder.path();
        for (id, site) in (1..).zip(sites) {
            let file = format!("{id}.toml");
            fs::write(folder.join(&file), configuration(id, site, settings))
                .to("write a configuration")?;
            let mut command = Command::new(this_binary()?);
            command.args(["run", "--config", &file]).current_dir(folder);
            command.env("ORBWAY_LOG", "error").stdin(Stdio::null()).stdout(Stdio::null());
            let child = site.namespace.run(|| command.spawn().to("start a daemon"))?;
            daemons.processes.push(Background(child));
        }
        for (id, process) in (1..).zip(&mut daemons.processes) {
            let client = Client::new(folder.join(format!("{id}.sock")));
            wait_for("a daemon", || match process.0.try_wait().to("watch a daemon")? {
                Some(_) => Err(Error::failed(format!("the daemon of node {id} did not start"))),
                None => Ok(client.status().is_ok()),
            })?;
        }
        Ok(daemons)
    }

    pub fn tasks(&self) -> Tasks {
        self.processes.iter().map(|process| pid_of(&process.0)).collect()
    }
}
