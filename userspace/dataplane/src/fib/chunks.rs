//! The trie's memory: one small map for each chunk, so that it grows without moving.
//!
//! A single array of variable size inside a map of maps would cost a helper call for each word
//! read. The verifier inlines lookups only in inner maps of one fixed size.

use aya::maps::MapData;
use aya_obj::generated::{BPF_F_MMAPABLE, bpf_map_type::BPF_MAP_TYPE_ARRAY};
use orbway_wire::{
    fib::{CHUNK_WORDS, CHUNKS, Chunk, Pointer},
    shared::Word,
};

use crate::{Error, Result, mapped::Mapped, sys};

/// How many new chunks may hold a descriptor while they wait to be installed.
const MAX_PENDING: usize = 256;

pub struct Chunks {
    outer: MapData,
    /// By number. A number that is free again may still name some chunk in the kernel.
    mapped: Vec<Option<(Mapped<Chunk>, u32)>>,
    /// New chunks that programs cannot see yet.
    pending: Vec<(u32, MapData)>,
}

impl Chunks {
    pub fn new(outer: MapData) -> Self {
        Self { outer, mapped: Vec::new(), pending: Vec::new() }
    }

    /// Makes `count` chunks of zeroes with consecutive numbers, and returns the first number.
    pub fn add(&mut self, count: usize) -> Result<u32> {
        let is_free = |number: usize| self.mapped.get(number).is_none_or(Option::is_none);
        let first = (0..=CHUNKS - count)
            .find(|&first| (first..first + count).all(is_free))
            .ok_or(Error::Full { what: "MiB of FIB", limit: (CHUNKS * CHUNK_WORDS * 4) >> 20 })?;
        self.mapped.resize_with(self.mapped.len().max(first + count), || None);
        for number in first..first + count {
            let map = sys::inner_map(
                "fib_chunk",
                BPF_MAP_TYPE_ARRAY,
                size_of::<Chunk>(),
                1,
                BPF_F_MMAPABLE,
            )?;
            self.mapped[number] = Some((Mapped::new(&map)?, map.info()?.id()));
            self.pending.push((number as u32, map));
        }
        if self.pending.len() >= MAX_PENDING {
            self.install()?;
        }
        Ok(first as u32)
    }

    /// Lets programs see every chunk. Call it before linking to anything new.
    pub fn install(&mut self) -> Result<()> {
        sys::set_inner_maps(&self.outer, self.pending.iter().map(|(number, map)| (*number, map)))?;
        self.pending.clear();
        Ok(())
    }

    fn handle(&self, number: u32) -> Result<MapData> {
        let id = self.mapped[number as usize].as_ref().map_or(0, |&(_, id)| id);
        Ok(MapData::from_id(id)?)
    }

    /// Returns when no packet that is being looked up now is left. `in_use` is any live chunk.
    pub fn wait_for_packets(&self, in_use: u32) -> Result<()> {
        sys::set_inner_maps(&self.outer, [(in_use, &self.handle(in_use)?)])
    }

    /// Frees every other chunk, once no packet can be reading it.
    pub fn keep_only(&mut self, kept: &[u32]) -> Result<()> {
        let mut is_kept = vec![false; self.mapped.len()];
        for &number in kept.iter() {
            is_kept[number as usize] = true;
        }
        let others = || (0..is_kept.len()).filter(|&number| !is_kept[number]);
        self.pending.retain(|(number, _)| is_kept[*number as usize]);
        if let (Some(&live), Some(_)) = (kept.first(), others().next()) {
            self.wait_for_packets(live)?;
            // Deleting waits once for each key. Pointing them all at a live chunk waits once.
            let live = self.handle(live)?;
            sys::set_inner_maps(&self.outer, others().map(|number| (number as u32, &live)))?;
        }
        for number in others() {
            self.mapped[number] = None;
        }
        Ok(())
    }

    /// The chunk that holds `pointer`, if it is ours.
    pub fn get(&self, pointer: Pointer) -> Option<&Chunk> {
        Some(&self.mapped.get(pointer.chunk() as usize)?.as_ref()?.0)
    }

    pub fn read(&self, pointer: Pointer) -> u32 {
        self.get(pointer).map_or(0, |chunk| chunk.words[pointer.offset()].read() as u32)
    }

    pub fn write(&self, pointer: Pointer, word: u32) {
        if let Some(chunk) = self.get(pointer) {
            chunk.words[pointer.offset()].write(word.into());
        }
    }

    /// The kernel memory in use, in bytes.
    pub fn memory(&self) -> usize {
        const PAGE: usize = 4096;
        let each = size_of::<Chunk>().next_multiple_of(PAGE) + PAGE;
        self.mapped.iter().flatten().count() * each + CHUNKS * size_of::<usize>()
    }
}
