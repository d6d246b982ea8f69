//! Direction flags as device maps.
//!
//! XDP copies a frame only by broadcasting it to a whole device map. One map of all ports would
//! cost a copy for each port, wanted or not; so each distinct set of ports has a map of its own.

use std::{
    collections::{BTreeMap, HashMap},
    os::fd::AsFd,
};

use aya::{
    maps::{DevMap, Map, MapData},
    programs::ProgramFd,
};
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_DEVMAP;
use orbway_kernel::{IfIndex, XdpMode};
use orbway_wire::{Port, PortSet, entry::FanoutSlot, shared::Word, tables::Device};

use crate::{Dataplane, Error, Result, object::Program, sys};

/// A device map for a broadcast to `devices`, each with the program that it runs on its copy.
pub fn device_map(devices: &[(IfIndex, Option<&ProgramFd>)]) -> Result<MapData> {
    let map = sys::inner_map("fanout", BPF_MAP_TYPE_DEVMAP, 8, devices.len().max(1), 0)?;
    let mut map = Map::DevMap(map);
    let mut entries = DevMap::try_from(&mut map)?;
    for (key, &(index, program)) in (0..).zip(devices) {
        entries.set(key, index.0, program, 0)?;
    }
    match map {
        Map::DevMap(map) => Ok(map),
        _ => Err(Error::Bpf("a device map changed its type".into())),
    }
}

pub struct Fanouts {
    outer: MapData,
    /// Each set's slot and how many sessions use it. Unused ones stay until slots run out.
    slots: HashMap<PortSet, (FanoutSlot, usize)>,
}

impl Fanouts {
    const LIMIT: usize = FanoutSlot::COUNT - Port::COUNT;

    pub fn new(outer: MapData) -> Self {
        Self { outer, slots: HashMap::new() }
    }

    fn acquire(
        &mut self,
        ports: PortSet,
        make: impl FnOnce() -> Result<MapData>,
    ) -> Result<FanoutSlot> {
        if let Some((slot, users)) = self.slots.get_mut(&ports) {
            *users += 1;
            return Ok(*slot);
        }
        let (evicted, slot) = if self.slots.len() < Self::LIMIT {
            (None, FanoutSlot((Port::COUNT + self.slots.len()) as u16))
        } else {
            let full = Error::Full { what: "distinct sets of multicast ports", limit: Self::LIMIT };
            let unused = self.slots.iter().find(|(_, (_, users))| *users == 0);
            let (&old, &(slot, _)) = unused.ok_or(full)?;
            self.wait_for_packets()?;
            (Some(old), slot)
        };
        sys::set_inner_maps(&self.outer, [(slot.0.into(), &make()?)])?;
        if let Some(old) = evicted {
            self.slots.remove(&old);
        }
        self.slots.insert(ports, (slot, 1));
        Ok(slot)
    }

    pub fn release(&mut self, released: FanoutSlot) {
        if let Some((_, users)) = self.slots.values_mut().find(|(slot, _)| *slot == released) {
            *users = users.saturating_sub(1);
        }
    }

    /// Returns when every packet that is being processed now has left.
    pub fn wait_for_packets(&self) -> Result<()> {
        sys::wait_for_packets(&self.outer)
    }
}

impl Dataplane {
    /// The fan-out of `ports`, which must be released again.
    pub(crate) fn acquire_fanout(&mut self, ports: PortSet) -> Result<FanoutSlot> {
        let wired = self.wiring.ports.iter().filter(|&(&port, _)| ports.contains(port));
        let outputs: BTreeMap<Port, IfIndex> =
            wired.map(|(&port, wired)| (port, wired.output())).collect();
        let ports: PortSet = outputs.keys().copied().collect();
        // A frame for one satellite port is not copied.
        if ports.only().is_none_or(|port| !self.tables.satellite.get().contains(port)) {
            self.start_copier()?;
        }
        let slot = self.fanouts.acquire(ports, || {
            let egress = self.object.program(Program::Egress)?;
            device_map(
                &outputs.into_values().map(|index| (index, Some(&egress))).collect::<Vec<_>>(),
            )
        })?;
        self.tables.ports_of(slot).set(ports);
        Ok(slot)
    }

    /// Gives the node its copier, which only one that copies frames has.
    fn start_copier(&mut self) -> Result<()> {
        if self.tables.egress_program.get() {
            return Ok(());
        }
        let program = self.object.program(Program::copying(&self.spec))?;
        let copier = self.wiring.add_copier()?;
        self.tables.copier.write(copier.inner.index.0.into());
        if self.wiring.is_active() {
            self.wiring.netlink.set_xdp(&copier.inner, XdpMode::Native, Some(program.as_fd()))?;
        }
        self.devices.set(Device::Copier.key(), copier.outer.index.0, None, 0)?;
        self.tables.egress_program.set(true);
        Ok(())
    }
}
