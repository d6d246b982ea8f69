//! A gateway's stages: giving them their loop, and reading what they have packed and unpacked.

use orbway_wire::{
    NodeId, Port,
    shared::Word,
    stage::{self, BATCHES, StageCounts, batch_key},
    tables::Device,
};

use crate::{Dataplane, PathKey, Result, fanout::device_map, object::Program, sys};

/// A place where a flow's frames were missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    /// How many octets had come out before it.
    pub offset: u64,
    /// Who sent them.
    pub origin: NodeId,
    /// How many, if that is known.
    pub frames: Option<u32>,
}

/// What a gateway with [`NodeSpec::packing`](crate::NodeSpec) has packed and unpacked.
/// The fields are those of [`StageCounts`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "`StageCounts` describes them")]
pub struct PackingCounts {
    pub frames_sent: u64,
    pub octets_sent: u64,
    pub frames_received: u64,
    pub octets_received: u64,
    pub lost: u64,
    pub late: u64,
    pub bad_pointers: u64,
    pub bad_lengths: u64,
    pub undelivered: u64,
    pub gaps: u64,
    /// Oldest first.
    pub last_gaps: Vec<Gap>,
}

fn last_gaps(stages: &[StageCounts]) -> Vec<Gap> {
    let mut gaps: Vec<&stage::Gap> = stages.iter().flat_map(|stage| &stage.last_gaps).collect();
    gaps.retain(|gap| gap.time.read() != 0);
    gaps.sort_by_key(|gap| gap.time.read());
    let kept = stages.first().map_or(0, |stage| stage.last_gaps.len());
    let read = |gap: &&stage::Gap| Gap {
        offset: gap.offset.read(),
        origin: NodeId(gap.origin.read() as u16),
        frames: Some(gap.frames.read() as u32).filter(|&frames| frames != 0),
    };
    gaps[gaps.len().saturating_sub(kept)..].iter().map(read).collect()
}

impl Dataplane {
    /// Makes the device maps by which tokens go round the loop and are copied.
    pub(crate) fn connect_loop(&mut self) -> Result<()> {
        let Some(pair) = &self.wiring.pump_loop else { return Ok(()) };
        self.devices.set(Device::Loop.key(), pair.outer.index.0, None, 0)?;
        self.devices.set(Device::Clock.key(), pair.inner.index.0, None, 0)?;
        let filler = self.object.program(Program::Carrier)?;
        let back = (pair.outer.index, None);
        let mut batches = Vec::new();
        for (&port, wired) in &self.wiring.ports {
            self.devices.set(Device::FromLoop(port).key(), wired.output().0, Some(&filler), 0)?;
            let carrier = if port == Port::HOST { back } else { (wired.output(), Some(&filler)) };
            for (index, &size) in BATCHES.iter().enumerate() {
                // The kernel gives the original, which is the pump, to the last device.
                let mut devices = vec![carrier; size as usize];
                devices.push(back);
                batches.push((batch_key(port, index), device_map(&devices)?));
            }
        }
        let outer = self.object.data("batches")?;
        sys::set_inner_maps(&outer, batches.iter().map(|(key, map)| (*key, map)))
    }

    /// The counts of all stages together.
    pub fn packing_counts(&self) -> PackingCounts {
        let all = self.stage_counts.all();
        let (packing, unpacking) = all.split_at(all.len() / 2);
        let mut counts = PackingCounts { last_gaps: last_gaps(unpacking), ..Default::default() };
        for stage in packing {
            counts.frames_sent += stage.frames.read();
            counts.octets_sent += stage.octets.read();
        }
        for stage in unpacking {
            counts.frames_received += stage.frames.read();
            counts.octets_received += stage.octets.read();
            counts.lost += stage.lost.read();
            counts.late += stage.late.read();
            counts.bad_pointers += stage.bad_pointers.read();
            counts.bad_lengths += stage.bad_lengths.read();
            counts.undelivered += stage.undelivered.read();
            counts.gaps += stage.gaps.read();
        }
        counts
    }

    /// The paths from here whose far end has granted that they be packed.
    pub fn leased_paths(&self) -> Vec<PathKey> {
        self.paths.lock().leased().collect()
    }
}
