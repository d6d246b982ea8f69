//! Direction flags as device maps.
//!
//! XDP copies a frame only by broadcasting it to a whole device map. One map of all ports would
//! cost a copy for each port, wanted or not; so each distinct set of ports has a map of its own.

use std::collections::{BTreeMap, HashMap};

use aya::{
    maps::{DevMap, Map, MapData},
    programs::ProgramFd,
};
use aya_obj::generated::bpf_map_type::BPF_MAP_TYPE_DEVMAP;
use orbway_kernel::IfIndex;
use orbway_wire::{Port, PortSet, entry::FanoutSlot};

use crate::{
    Error, Result,
    object::{Object, Program},
    sys,
    wiring::Wiring,
};

/// What a fan-out holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Shape {
    pub ports: PortSet,
    /// Whether the original frame goes to a sink, so that each port gets a copy with room to pad.
    pub copies_only: bool,
}

/// The devices that fan-outs are made of.
pub struct Outputs {
    ports: BTreeMap<Port, IfIndex>,
    egress: ProgramFd,
    /// The kernel's end of the host interface serves: XDP redirects nothing else to it.
    sink: Option<(IfIndex, ProgramFd)>,
}

impl Outputs {
    pub fn new(wiring: &Wiring, object: &mut Object) -> Result<Self> {
        Ok(Self {
            ports: wiring.ports.iter().map(|(&port, wired)| (port, wired.output())).collect(),
            egress: object.program(Program::Egress)?,
            sink: match &wiring.host {
                Some(host) => Some((host.index, object.program(Program::Sink)?)),
                None => None,
            },
        })
    }

    fn device_map(&self, shape: Shape) -> Result<MapData> {
        let map = sys::inner_map("fanout", BPF_MAP_TYPE_DEVMAP, 8, Port::COUNT + 1, 0)?;
        let mut map = Map::DevMap(map);
        let mut devices = DevMap::try_from(&mut map)?;
        for (port, index) in self.ports.iter().filter(|&(&port, _)| shape.ports.contains(port)) {
            devices.set(port.number().into(), index.0, Some(&self.egress), 0)?;
        }
        // The kernel gives the original to the last device.
        if let Some((index, program)) = self.sink.as_ref().filter(|_| shape.copies_only) {
            devices.set(Port::COUNT as u32, index.0, Some(program), 0)?;
        }
        match map {
            Map::DevMap(map) => Ok(map),
            _ => Err(Error::Bpf("a device map changed its type".into())),
        }
    }
}

pub struct Fanouts {
    outer: MapData,
    /// Each shape's slot and how many sessions use it. Unused ones stay until slots run out.
    slots: HashMap<Shape, (FanoutSlot, usize)>,
}

impl Fanouts {
    const LIMIT: usize = FanoutSlot::COUNT - Port::COUNT;

    pub fn new(outer: MapData) -> Self {
        Self { outer, slots: HashMap::new() }
    }

    /// Makes [`FanoutSlot::padding`] for each of `ports`.
    pub fn add_padding(&self, ports: PortSet, outputs: &Outputs) -> Result<()> {
        let map = |port| {
            let shape = Shape { ports: PortSet::from_iter([port]), copies_only: true };
            Ok((FanoutSlot::padding(port).0.into(), outputs.device_map(shape)?))
        };
        let maps: Vec<(u32, MapData)> = ports.iter().map(map).collect::<Result<_>>()?;
        sys::set_inner_maps(&self.outer, maps.iter().map(|(slot, map)| (*slot, map)))
    }

    pub fn acquire(&mut self, shape: Shape, outputs: &Outputs) -> Result<FanoutSlot> {
        if let Some((slot, users)) = self.slots.get_mut(&shape) {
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
        sys::set_inner_maps(&self.outer, [(slot.0.into(), &outputs.device_map(shape)?)])?;
        evicted.and_then(|old| self.slots.remove(&old));
        self.slots.insert(shape, (slot, 1));
        Ok(slot)
    }

    pub fn release(&mut self, released: FanoutSlot) {
        if let Some((_, users)) = self.slots.values_mut().find(|(slot, _)| *slot == released) {
            *users = users.saturating_sub(1);
        }
    }

    /// Returns when every packet that is being processed now has left.
    pub fn wait_for_packets(&self) -> Result<()> {
        let empty = sys::inner_map("fanout", BPF_MAP_TYPE_DEVMAP, 8, Port::COUNT + 1, 0)?;
        // Nothing is padded for the host, so its slot is spare.
        sys::set_inner_maps(&self.outer, [(FanoutSlot::padding(Port::HOST).0.into(), &empty)])
    }
}
