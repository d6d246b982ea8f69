//! A gateway and a kernel router. Each has a namespace that no link leads out of.

use std::{
    env,
    fmt::Write,
    fs,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use ipnet::IpNet;
use orbway_dataplane::baseline;
use orbway_kernel::{Context, Interface, Namespace, Netlink, Offload, VethEnd, sysctl};
use orbway_lab::wait_for;
use orbway_node::{Error, Result, control::Client};
use orbway_routes::{Prefix, RouteSet};
use orbway_wire::{Mac, NodeId, frame, ip::Family};

use super::table::GATEWAYS;

const GROUND: &str = "ground";

/// A namespace that forwards, with a veth pair for each of `interfaces`.
fn namespace(interfaces: &[&str]) -> Result<Namespace> {
    let namespace = Namespace::create()?;
    namespace.run(|| {
        sysctl::set("ipv4/ip_forward", "1")?;
        sysctl::set("ipv6/conf/all/forwarding", "1")?;
        let netlink = Netlink::open()?;
        for &name in interfaces {
            let peer = format!("{name}-peer");
            let end = |name| VethEnd::new(name, frame::DEFAULT_LEN.into());
            netlink.add_veth(end(name), end(&peer))?;
            for name in [name, &peer] {
                netlink.set_up(netlink.interface(name)?.index, true)?;
                Offload::Gro.set(name, true)?;
            }
        }
        orbway_kernel::Result::Ok(())
    })?;
    Ok(namespace)
}

fn ground(namespace: &Namespace) -> Result<Interface> {
    Ok(namespace.run(|| Netlink::open()?.interface(GROUND))?)
}

/// Writes a line for each route to `file`, then times `command` with that as its last argument.
fn time(
    command: &mut Command,
    file: &Path,
    routes: &[(Prefix, NodeId)],
    line: impl Fn(&mut String, Prefix, NodeId) -> std::fmt::Result,
) -> Result<Duration> {
    let mut text = String::new();
    routes
        .iter()
        .try_for_each(|&(prefix, to)| line(&mut text, prefix, to))
        .map_err(Error::failed)?;
    fs::write(file, text).to("write the routes")?;
    let name = command.get_program().display().to_string();
    let start = Instant::now();
    let output = command.arg(file).output().to(format_args!("run `{name}`"))?;
    if output.status.success() {
        Ok(start.elapsed())
    } else {
        Err(Error::failed(String::from_utf8_lossy(&output.stderr).trim_end()).about(name))
    }
}

/// The ordinary daemon, in a process of its own.
pub struct Gateway {
    pub namespace: Namespace,
    daemon: Child,
    client: Client,
    binary: PathBuf,
}

impl Gateway {
    pub fn start(folder: &Path) -> Result<Self> {
        let namespace = namespace(&[GROUND, "sky"])?;
        let config = format!(
            r#"node = {{ name = "bench", id = 1 }}
            control = {{ socket = "socket", state = "state" }}
            port = [{{ number = 1, interface = "{GROUND}", kind = "ground" }},
                    {{ number = 2, interface = "sky", kind = "satellite" }}]"#
        );
        fs::write(folder.join("node.toml"), config).to("write a configuration")?;
        let binary = env::current_exe().to("find the orbway binary")?;
        let mut command = Command::new(&binary);
        command.args(["run", "--config", "node.toml"]).current_dir(folder);
        command.env("ORBWAY_LOG", "error").stdin(Stdio::null()).stdout(Stdio::null());
        let daemon = namespace.run(|| command.spawn().to("start a daemon"))?;
        let client = Client::new(folder.join("socket"));
        let mut gateway = Self { namespace, daemon, client, binary };
        wait_for("the daemon", || match gateway.daemon.try_wait().to("watch the daemon")? {
            Some(_) => Err(Error::failed("the daemon did not start")),
            None => Ok(gateway.client.status().is_ok()),
        })?;
        Ok(gateway)
    }

    pub fn interface(&self) -> Result<Interface> {
        ground(&self.namespace)
    }

    pub fn clear(&self) -> Result<()> {
        self.client.load(&RouteSet::default(), true, false).map(drop)
    }

    /// Times `orbway route load`, which returns when the routes are stored and forward.
    pub fn load(&self, routes: &[(Prefix, NodeId)], file: &Path) -> Result<Duration> {
        let mut command = Command::new(&self.binary);
        command.arg("--socket").arg(&self.client.socket).args(["route", "load"]);
        time(&mut command, file, routes, |text, prefix, to| writeln!(text, "{prefix},{to}"))
    }

    /// The kernel memory of all its maps, in bytes.
    pub fn map_memory(&self) -> Result<usize> {
        Ok(baseline::map_memory(&self.interface()?) + self.client.status()?.fib_bytes)
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.daemon.kill().and_then(|()| self.daemon.wait());
    }
}

/// The kernel, with a known neighbour in the place of each gateway.
pub struct KernelRouter {
    pub namespace: Namespace,
}

fn station(family: Family, NodeId(id): NodeId) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(169, 254, 0, id as u8).into(),
        Family::V6 => Ipv6Addr::new(0xFEC0, 0, 0, 0, 0, 0, 0, id).into(),
    }
}

impl KernelRouter {
    pub fn new() -> Result<Self> {
        let namespace = namespace(&[GROUND])?;
        let interface = ground(&namespace)?.index;
        namespace.run(|| {
            let netlink = Netlink::open()?;
            sysctl::set("ipv6/route/max_size", &i32::MAX.to_string())?;
            for (family, length) in [(Family::V4, 24), (Family::V6, 64)] {
                let own = IpNet::new_assert(station(family, NodeId(1)), length);
                netlink.add_address(interface, own)?;
                for id in GATEWAYS {
                    let mac = Mac([2, 0, 0, 0, 0, id as u8]);
                    netlink.add_neighbour(interface, station(family, NodeId(id)), mac)?;
                }
            }
            orbway_kernel::Result::Ok(())
        })?;
        Ok(Self { namespace })
    }

    pub fn interface(&self) -> Result<Interface> {
        ground(&self.namespace)
    }

    /// Times `ip -batch`.
    pub fn load(&self, routes: &[(Prefix, NodeId)], file: &Path) -> Result<Duration> {
        let line = |text: &mut String, prefix: Prefix, to| {
            writeln!(text, "route add {prefix} via {}", station(prefix.family(), to))
        };
        self.namespace.run(|| time(Command::new("ip").arg("-batch"), file, routes, line))
    }
}
