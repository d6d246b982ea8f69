//! One node's XDP programs and their tables. This is the only crate that knows aya.
//!
//! [`Dataplane::prepare`] loads the programs with empty tables, the caller fills these, and
//! [`Dataplane::activate`] puts the programs in the place of any that an earlier daemon left. Those
//! forward until then, and their counters carry on. Programs stay attached when the process ends;
//! [`detach`] removes them.

mod attached;
pub mod baseline;
mod counters;
mod error;
mod fanout;
pub mod fib;
mod forwarding;
mod mapped;
mod object;
mod paths;
mod probe;
mod spec;
mod sys;
mod trace;
mod wiring;

use std::{collections::BTreeMap, os::fd::AsFd};

use aya::maps::{DevMap, HashMap, MapData};
use orbway_kernel::{Interface, Netlink, XdpMode};
use orbway_wire::{
    Mac, NodeId, Port, PortSet,
    entry::Station,
    ethernet::Ethernet,
    frame::LinkStart,
    shared::Word,
    tables::{Device, GroupKey, NeighbourKey, Tables, interface_slot},
};

pub use crate::{
    attached::{Owner, cut_ports, detach, owner, set_discarding},
    counters::PortCounts,
    error::{Error, Result},
    forwarding::{Action, Group},
    paths::PathKey,
    probe::{Fate, TestRun, Verdict},
    spec::{Framing, NodeSpec, PortKind, PortSpec, XdpChoice},
    trace::Tracer,
    wiring::{HOST_INTERFACE, HOST_XDP_INTERFACE, WiredPort, usable},
};
use crate::{
    fanout::Fanouts,
    fib::Fib,
    mapped::Mapped,
    object::{Object, Program},
    paths::Paths,
    sys::Plain,
    wiring::Wiring,
};

/// Has the kernel verify a gateway's programs, which are attached to nothing.
pub fn verify_programs() -> Result<()> {
    verify_object(&object::PROGRAMS)
}

/// [`verify_programs`] for another build of `xdp/programs`.
pub fn verify_object(bytes: &[u8]) -> Result<()> {
    let spec = NodeSpec { gateway: true, ..NodeSpec::new(NodeId(1), Vec::new()) };
    let mut object = Object::configured(bytes, &spec, 1, &[])?;
    let programs =
        [Program::Transit, Program::Satellite, Program::Ground, Program::Host, Program::Egress];
    programs.into_iter().try_for_each(|program| object.program(program).map(drop))
}

/// A node's loaded programs, and the means to change what they do.
pub struct Dataplane {
    spec: NodeSpec,
    object: Object,
    wiring: Wiring,
    tables: Mapped<Tables>,
    devices: DevMap<MapData>,
    neighbours: HashMap<MapData, Plain<NeighbourKey>, u64>,
    groups: HashMap<MapData, Plain<GroupKey>, u16>,
    fanouts: Fanouts,
    paths: Paths,
    fib: Fib,
    next_hops: forwarding::NextHops,
}

impl Dataplane {
    /// Takes the node's interfaces and loads its programs, in the calling thread's namespace.
    ///
    /// No traffic is affected yet. Dropping the result before [`Self::activate`] undoes it all.
    pub fn prepare(spec: NodeSpec) -> Result<Self> {
        let mut wiring = Wiring::survey(&spec)?;
        wiring.claim(&spec)?;
        let multiplier = wiring.interface_multiplier()?;
        let mut object = Object::for_node(&spec, multiplier, &wiring.take_predecessor())?;
        let mut dataplane = Self {
            tables: Mapped::new(&object.data("tables")?)?,
            devices: object.take("devices")?,
            neighbours: object.take("neighbours")?,
            groups: object.take("groups")?,
            fanouts: Fanouts::new(object.data("fanouts")?),
            paths: Paths::adopt(&object.data("paths_v1")?, object.take("traffic_v1")?)?,
            fib: Fib::new(object.data("fib")?),
            next_hops: forwarding::NextHops::default(),
            spec,
            object,
            wiring,
        };
        dataplane.connect_ports(multiplier)?;
        Ok(dataplane)
    }

    fn connect_ports(&mut self, multiplier: u32) -> Result<()> {
        let wired = &self.wiring.ports;
        let those = |test: fn(&WiredPort) -> bool| -> PortSet {
            wired.iter().filter(|(_, wired)| test(wired)).map(|(&port, _)| port).collect()
        };
        self.tables.satellite.set(those(|wired| wired.kind == PortKind::Satellite));
        self.tables.generic.set(those(|wired| wired.mode == XdpMode::Generic));
        for (&port, wired) in wired {
            for interface in wired.interfaces() {
                self.tables.interfaces[interface_slot(interface.index.0, multiplier)].set(port);
            }
            self.devices.set(Device::Output(port).key(), wired.output().0, None, 0)?;
            if let Some(adapter) = &wired.adapter {
                self.devices.set(Device::Adapter(port).key(), adapter.outer.index.0, None, 0)?;
                self.devices.set(
                    Device::Interface(port).key(),
                    wired.interface.index.0,
                    None,
                    0,
                )?;
            }
        }
        self.refresh_ports(&self.wiring.netlink.interfaces()?);
        if self.spec.gateway && self.spec.framing == Framing::Fixed {
            self.start_egress_program()?;
            let outputs = fanout::Outputs::new(&self.wiring, &mut self.object)?;
            self.fanouts.add_padding(self.tables.satellite.get(), &outputs)?;
        }
        Ok(())
    }

    /// Makes every port run the egress program, which copies of a frame need.
    fn start_egress_program(&mut self) -> Result<()> {
        if self.tables.egress_program.get() {
            return Ok(());
        }
        let program = self.object.program(Program::Egress)?;
        for (&port, wired) in &self.wiring.ports {
            self.devices.set(Device::Output(port).key(), wired.output().0, Some(&program), 0)?;
        }
        if self.wiring.is_active() {
            // A transmit queue that was opened without the program keeps it that way until it is sent.
            self.fanouts.wait_for_packets()?;
        }
        self.tables.egress_program.set(true);
        self.tables.express.set(PortSet::default());
        Ok(())
    }

    /// Puts the programs on the interfaces, each in one step, and removes whatever an earlier
    /// daemon left that this node does not use.
    pub fn activate(&mut self) -> Result<()> {
        let mut attachments = Vec::new();
        for wired in self.wiring.ports.values() {
            if let Some(adapter) = &wired.adapter {
                attachments.push((&adapter.inner, XdpMode::Native, Program::Inner));
                attachments.push((&adapter.outer, XdpMode::Generic, Program::Outer));
            }
            attachments.push((
                &wired.interface,
                wired.mode,
                Program::serving(wired.kind, &self.spec),
            ));
        }
        // Verify them all before the first is attached.
        for &(_, _, program) in &attachments {
            self.object.program(program)?;
        }
        for (interface, mode, program) in attachments {
            let program = self.object.program(program)?;
            self.wiring.netlink.set_xdp(interface, mode, Some(program.as_fd()))?;
        }
        self.paths.forget_unclaimed();
        self.wiring.commit(&self.spec)
    }

    /// What the node was prepared from.
    pub fn spec(&self) -> &NodeSpec {
        &self.spec
    }

    /// Its ports, the host's included.
    pub fn ports(&self) -> &BTreeMap<Port, WiredPort> {
        &self.wiring.ports
    }

    /// A connection to its namespace.
    pub fn netlink(&self) -> &Netlink {
        &self.wiring.netlink
    }

    /// The end of the host interface that the kernel routes by, if the node is a gateway.
    pub fn host_interface(&self) -> Option<&Interface> {
        self.wiring.host.as_ref()
    }

    /// Takes each port's carrier, address and MTU from a fresh list of all interfaces.
    pub fn refresh_ports(&mut self, interfaces: &[Interface]) {
        let mut up = PortSet::default();
        for (&port, wired) in &mut self.wiring.ports {
            match interfaces.iter().find(|now| now.index == wired.interface.index) {
                Some(now) => wired.interface = now.clone(),
                None => wired.interface.running = false,
            }
            let Interface { mac, running, mtu, .. } = wired.interface;
            let carries_frames = running && mtu >= self.spec.frame_length.into();
            up = up.with(port, wired.kind == PortKind::Satellite && carries_frames);
            let mtu = match wired.kind {
                PortKind::Host => self.spec.ip_mtu(),
                _ => wired.longest_packet(),
            };
            let (ends, source) = (&self.tables.ports[port.index()], mac.unwrap_or(Mac::ZERO));
            ends.own.set(Station { mac: source, mtu });
            if let Some(spec) = self.spec.ports.iter().find(|spec| spec.port == port) {
                let ether_type = self.spec.ether_type.into();
                let ethernet = Ethernet { destination: spec.peer, source, ether_type };
                let LinkStart(words) = LinkStart::new(ethernet, self.spec.spacecraft);
                ends.link_start.iter().zip(words).for_each(|(cell, word)| cell.write(word));
            }
        }
        self.tables.satellite_up.set(up);
        self.tables.express.set(if self.tables.egress_program.get() {
            PortSet::default()
        } else {
            up
        });
    }

    /// Whether a port can send.
    pub fn is_up(&self, port: Port) -> bool {
        self.wiring.ports.get(&port).is_some_and(|wired| match wired.kind {
            PortKind::Satellite => self.tables.satellite_up.get().contains(port),
            _ => wired.interface.running,
        })
    }

    /// The reader of the programs' log, if [`NodeSpec::trace`] is on.
    pub fn tracer(&mut self) -> Result<Option<Tracer>> {
        self.spec.trace.then(|| Tracer::new(self.object.ebpf_mut())).transpose()
    }
}
