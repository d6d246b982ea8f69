//! For `bench fib`. Each run of a program looks up the next of a list of addresses.

use aya_ebpf::{
    bindings::{BPF_F_MMAPABLE, xdp_action::XDP_DROP},
    btf_maps::{Array, ArrayOfMaps, LpmTrie},
    macros::{btf_map, xdp},
    maps::lpm_trie::Key,
    programs::XdpContext,
};
use orbway_wire::{
    entry::NextHop,
    fib::{self, Chunk},
    ip::{Address, Family},
    tables::Tables,
};

use crate::kernel_fib::Query;

const MAPPED: usize = BPF_F_MMAPABLE as usize;

/// A running gateway's, in the place of which these are declared.
#[btf_map(name = "tables")]
static TABLES: Array<Tables, 1, MAPPED> = Array::new();
#[btf_map(name = "fib")]
static FIB: ArrayOfMaps<Array<Chunk, 1, MAPPED>, { fib::CHUNKS }> = ArrayOfMaps::new();

/// The loader sets the sizes of these. A prefix's value is its gateway's id.
#[btf_map(name = "lpm4")]
static LPM4: LpmTrie<u32, u32, 1> = LpmTrie::new();
#[btf_map(name = "lpm6")]
static LPM6: LpmTrie<[u32; 4], u32, 1> = LpmTrie::new();
#[btf_map(name = "addresses")]
static ADDRESSES: Array<Address, 1, MAPPED> = Array::new();
/// The index of the next address, and the sum of the answers.
#[btf_map(name = "progress")]
static PROGRESS: Array<[u64; 2], 1, MAPPED> = Array::new();

/// A program that adds up what `$answer` makes of each address.
macro_rules! lookups {
    ($($name:ident: |$context:pat_param, $address:ident| $answer:expr;)*) => {$(
        #[xdp]
        pub fn $name(context: XdpContext) -> u32 {
            let Some(progress) = PROGRESS.get_ptr_mut(0) else { return XDP_DROP };
            // SAFETY: test runs are made one at a time.
            let [next, sum] = unsafe { &mut *progress };
            let Some(&$address) = ADDRESSES.get(*next as u32) else { return XDP_DROP };
            let $context = &context;
            *next = next.wrapping_add(1);
            *sum = sum.wrapping_add($answer);
            XDP_DROP
        }
    )*};
}

lookups! {
    bench_none: |_, address| address.high >> 63;
    bench_orbway4: |_, address| orbway(Family::V4, address);
    bench_orbway6: |_, address| orbway(Family::V6, address);
    bench_lpm4: |_, address| gateway(LPM4.get(&Key::new(32, words(address)[0])));
    bench_lpm6: |_, address| gateway(LPM6.get(&Key::new(128, words(address))));
    bench_kernel4: |context, address| kernel(context, Family::V4, address);
    bench_kernel6: |context, address| kernel(context, Family::V6, address);
}

/// The id of the gateway that Orbway's FIB and next hop lead to.
#[inline(always)]
fn orbway(family: Family, address: Address) -> u64 {
    let Some(tables) = TABLES.get(0) else { return 0 };
    let slot = fib::lookup(tables.fib.get(), family, address, |number| FIB.get_value(number, &0));
    match tables.next_hops[slot.index()].get() {
        NextHop::Datagram { node, .. } => node.0.into(),
        _ => 0,
    }
}

#[inline(always)]
fn words(Address { high, low }: Address) -> [u32; 4] {
    [(high >> 32) as u32, high as u32, (low >> 32) as u32, low as u32].map(u32::to_be)
}

#[inline(always)]
fn gateway(found: Option<&u32>) -> u64 {
    found.map_or(0, |&id| id.into())
}

/// The benchmark gives each router a MAC address that ends with its gateway's id.
#[inline(always)]
fn kernel(context: &XdpContext, family: Family, address: Address) -> u64 {
    let mut query = Query::new(context, family, Address::default(), address);
    if query.ask(context) { query.destination_mac.0[5].into() } else { 0 }
}
