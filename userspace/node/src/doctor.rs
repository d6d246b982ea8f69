//! Whether a machine and its interfaces can run Orbway, and what to do where they cannot.

use std::fs;

use orbway_dataplane::{NodeSpec, PortKind, PortSpec, XdpChoice};
use orbway_kernel::{Interface, Namespace, Netlink, Offload, XdpFeatures, XdpMode, sysctl};
use serde::Serialize;
use tracing::warn;

use crate::{
    config::Config,
    error::{Error, Result},
};

/// How much a finding matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// All is well.
    Ok,
    /// Orbway runs, but slowly or not for all traffic.
    Warn,
    /// Orbway does not run.
    Fail,
}

/// The result of one check.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    /// What was checked.
    pub check: &'static str,
    /// On which interface, unless on the machine.
    pub interface: Option<String>,
    /// How much it matters.
    pub status: Health,
    /// What was found.
    pub detail: String,
    /// What to do about it.
    pub remedy: Option<String>,
}

fn ok(check: &'static str, detail: impl Into<String>) -> Finding {
    Finding { check, interface: None, status: Health::Ok, detail: detail.into(), remedy: None }
}

fn problem(
    status: Health,
    check: &'static str,
    detail: impl Into<String>,
    remedy: impl Into<String>,
) -> Finding {
    Finding { status, remedy: Some(remedy.into()), ..ok(check, detail) }
}

/// Checks the machine, and the interfaces of `spec`. Nothing is changed.
pub fn examine(spec: &NodeSpec) -> Result<Vec<Finding>> {
    let privileges = privileges();
    let programs = (privileges.status == Health::Ok).then(programs);
    let mut findings = vec![kernel(), privileges];
    findings.extend(programs);
    findings.extend(examine_ports(spec)?);
    Ok(findings)
}

/// Refuses to go on without the capabilities that attaching takes.
pub fn require_privileges() -> Result<()> {
    match privileges() {
        Finding { remedy: Some(remedy), detail, .. } => {
            Err(Error::failed(format!("{detail}: {remedy}")))
        }
        _ => Ok(()),
    }
}

/// Logs what is wrong with a running node's interfaces.
pub(crate) fn warn_of_problems(config: &Config) {
    for finding in examine_ports(&config.spec).unwrap_or_default() {
        if let Finding { interface, detail, remedy: Some(remedy), .. } = finding {
            warn!("{}: {detail}: {remedy}", interface.as_deref().unwrap_or(finding.check));
        }
    }
}

fn kernel() -> Finding {
    const OLDEST: (u32, u32) = (6, 1);
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|n| n.parse().unwrap_or(0));
    let detail = format!("Linux {}", release.trim());
    if (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) >= OLDEST {
        ok("kernel", detail)
    } else {
        problem(Health::Fail, "kernel", detail, "install Linux 6.1 or later")
    }
}

fn privileges() -> Finding {
    const NEEDED: [(u32, &str); 2] = [(12, "CAP_NET_ADMIN"), (21, "CAP_SYS_ADMIN")];
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let held = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held = held.and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok()).unwrap_or(0);
    let missing: Vec<&str> =
        NEEDED.iter().filter(|(bit, _)| held >> bit & 1 == 0).map(|&(_, name)| name).collect();
    if missing.is_empty() {
        ok("privileges", "has CAP_NET_ADMIN and CAP_SYS_ADMIN")
    } else {
        let detail = format!("this process lacks {}", missing.join(" and "));
        problem(Health::Fail, "privileges", detail, "run it as root, for example with sudo")
    }
}

fn programs() -> Finding {
    match orbway_dataplane::verify_programs() {
        Ok(()) => ok("programs", "the verifier accepts the XDP programs"),
        Err(error) => {
            let remedy = "use a kernel with CONFIG_BPF_SYSCALL and CONFIG_BPF_JIT, and no policy against BPF";
            problem(Health::Fail, "programs", error.to_string(), remedy)
        }
    }
}

fn examine_ports(spec: &NodeSpec) -> Result<Vec<Finding>> {
    let netlink = Netlink::open()?;
    let interfaces = netlink.interfaces()?;
    let mut findings = Vec::new();
    for port in &spec.ports {
        let found = match orbway_dataplane::usable(port, spec.frame_length, &interfaces) {
            Ok(interface) => {
                let features = XdpFeatures::of(interface.index);
                vec![
                    link(interface),
                    mtu(interface, port),
                    driver(interface, port, features),
                    offloads(&netlink, interface, port, features),
                ]
            }
            Err(error) => {
                let text = error.to_string();
                let text = text.strip_prefix(&format!("{}: ", port.interface)).unwrap_or(&text);
                let (detail, remedy) =
                    text.split_once(": ").unwrap_or((text, "name another interface"));
                let check = if detail.contains("MTU") { "mtu" } else { "interface" };
                vec![problem(Health::Fail, check, detail, remedy)]
            }
        };
        let name = Some(&port.interface);
        findings.extend(found.into_iter().map(|each| Finding { interface: name.cloned(), ..each }));
    }
    findings.extend(spec.gateway.then(forwarding));
    Ok(findings)
}

fn link(interface: &Interface) -> Finding {
    match (interface.up, interface.running) {
        (_, true) => ok("interface", "up"),
        (true, _) => {
            problem(Health::Warn, "interface", "no carrier", "check its cable, or the other end")
        }
        _ => problem(
            Health::Warn,
            "interface",
            "down",
            format!("run `ip link set {} up`", interface.name),
        ),
    }
}

fn mtu(interface: &Interface, port: &PortSpec) -> Finding {
    /// What fits a 4 KiB page beside XDP's headroom, less a margin for drivers that keep more.
    const SINGLE_BUFFER: u32 = 3000;
    let detail = format!("MTU {}", interface.mtu);
    let is_native = interface.xdp.is_some_and(|xdp| xdp.mode == XdpMode::Native);
    if interface.mtu > SINGLE_BUFFER && !is_native && port.xdp != XdpChoice::Generic {
        let remedy = format!("run `ip link set {} mtu {SINGLE_BUFFER}`, or less", interface.name);
        problem(
            Health::Warn,
            "mtu",
            detail + " is more than most drivers take with native XDP",
            remedy,
        )
    } else {
        ok("mtu", detail)
    }
}

fn driver(interface: &Interface, port: &PortSpec, features: Option<XdpFeatures>) -> Finding {
    let remedy = "for speed, use a driver with XDP support, such as mlx5, ice, i40e, ixgbe, virtio_net or veth";
    match (interface.xdp.map(|xdp| xdp.mode), features) {
        _ if port.xdp == XdpChoice::Generic => ok("driver", "generic XDP, as configured"),
        (Some(XdpMode::Native), _) => ok("driver", "runs native XDP"),
        (_, Some(XdpFeatures { native: false, .. })) => {
            let status = if port.xdp == XdpChoice::Native { Health::Fail } else { Health::Warn };
            problem(status, "driver", "its driver has no native XDP", remedy)
        }
        (Some(XdpMode::Generic), _) => {
            let remedy =
                "remove the cause in the daemon's log, run `orbway detach` and start again";
            problem(Health::Warn, "driver", "runs generic XDP", remedy)
        }
        (None, Some(_)) => ok("driver", "its driver has native XDP"),
        (None, None) => ok("driver", "this kernel cannot tell before a program is attached"),
    }
}

/// The offloads that matter are those at the other end of a veth.
fn offloads(
    netlink: &Netlink,
    interface: &Interface,
    port: &PortSpec,
    features: Option<XdpFeatures>,
) -> Finding {
    let Some((index, namespace)) = interface.veth_peer else {
        return ok("offloads", "none stands in XDP's way");
    };
    let namespace =
        namespace.map_or_else(|| Namespace::current().ok(), |id| netlink.namespace_by_id(id));
    let inspect = || -> orbway_kernel::Result<Option<(String, bool)>> {
        let peer = Netlink::open()?.interfaces()?.into_iter().find(|peer| peer.index == index);
        peer.map(|peer| Ok((peer.name.clone(), Offload::TxChecksum.get(&peer.name)?))).transpose()
    };
    let peer = namespace.and_then(|namespace| namespace.run(inspect).ok().flatten());
    let name = peer.as_ref().map_or("PEER", |(name, _)| name);

    let is_generic =
        interface.xdp.map_or(port.xdp == XdpChoice::Generic, |x| x.mode == XdpMode::Generic);
    let mut faults = Vec::new();
    if !is_generic && features.is_some_and(|features| !features.transmit) {
        // GRO that was turned on while that end was down goes unnoticed here.
        let commands = format!("ethtool -K {name} gro off; ethtool -K {name} gro on");
        faults.push(("does not take what XDP sends (it needs GRO or native XDP)", commands));
    }
    if port.kind == PortKind::Ground && peer.as_ref().is_some_and(|&(_, offloaded)| offloaded) {
        let command = format!("ethtool -K {name} tx off");
        faults.push(("leaves checksums unfinished, so TCP and UDP will fail", command));
    }
    if faults.is_empty() {
        return ok("offloads", "the other end of the veth is set up for XDP");
    }
    let (faults, commands): (Vec<_>, Vec<_>) = faults.into_iter().unzip();
    let detail = format!("the other end of the veth {}", faults.join(", and "));
    let remedy = format!("in its namespace, run `{}`", commands.join("; "));
    problem(Health::Warn, "offloads", detail, remedy)
}

fn forwarding() -> Finding {
    let is_on = |name| sysctl::get(name).is_ok_and(|value| value != "0");
    let has_ipv6 = sysctl::get("ipv6/conf/all/forwarding").is_ok();
    let is_per_interface = sysctl::get("ipv6/conf/all/force_forwarding").is_ok();
    if has_ipv6 && !is_per_interface && !is_on("ipv6/conf/all/forwarding") {
        let detail =
            "the kernel does not forward IPv6, so it will resolve no neighbour and send no error";
        problem(
            Health::Warn,
            "forwarding",
            detail,
            "run `sysctl -w net.ipv6.conf.all.forwarding=1`",
        )
    } else if is_on("ipv4/conf/all/rp_filter") {
        let detail =
            "reverse-path filtering on all interfaces drops what XDP hands back to the kernel";
        let remedy =
            "run `sysctl -w net.ipv4.conf.all.rp_filter=0`, and set it for single interfaces";
        problem(Health::Warn, "forwarding", detail, remedy)
    } else {
        ok("forwarding", "the kernel can forward what XDP leaves to it")
    }
}
