//! The IP forwarding table: a trie of run-length-coded nodes, after Poptrie.
//!
//! The trie is made of 32-bit words in chunks, each chunk a map of its own. A lookup indexes the
//! root with the address's first 12 or 18 bits, then one node for every further six. A node is a
//! 64-bit bitmap and one [`Link`] for each set bit; a bit is set where the answer differs from that
//! of the six-bit value before it. A /24 in a large table is thus one root word and one node away.

use crate::{
    entry::Packed,
    ip::{Address, Family},
    shared::{Shared, Word},
};

/// Address bits for each node.
pub const STRIDE: u8 = 6;
/// Links in a node before it is compressed.
pub const FANOUT: usize = 1 << STRIDE;
/// Words before a node's links.
pub const BITMAP_WORDS: usize = 2;
/// Words in a chunk.
pub const CHUNK_WORDS: usize = 1 << 16;
/// The most chunks: room for two tables of the greatest size, while one replaces the other.
pub const CHUNKS: usize = 1 << 13;

/// 256 KiB of trie.
#[repr(C, align(8))]
pub struct Chunk {
    /// No node crosses [`CHUNK_WORDS`]. The words past it are for the verifier, which knows only
    /// that an offset has 16 bits and a rank 8.
    pub words: [Shared<u32>; CHUNK_WORDS + BITMAP_WORDS + 256],
}

/// The place of a word: a chunk's number, then 16 bits of offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pointer(pub u32);

impl Pointer {
    /// The chunk's number.
    #[inline(always)]
    pub const fn chunk(self) -> u32 {
        self.0 / CHUNK_WORDS as u32
    }

    /// The word's index in it.
    #[inline(always)]
    pub const fn offset(self) -> usize {
        self.0 as usize % CHUNK_WORDS
    }

    /// The place so many words further on.
    #[inline(always)]
    #[must_use]
    pub const fn plus(self, words: usize) -> Self {
        Self(self.0.wrapping_add(words as u32))
    }
}

/// The index of a next hop. Many prefixes share one, so a single store can move them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NextHopSlot(pub u16);

impl NextHopSlot {
    /// How many there are.
    pub const COUNT: usize = 1 << 13;
    /// The answer where no prefix matches.
    pub const NO_ROUTE: Self = Self(0);

    /// An index that is in bounds for any table of [`Self::COUNT`] entries.
    #[inline(always)]
    pub const fn index(self) -> usize {
        self.0 as usize % Self::COUNT
    }
}

const TOP_BIT: u32 = 1 << 31;

/// A word of a root or a node: the answer, or the node to ask next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link(pub u32);

impl Link {
    /// The answer.
    pub const fn leaf(slot: NextHopSlot) -> Self {
        Self(slot.0 as u32)
    }

    /// A link to the node at `node`.
    pub const fn branch(node: Pointer) -> Self {
        Self(node.0 | TOP_BIT)
    }

    /// The node to ask next, if this is not the answer.
    #[inline(always)]
    pub const fn node(self) -> Option<Pointer> {
        if self.0 & TOP_BIT == 0 { None } else { Some(Pointer(self.0 & !TOP_BIT)) }
    }
}

/// One family's root: an uncompressed array of links.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Root {
    /// Its first word.
    pub start: Pointer,
    /// Whether it takes 18 bits (1 MiB) and not 12 (16 KiB).
    pub wide: bool,
}

impl Root {
    /// How many address bits index it.
    #[inline(always)]
    pub const fn bits(self) -> u8 {
        if self.wide { 18 } else { 12 }
    }
}

/// The roots by [`Family`]. They share a word, so that one store replaces the whole table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Roots(pub [Root; 2]);

impl Packed for Roots {
    type Word = Shared<u64>;

    fn pack(self) -> u64 {
        let [v4, v6] = self.0.map(|root| root.start.0 | if root.wide { TOP_BIT } else { 0 });
        u64::from(v4) | u64::from(v6) << 32
    }

    #[inline(always)]
    fn unpack(bits: u64) -> Self {
        #[inline(always)]
        fn root(bits: u32) -> Root {
            Root { start: Pointer(bits & !TOP_BIT), wide: bits & TOP_BIT != 0 }
        }
        Self([root(bits as u32), root((bits >> 32) as u32)])
    }
}

/// Which of a node's links serves the six-bit `value`, counting from 1.
#[inline(always)]
pub const fn rank(bitmap: u64, value: usize) -> usize {
    (bitmap << (FANOUT - 1 - value % FANOUT)).count_ones() as usize
}

/// The bitmap of the node at `offset`. It never changes while the node is reachable.
#[inline(always)]
pub fn bitmap(chunk: &Chunk, offset: usize) -> u64 {
    let words = &chunk.words;
    words[offset].read() | words[offset + 1].read() << 32
}

/// The next hop of the longest prefix that holds `address`. `chunk` finds a chunk by its number.
#[inline(always)]
pub fn lookup<'a>(
    roots: Roots,
    family: Family,
    address: Address,
    chunk: impl Fn(u32) -> Option<&'a Chunk>,
) -> NextHopSlot {
    let root = roots.0[family as usize];
    let word = root.start.plus((address.high >> (64 - root.bits())) as usize);
    let Some(first) = chunk(word.chunk()) else { return NextHopSlot::NO_ROUTE };
    let mut link = Link(first.words[word.offset()].read() as u32);

    let mut high = address.high << root.bits() | address.low >> (64 - root.bits());
    let mut low = address.low << root.bits();
    let most_nodes = match family {
        Family::V4 => (32_u8 - 12).div_ceil(STRIDE),
        Family::V6 => (128_u8 - 12).div_ceil(STRIDE),
    };
    for _ in 0..most_nodes {
        let Some(node) = link.node() else { break };
        let Some(chunk) = chunk(node.chunk()) else { return NextHopSlot::NO_ROUTE };
        let rank = rank(bitmap(chunk, node.offset()), (high >> (64 - STRIDE)) as usize);
        link = Link(chunk.words[node.offset() + BITMAP_WORDS - 1 + rank].read() as u32);
        high = high << STRIDE | low >> (64 - STRIDE);
        low <<= STRIDE;
    }
    NextHopSlot(link.0 as u16)
}
