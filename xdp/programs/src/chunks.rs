//! The map of the FIB's chunks.
//!
//! aya's definition would give the inner maps BTF. Linux 6.1 then takes only inner maps that have
//! it too, and the daemon's have none. So this one gives sizes, not types.

use core::ptr::{from_ref, null};

use aya_ebpf::{
    bindings::{
        BPF_F_MMAPABLE,
        bpf_map_type::{BPF_MAP_TYPE_ARRAY, BPF_MAP_TYPE_ARRAY_OF_MAPS},
    },
    helpers::generated::bpf_map_lookup_elem,
    macros::btf_map,
};
use orbway_wire::fib::{CHUNKS, Chunk};

/// How a definition says `N` in BTF.
type Number<const N: usize> = *const [i32; N];

#[repr(C)]
struct Inner {
    r#type: Number<{ BPF_MAP_TYPE_ARRAY as usize }>,
    key_size: Number<4>,
    value_size: Number<{ size_of::<Chunk>() }>,
    max_entries: Number<1>,
    map_flags: Number<{ BPF_F_MMAPABLE as usize }>,
}

#[repr(C)]
struct Outer {
    r#type: Number<{ BPF_MAP_TYPE_ARRAY_OF_MAPS as usize }>,
    key_size: Number<4>,
    value_size: Number<4>,
    max_entries: Number<CHUNKS>,
    values: [*const Inner; 0],
}

// SAFETY: its pointers are never followed.
unsafe impl Sync for Outer {}

#[btf_map(name = "fib")]
static FIB: Outer =
    Outer { r#type: null(), key_size: null(), value_size: null(), max_entries: null(), values: [] };

#[inline(always)]
pub fn get(number: u32) -> Option<&'static Chunk> {
    // SAFETY: both maps have 32-bit keys, and the one value of an inner map is a chunk. The kernel
    // frees none while a program runs.
    unsafe {
        let inner = bpf_map_lookup_elem(from_ref(&FIB).cast_mut().cast(), from_ref(&number).cast());
        if inner.is_null() {
            return None;
        }
        bpf_map_lookup_elem(inner, from_ref(&0_u32).cast()).cast::<Chunk>().as_ref()
    }
}
