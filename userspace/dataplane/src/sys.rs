//! The BPF commands that aya lacks.

use std::{
    ffi::{CStr, CString},
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
    path::Path,
    time::Duration,
};

use aya::{
    maps::{MapData, MapError},
    sys::SyscallError,
};
use aya_obj::generated::{bpf_cmd, bpf_map_type, bpf_prog_info};
use nix::time::ClockId;
use orbway_kernel::Context;
use orbway_wire::entry::FanoutSlot;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::{Error, Result};

/// Lets aya copy a type that `zerocopy` has shown to be plain bytes.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Plain<T>(pub T);

// SAFETY: `T` has no padding, and any bytes are a `T`.
unsafe impl<T: FromBytes + IntoBytes + Copy + 'static> aya::Pod for Plain<T> {}

/// # Safety
///
/// `attributes` must be those of `command`, and every address in them valid for it.
unsafe fn bpf(command: bpf_cmd, attributes: &mut (impl IntoBytes + FromBytes)) -> io::Result<i32> {
    let bytes = attributes.as_mut_bytes();
    // SAFETY: the caller's promise.
    match unsafe { libc::syscall(libc::SYS_bpf, command as u32, bytes.as_mut_ptr(), bytes.len()) } {
        ..0 => Err(io::Error::last_os_error()),
        result => Ok(result as i32),
    }
}

/// The time on the programs' clock.
pub fn monotonic_nanoseconds() -> u64 {
    ClockId::CLOCK_MONOTONIC.now().map_or(0, |now| Duration::from(now).as_nanos() as u64)
}

/// The name and the maps of a loaded program.
pub struct ProgramInfo {
    pub name: String,
    pub maps: Vec<u32>,
}

pub fn pin(object: BorrowedFd<'_>, path: &Path) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_encoded_bytes())?;
    // SAFETY: the attributes are the address of a live string, the descriptor, and no flags.
    unsafe { bpf(bpf_cmd::BPF_OBJ_PIN, &mut [path.as_ptr() as u64, object.as_raw_fd() as u64]) }
        .map(drop)
}

/// Makes `program` keep `map` alive, although it does not use it.
pub fn bind_map(program: BorrowedFd<'_>, map: &MapData) -> Result<()> {
    let mut attributes = [program.as_raw_fd(), map.fd().as_fd().as_raw_fd(), 0];
    // SAFETY: the attributes hold no address.
    unsafe { bpf(bpf_cmd::BPF_PROG_BIND_MAP, &mut attributes) }.to("bind a map to a program")?;
    Ok(())
}

pub fn program_by_id(id: u32) -> io::Result<OwnedFd> {
    // SAFETY: the attributes hold no address, and the result is a new descriptor.
    Ok(unsafe { OwnedFd::from_raw_fd(bpf(bpf_cmd::BPF_PROG_GET_FD_BY_ID, &mut [id, 0, 0])?) })
}

pub fn program_info(id: u32) -> io::Result<ProgramInfo> {
    #[derive(FromBytes, IntoBytes)]
    #[repr(C)]
    struct GetInfo {
        fd: i32,
        length: u32,
        info: u64,
    }

    let program = program_by_id(id)?;
    let mut maps = vec![0_u32; 64];
    // SAFETY: all zeroes is an empty `bpf_prog_info`.
    let mut info: bpf_prog_info = unsafe { std::mem::zeroed() };
    info.nr_map_ids = maps.len() as u32;
    info.map_ids = maps.as_mut_ptr() as u64;
    let fd = program.as_raw_fd();
    let length = size_of_val(&info) as u32;
    let mut attributes = GetInfo { fd, length, info: (&raw mut info) as u64 };
    // SAFETY: `info` and `maps` are live, and as long as the attributes say.
    unsafe { bpf(bpf_cmd::BPF_OBJ_GET_INFO_BY_FD, &mut attributes)? };
    maps.truncate(info.nr_map_ids as usize);
    let name = CStr::from_bytes_until_nul(info.name.as_bytes()).unwrap_or_default();
    Ok(ProgramInfo { name: name.to_string_lossy().into(), maps })
}

/// A new map with 32-bit keys, to go inside a map of maps.
pub fn inner_map(
    name: &str,
    kind: bpf_map_type,
    value_size: usize,
    entries: usize,
    flags: u32,
) -> Result<MapData> {
    let shape =
        aya_obj::Map::new_from_params(kind as u32, 4, value_size as u32, entries as u32, flags);
    Ok(MapData::create(shape, name, None)?)
}

/// Puts maps into a map of maps, and returns when every packet that began earlier has ended.
///
/// The kernel waits for that after each update of such a map, some milliseconds; a batch waits once.
pub fn set_inner_maps<'a>(
    outer: &MapData,
    entries: impl IntoIterator<Item = (u32, &'a MapData)>,
) -> Result<()> {
    #[derive(FromBytes, IntoBytes, Immutable)]
    #[repr(C)]
    struct Batch {
        cursors: [u64; 2],
        keys: u64,
        values: u64,
        count: u32,
        map: i32,
        flags: [u64; 2],
    }

    let raw = |map: &MapData| map.fd().as_fd().as_raw_fd();
    let (keys, values): (Vec<u32>, Vec<i32>) =
        entries.into_iter().map(|(key, map)| (key, raw(map))).unzip();
    if keys.is_empty() {
        return Ok(());
    }
    let mut batch = Batch {
        cursors: [0; 2],
        keys: keys.as_ptr() as u64,
        values: values.as_ptr() as u64,
        count: keys.len() as u32,
        map: raw(outer),
        flags: [0; 2],
    };
    // SAFETY: `keys` and `values` are live, and hold `count` items of the map's sizes.
    unsafe { bpf(bpf_cmd::BPF_MAP_UPDATE_BATCH, &mut batch) }.to("update a map of maps")?;
    Ok(())
}

/// Names the limit of a full map, and takes the removal of an absent key as done.
pub fn hash_map_result(
    result: std::result::Result<(), MapError>,
    what: &'static str,
    limit: usize,
) -> Result<()> {
    match &result {
        Err(MapError::SyscallError(SyscallError { io_error, .. })) => match io_error.raw_os_error()
        {
            Some(libc::ENOENT) => Ok(()),
            Some(libc::E2BIG) => Err(Error::Full { what, limit }),
            _ => Ok(result?),
        },
        _ => Ok(result?),
    }
}

/// Returns when every packet that is being processed now has left. `fanouts` is the map of fan-outs.
pub fn wait_for_packets(fanouts: &MapData) -> Result<()> {
    let empty = inner_map("fanout", bpf_map_type::BPF_MAP_TYPE_DEVMAP, 8, 1, 0)?;
    set_inner_maps(fanouts, [(FanoutSlot::EMPTY.0.into(), &empty)])
}
