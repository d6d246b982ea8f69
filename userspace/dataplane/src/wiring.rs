//! A node's interfaces: checking them, finding each one's XDP mode, and making the helper veths.

use std::{
    collections::{BTreeMap, HashSet},
    os::fd::AsFd,
    time::Duration,
};

use aya::{maps::MapData, programs::ProgramFd};
use orbway_kernel::{
    IfIndex, Interface, Namespace, Netlink, Offload, VethEnd, XdpMode, defer_receiving, sysctl,
};
use orbway_wire::{Mac, Port, stage::MAX_STAGES, tables::interface_slot};
use tracing::warn;

use crate::{
    Error, NodeSpec, Owner, PortKind, PortSpec, Result, XdpChoice,
    attached::{self, HELPER_ALIAS},
    object::Object,
    spec::Surroundings,
};

/// The interface by which the kernel reaches the satellite network.
pub const HOST_INTERFACE: &str = "orbway0";
/// Its other end, which runs XDP.
pub const HOST_XDP_INTERFACE: &str = "orbway0x";
/// The interface by which the daemon sends frames, and its other end.
const CONTROL_INTERFACES: [&str; 2] = ["orbwayc", "orbwaycx"];
/// The interface that leads to the slow path, and the one that has its socket.
const SLOW_PATH_INTERFACES: [&str; 2] = ["orbways", "orbwaysx"];
/// The interface that sends tokens round the loop, and its other end, which sends them to the clock.
const LOOP_INTERFACES: [&str; 2] = ["orbwayl", "orbwaylx"];
/// The interface that leads to the copier, and the one at which frames are copied.
const COPIER_INTERFACES: [&str; 2] = ["orbwaym", "orbwaymx"];
/// Native XDP on a veth takes what fits a page. The kernel forwards longer packets to an adapter's port.
const ADAPTER_MTU: u16 = 3000;

/// A veth pair that serves the programs: in front of a generic port, of the daemon, or of themselves.
#[derive(Clone, Debug)]
pub(crate) struct Adapter {
    pub inner: Interface,
    pub outer: Interface,
}

/// A port and its interface.
#[derive(Clone, Debug)]
pub struct WiredPort {
    /// What is on the other side.
    pub kind: PortKind,
    /// The interface, as last seen.
    pub interface: Interface,
    /// The XDP mode that it runs.
    pub mode: XdpMode,
    pub(crate) adapter: Option<Adapter>,
}

impl WiredPort {
    /// The interface that XDP redirects to.
    pub(crate) fn output(&self) -> IfIndex {
        self.adapter.as_ref().map_or(self.interface.index, |adapter| adapter.inner.index)
    }

    pub(crate) fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        let helpers = self.adapter.iter().flat_map(|adapter| [&adapter.inner, &adapter.outer]);
        helpers.chain([&self.interface])
    }

    pub(crate) fn longest_packet(&self) -> u16 {
        let most = if self.adapter.is_some() { ADAPTER_MTU } else { u16::MAX };
        self.interface.mtu.min(most.into()) as u16
    }
}

/// How many queues a helper interface has.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Queues {
    One,
    /// A packet then stays on the CPU that it came in on.
    PerCpu,
}

/// What to do if the node never becomes active.
enum Undo {
    Detach(Interface, XdpMode),
    Delete(IfIndex),
}

pub struct Wiring {
    pub netlink: Netlink,
    pub ports: BTreeMap<Port, WiredPort>,
    /// The kernel's end of the host interface.
    pub host: Option<Interface>,
    /// The control interface: the daemon sends on its outer end.
    pub control: Option<Adapter>,
    /// The way to the slow path: its socket is on the inner end.
    pub slow_path: Option<Adapter>,
    /// A gateway's loop. Tokens arrive at its inner end, and the alarm at its outer end.
    pub pump_loop: Option<Adapter>,
    /// Frames are copied at its inner end.
    pub copier: Option<Adapter>,
    /// The time between the clock's ticks, if it could be set.
    tick: Option<Duration>,
    namespace: Namespace,
    /// Every interface, before anything was changed.
    found: Vec<Interface>,
    predecessor: Vec<MapData>,
    claim: Option<ProgramFd>,
    undo: Option<Vec<Undo>>,
}

/// How many CPUs the machine has. Packets arrive on all, whichever this process may use.
fn cpus() -> usize {
    let online = aya::util::online_cpus().unwrap_or_default();
    online.into_iter().max().map_or(1, |last| last as usize + 1)
}

/// The interface of `port`, if it can serve.
pub fn usable<'a>(
    port: &PortSpec,
    frame_length: u16,
    interfaces: &'a [Interface],
) -> Result<&'a Interface> {
    let name = &port.interface;
    let refuse = |problem: String| Err(Error::interface(name, problem));
    let Some(interface) = interfaces.iter().find(|interface| interface.name == *name) else {
        let names: Vec<&str> =
            interfaces.iter().map(|other| other.name.as_str()).take(12).collect();
        return refuse(format!("no such interface (there are {})", names.join(", ")));
    };
    if interface.mac.is_none() {
        return refuse("not an Ethernet interface".into());
    }
    if interface.alias == HELPER_ALIAS {
        return refuse("one of Orbway's own helper interfaces".into());
    }
    if port.kind == PortKind::Satellite && interface.mtu < frame_length.into() {
        return refuse(format!(
            "its MTU of {} is less than the frame length: run `ip link set {name} mtu {frame_length}`",
            interface.mtu
        ));
    }
    if let Owner::Other(program) = attached::owner(interface)? {
        return refuse(format!(
            "it has another XDP program, `{program}`: stop its owner, or run `ip link set {name} xdp off`"
        ));
    }
    Ok(interface)
}

impl Wiring {
    /// Checks every port, and changes nothing.
    pub fn survey(spec: &NodeSpec) -> Result<Self> {
        let netlink = Netlink::open()?;
        let found = netlink.interfaces()?;
        let mut predecessor = Vec::new();
        let mut programs = HashSet::new();
        for port in &spec.ports {
            let interface = usable(port, spec.frame_length, &found)?;
            // Each kind of port's program holds only the maps that it uses.
            if interface.xdp.is_some_and(|attachment| programs.insert(attachment.program)) {
                predecessor.extend(attached::maps(interface));
            }
        }
        let ports = BTreeMap::new();
        let undo = Some(Vec::new());
        Ok(Self {
            netlink,
            ports,
            host: None,
            control: None,
            slow_path: None,
            pump_loop: None,
            copier: None,
            tick: None,
            namespace: Namespace::current()?,
            found,
            predecessor,
            claim: None,
            undo,
        })
    }

    /// The maps of the programs that were attached when the ports were surveyed.
    pub fn take_predecessor(&mut self) -> Vec<MapData> {
        std::mem::take(&mut self.predecessor)
    }

    /// Settles each port's mode and makes the helper interfaces.
    pub fn claim(&mut self, spec: &NodeSpec) -> Result<()> {
        for port in &spec.ports {
            let interface = usable(port, spec.frame_length, &self.found)?.clone();
            let mode = self.settle_mode(&interface, port.xdp)?;
            let names = ["o", "i"].map(|end| format!("orbway{}{end}", port.port));
            let adapter = (mode == XdpMode::Generic)
                .then(|| self.adapter(names.each_ref().map(String::as_str), Queues::PerCpu))
                .transpose()?;
            self.ports.insert(port.port, WiredPort { kind: port.kind, interface, mode, adapter });
        }
        if spec.gateway {
            self.host_interface(spec)?;
            self.add_loop(spec)?;
        }
        if spec.sends_frames {
            self.control = Some(self.adapter(CONTROL_INTERFACES, Queues::One)?);
        }
        if spec.has_slow_path() {
            self.slow_path = Some(self.adapter(SLOW_PATH_INTERFACES, Queues::One)?);
        }
        Ok(())
    }

    fn add_loop(&mut self, spec: &NodeSpec) -> Result<()> {
        let pair = self.adapter(LOOP_INTERFACES, Queues::PerCpu)?;
        let options = spec.packing_options;
        let clock = &pair.outer.name;
        self.tick = if spec.packing || options.negotiates { options.tick() } else { None };
        if let Some(Err(error)) = self.tick.map(|tick| defer_receiving(clock, tick)) {
            warn!("{error}; frames will not wait to be filled, so more of the link is idle fill");
            self.tick = None;
        }
        self.pump_loop = Some(pair);
        Ok(())
    }

    /// Makes the copier's interfaces. It has one queue, which keeps a session's frames in order.
    pub fn add_copier(&mut self) -> Result<Adapter> {
        if let Some(copier) = &self.copier {
            return Ok(copier.clone());
        }
        self.found = self.netlink.interfaces()?;
        let namespace = self.namespace.try_clone()?;
        let copier = namespace.run(|| self.adapter(COPIER_INTERFACES, Queues::One))?;
        Ok(self.copier.insert(copier).clone())
    }

    /// Only an attempt shows whether a driver takes a native program. One that passes everything
    /// is used, so that a failure further on has disturbed no traffic.
    fn settle_mode(&mut self, interface: &Interface, choice: XdpChoice) -> Result<XdpMode> {
        let wanted = if choice == XdpChoice::Generic { XdpMode::Generic } else { XdpMode::Native };
        match interface.xdp {
            Some(running) if running.mode == wanted || choice == XdpChoice::Auto => {
                return Ok(running.mode);
            }
            Some(running) => {
                let problem = format!(
                    "it runs {} XDP, and a change of mode interrupts forwarding: run `orbway detach` first",
                    running.mode
                );
                return Err(Error::interface(&interface.name, problem));
            }
            None => {}
        }
        let claim = match self.claim.take() {
            Some(claim) => claim,
            None => Object::claim_program()?,
        };
        let claim = ProgramFd::as_fd(self.claim.insert(claim));
        let mode = match self.netlink.set_xdp(interface, wanted, Some(claim)) {
            Ok(()) => wanted,
            Err(error) if choice == XdpChoice::Auto => {
                self.netlink.set_xdp(interface, XdpMode::Generic, Some(claim))?;
                warn!("{error}; falling back to generic XDP, which is several times slower");
                XdpMode::Generic
            }
            Err(error) => return Err(error.into()),
        };
        self.on_failure(Undo::Detach(interface.clone(), mode));
        Ok(mode)
    }

    fn adapter(&mut self, [outer, inner]: [&str; 2], queues: Queues) -> Result<Adapter> {
        let (outer, inner) = self.helper_pair([outer, inner], ADAPTER_MTU, queues, || {
            for name in [inner, outer] {
                sysctl::set_if_present(&format!("ipv6/conf/{name}/disable_ipv6"), "1")?;
            }
            Ok(())
        })?;
        Ok(Adapter { inner, outer })
    }

    fn host_interface(&mut self, spec: &NodeSpec) -> Result<()> {
        let (host, interface) = self.helper_pair(
            [HOST_INTERFACE, HOST_XDP_INTERFACE],
            spec.ip_mtu(),
            Queues::PerCpu,
            || {
                for name in [HOST_INTERFACE, HOST_XDP_INTERFACE] {
                    // Both ends feed the kernel packets to forward, whatever their source.
                    for (setting, value) in [
                        ("ipv4/conf/*/forwarding", "1"),
                        ("ipv4/conf/*/rp_filter", "0"),
                        ("ipv4/conf/*/accept_local", "1"),
                        ("ipv4/conf/*/send_redirects", "0"),
                        ("ipv6/conf/*/disable_ipv6", "0"),
                        ("ipv6/conf/*/addr_gen_mode", "1"),
                        ("ipv6/conf/*/accept_ra", "0"),
                        ("ipv6/conf/*/force_forwarding", "1"),
                    ] {
                        sysctl::set_if_present(&setting.replace('*', name), value)?;
                    }
                    Offload::TxChecksum.set(name, false)?;
                }
                Ok(())
            },
        )?;
        self.host = Some(host);
        let wired =
            WiredPort { kind: PortKind::Host, interface, mode: XdpMode::Native, adapter: None };
        self.ports.insert(Port::HOST, wired);
        Ok(())
    }

    /// Finds or makes a pair of which `native` will run native XDP. Both ends have one address.
    fn helper_pair(
        &mut self,
        [plain, native]: [&str; 2],
        mtu: u16,
        queues: Queues,
        configure: impl FnOnce() -> orbway_kernel::Result<()>,
    ) -> Result<(Interface, Interface)> {
        match self.found.iter().find(|interface| [plain, native].contains(&&*interface.name)) {
            Some(old) if old.alias == HELPER_ALIAS => {}
            Some(other) => {
                return Err(Error::interface(
                    &other.name,
                    "Orbway needs this name for its own use",
                ));
            }
            None => {
                let mac = Some(Mac::from_word(fastrand::u64(..) & !0xFF | 0x02));
                let queues = if queues == Queues::PerCpu { cpus() as u32 } else { 1 };
                let end = |name| VethEnd { mac, queues, ..VethEnd::new(name, mtu.into()) };
                self.netlink.add_veth(end(plain), end(native))?;
                self.on_failure(Undo::Delete(self.netlink.interface(plain)?.index));
            }
        }
        let pair = (self.netlink.interface(plain)?, self.netlink.interface(native)?);
        for end in [&pair.0, &pair.1] {
            self.netlink.set_helper(end.index, HELPER_ALIAS)?;
        }
        configure()?;
        Offload::Gro.set(plain, true)?;
        for end in [&pair.0, &pair.1] {
            self.netlink.set_up(end.index, true)?;
        }
        Ok(pair)
    }

    fn on_failure(&mut self, undo: Undo) {
        if let Some(list) = &mut self.undo {
            list.push(undo);
        }
    }

    fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        self.ports.values().flat_map(WiredPort::interfaces)
    }

    pub fn surroundings(&self) -> Result<Surroundings> {
        let stages = if self.pump_loop.is_some() {
            cpus().next_power_of_two().min(MAX_STAGES) as u8
        } else {
            0
        };
        Ok(Surroundings {
            interface_multiplier: self.interface_multiplier()?,
            stages,
            tick: self.tick,
        })
    }

    /// A multiplier under which no two of the node's interfaces share a slot.
    fn interface_multiplier(&self) -> Result<u32> {
        let mut random = fastrand::Rng::with_seed(0);
        let separates = |&multiplier: &u32| {
            let mut taken = HashSet::new();
            self.interfaces().all(|each| taken.insert(interface_slot(each.index.0, multiplier)))
        };
        // With the most interfaces, one random multiplier in a hundred does.
        let found = (0..100_000).map(|_| random.u32(..) | 1).find(separates);
        found.ok_or(Error::Bpf("two ports have one interface".into()))
    }

    pub fn is_active(&self) -> bool {
        self.undo.is_none()
    }

    /// Keeps what was set up, and removes what an earlier daemon had besides.
    pub fn commit(&mut self, spec: &NodeSpec) -> Result<()> {
        self.undo = None;
        if let Some(host) = &self.host {
            for end in [host, &self.ports[&Port::HOST].interface] {
                self.netlink.set_mtu(end.index, spec.ip_mtu().into())?;
            }
        }
        let pairs = [&self.control, &self.slow_path, &self.pump_loop, &self.copier];
        let helpers = pairs.into_iter().flatten().flat_map(|pair| [&pair.inner, &pair.outer]);
        let kept = self.interfaces().chain(&self.host).chain(helpers);
        let kept: Vec<_> = kept.map(|each| each.index).collect();
        attached::detach_except(&self.netlink, &kept).map(drop)
    }
}

impl Drop for Wiring {
    fn drop(&mut self) {
        for undo in self.undo.take().into_iter().flatten().rev() {
            let undone = match undo {
                Undo::Detach(interface, mode) => self.netlink.set_xdp(&interface, mode, None),
                Undo::Delete(index) => self.netlink.delete_interface(index),
            };
            if let Err(error) = undone {
                warn!("{error}; `orbway detach` removes what is left");
            }
        }
    }
}
