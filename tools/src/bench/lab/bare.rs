//! The baseline: a grid of namespaces and veths with XDP on every port, made by `ip -batch`.

use std::{fmt::Write, fs, process::Command, thread, time::Instant};

use nix::{
    mount::{MsFlags, mount},
    sched::{CloneFlags, unshare},
};
use orbway_dataplane::baseline::Sink;
use orbway_kernel::{Context, Namespace};
use orbway_node::{Error, Result};

use crate::bench::trial::output_of;

/// The seconds that it takes. The grid ends with the thread that makes it.
pub fn time(planes: usize, per_plane: usize) -> Result<f64> {
    let made = thread::spawn(move || make(planes, per_plane)).join();
    made.unwrap_or(Err(Error::failed("the baseline failed")))
}

fn make(planes: usize, per_plane: usize) -> Result<f64> {
    Namespace::create()?.join()?;
    let none = None::<&str>;
    unshare(CloneFlags::CLONE_NEWNS)
        .and_then(|()| mount(none, "/", none, MsFlags::MS_PRIVATE | MsFlags::MS_REC, none))
        .and_then(|()| mount(Some("tmpfs"), "/run", Some("tmpfs"), MsFlags::empty(), none))
        .and_then(|()| nix::unistd::mkdir("/run/bpf", nix::sys::stat::Mode::S_IRWXU))
        .and_then(|()| mount(Some("bpf"), "/run/bpf", Some("bpf"), MsFlags::empty(), none))
        .to("make the baseline's own /run")?;
    Sink::new()?.program.pin("/run/bpf/program".as_ref())?;

    let count = planes * per_plane;
    let mut grid = String::new();
    let mut ports = String::new();
    for node in 0..count {
        let _ = writeln!(grid, "netns add n{node}");
    }
    for node in 0..count {
        let behind = node - node % per_plane + (node + 1) % per_plane;
        for (port, far, far_port) in [(3, behind, 1), (2, (node + per_plane) % count, 4)] {
            let _ = writeln!(
                grid,
                "link add port{port} netns n{node} type veth peer name port{far_port} netns n{far}"
            );
        }
    }
    for port in 1..=4 {
        let _ = writeln!(ports, "link set port{port} up xdpdrv pinned /run/bpf/program");
    }
    // One `ip` keeps a descriptor open for each namespace that a line names.
    let lines: Vec<&str> = grid.lines().collect();
    let batches: Vec<String> = lines.chunks(400).map(|some| some.join("\n") + "\n").collect();
    fs::write("/run/ports", ports).to("write a batch")?;

    let start = Instant::now();
    for batch in batches {
        fs::write("/run/grid", batch).to("write a batch")?;
        output_of(Command::new("ip").args(["-batch", "/run/grid"]))?;
    }
    for node in 0..count {
        output_of(Command::new("ip").args([
            "-netns",
            &format!("n{node}"),
            "-batch",
            "/run/ports",
        ]))?;
    }
    Ok(start.elapsed().as_secs_f64())
}
