//! Hands out the words of one trie's chunks.

use orbway_wire::fib::{BITMAP_WORDS, CHUNK_WORDS, FANOUT, Pointer};

use super::chunks::Chunks;
use crate::Result;

const MAX_NODE: usize = BITMAP_WORDS + FANOUT;

pub struct Arena {
    chunks: Vec<u32>,
    /// The untouched end of the newest chunk, and its length.
    rest: (Pointer, usize),
    /// Nodes to use again, by size.
    free: [Vec<Pointer>; MAX_NODE + 1],
    /// Unlinked nodes and their sizes. A packet may still be reading them.
    retired: Vec<(Pointer, usize)>,
    retired_words: usize,
    live_words: usize,
}

impl Arena {
    pub fn new() -> Self {
        Self {
            chunks: Vec::new(),
            rest: (Pointer(0), 0),
            free: std::array::from_fn(|_| Vec::new()),
            retired: Vec::new(),
            retired_words: 0,
            live_words: 0,
        }
    }

    pub fn chunks(&self) -> &[u32] {
        &self.chunks
    }

    /// Room for a node or a root. Only a root of several whole chunks crosses the end of one.
    pub fn allocate(&mut self, chunks: &mut Chunks, words: usize) -> Result<Pointer> {
        // Waiting takes milliseconds, so it has to win a fair amount.
        if self.rest.1 < words && self.retired_words > (self.live_words / 4).max(CHUNK_WORDS / 4) {
            chunks.wait_for_packets(self.chunks[0])?;
            for (node, size) in self.retired.drain(..) {
                self.free[size].push(node);
            }
            self.retired_words = 0;
        }
        let found = match self.free.get_mut(words).and_then(Vec::pop) {
            Some(node) => node,
            None if words >= CHUNK_WORDS => self.grow(chunks, words / CHUNK_WORDS)?,
            None => {
                if self.rest.1 < words {
                    self.rest = (self.grow(chunks, 1)?, CHUNK_WORDS);
                }
                let (start, left) = self.rest;
                self.rest = (start.plus(words), left - words);
                start
            }
        };
        self.live_words += words;
        Ok(found)
    }

    fn grow(&mut self, chunks: &mut Chunks, count: usize) -> Result<Pointer> {
        let first = chunks.add(count)?;
        self.chunks.extend(first..first + count as u32);
        Ok(Pointer(first * CHUNK_WORDS as u32))
    }

    /// Takes back a node that has been unlinked.
    pub fn retire(&mut self, node: Pointer, words: usize) {
        self.retired.push((node, words));
        self.retired_words += words;
        self.live_words -= words;
    }

    /// Whether a fresh trie would take much less memory.
    pub fn is_sparse(&self) -> bool {
        self.chunks.len() > 2 * self.live_words.div_ceil(CHUNK_WORDS) + 1
    }
}
