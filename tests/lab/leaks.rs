//! A daemon that does the same work again must not grow.

use std::{fs, process::Command};

use orbway_node::{
    control::Client,
    entry::{Entry, Key},
};
use orbway_routes::Target;
use orbway_wire::{Label, Port};

use super::faults::{NODES, RING};
use crate::{
    needs_root,
    rig::{
        footprint::Footprint,
        lab::{Lab, Run},
    },
};

/// These fill the buffers that have a bound.
const WARM_UP_ROUNDS: u32 = 80;
const ROUNDS: u32 = 100;
/// Queues keep the room that their longest backlog needed, and that may come late.
const MAX_HEAP_GROWTH_KIB: u64 = 64;

/// Loaded into a daemon, it writes the heap that is in use to a file at each request. Resident memory
/// would hide a small leak in what was freed before. If asked to, it also loses 128 octets at each
/// request, and a descriptor at every 500th.
const SHIM: &str = r#"
#define _GNU_SOURCE
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int accept4(int listener, void *address, void *length, int flags) {
    static int count;
    int client = syscall(SYS_accept4, listener, address, length, flags);
    if (client < 0) return client;
    if (getenv("PLANT_LEAK")) {
        void *volatile lost = malloc(128);
        if (++count % 500 == 0) dup(2);
    }
    char path[4096];
    snprintf(path, sizeof path, "%s.%d", getenv("HEAP_FILE"), getpid());
    struct mallinfo2 heap = mallinfo2();
    FILE *file = fopen(path, "w");
    fprintf(file, "%zu", (heap.uordblks + heap.hblkhd) / 1024);
    fclose(file);
    return client;
}
"#;

fn with_shim(lab: &Lab, arguments: &str) -> Command {
    let mut command = lab.command(arguments);
    command.env("LD_PRELOAD", lab.path("shim.so")).env("HEAP_FILE", lab.path("heap"));
    // What is in this cache would count as in use.
    command.env("GLIBC_TUNABLES", "glibc.malloc.tcache_count=0");
    command
}

fn footprint(lab: &Lab, node: &str) -> Footprint {
    let heap = fs::read_to_string(lab.path(&format!("heap.{}", lab.pid(node)))).unwrap();
    Footprint { heap_kib: heap.parse().unwrap(), ..Footprint::of(lab, node) }
}

fn client(lab: &Lab, node: &str) -> Client {
    Client::new(lab.file(node, "sock"))
}

/// Has `gw-a` signal a path, change its tables and ask another node, and undoes it all.
fn work(lab: &Lab, round: u32) {
    let gateway = client(lab, "gw-a");
    let protection = ["", "--protect 1+1", "--protect 1:1", "--protect 1:n"][round as usize % 4];
    lab.node(
        "gw-a",
        &format!("lsp add p{round} --to gw-b --fec 198.18.2.9 --bandwidth 100 {protection}"),
    )
    .ok();
    gateway.delete_path(format!("p{round}")).unwrap();

    let prefix = format!("10.{round}.0.0/16").parse().unwrap();
    gateway.add(Entry::Route { prefix, target: Target::Blackhole }).unwrap();
    gateway.get(&[prefix.net().addr()]).unwrap();
    gateway.delete(Key::Route(prefix)).unwrap();

    let satellite =
        Client { remote: Some(client(lab, "sat-3").status().unwrap().id), ..gateway.clone() };
    let incoming = Label(100 + round as u16);
    satellite.add(Entry::Label { incoming, outgoing: Label(1), port: Port::from_bits(1) }).unwrap();
    satellite.counters().unwrap();
    satellite.delete(Key::Label(incoming)).unwrap();
    gateway.ports().unwrap();
    gateway.bgp_summary().unwrap();
    gateway.ospf_routes().unwrap();
}

/// How much each daemon grows in a stretch of work.
fn growth(lab: &Lab) -> [(&'static str, Footprint); NODES.len()] {
    for round in 0..WARM_UP_ROUNDS {
        work(lab, round);
    }
    let before = NODES.map(|node| (node, footprint(lab, node)));
    for round in WARM_UP_ROUNDS..WARM_UP_ROUNDS + ROUNDS {
        work(lab, round);
    }
    before.map(|(node, before)| (node, footprint(lab, node).since(before)))
}

#[test]
fn only_the_daemon_with_a_planted_leak_grows() {
    needs_root!();
    let lab = Lab::new();
    lab.write("shim.c", SHIM);
    Run::of(
        Command::new("cc")
            .args(["-shared", "-fPIC", "-o"])
            .args([lab.path("shim.so"), lab.path("shim.c")]),
    )
    .ok();
    lab.write("ring.toml", RING);
    Run::of(&mut with_shim(&lab, "lab up ring.toml")).ok();
    let honest = growth(&lab);
    eprintln!("{honest:?}");
    assert!(honest.iter().all(|(_, growth)| growth.descriptors == 0), "{honest:?}");
    assert!(honest.iter().all(|(_, growth)| growth.heap_kib <= MAX_HEAP_GROWTH_KIB), "{honest:?}");

    lab.orbway("lab node gw-a kill").ok();
    Run::of(with_shim(&lab, "lab node gw-a start").env("PLANT_LEAK", "1")).ok();
    let [(_, planted), ..] = growth(&lab);
    eprintln!("{planted:?}");
    assert!(planted.descriptors > 0 && planted.heap_kib > MAX_HEAP_GROWTH_KIB, "{planted:?}");
}
