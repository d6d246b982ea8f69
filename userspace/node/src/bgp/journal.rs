//! The BGP routes that XDP has, kept so that the next daemon can go on forwarding by them.
//!
//! The file is beside the control socket, and like the programs does not outlive the machine. It is
//! the line `orbway bgp 1`, then batches. A batch is three route sets, each behind its 32-bit
//! little-endian length: BGP-4's, BGP-S's, and those that are gone.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use orbway_routes::{PrefixTable, RouteSet};
use tracing::warn;

const MARK: &[u8] = b"orbway bgp 1\n";

pub struct Journal {
    path: PathBuf,
    /// `None` while it cannot be written.
    file: Option<File>,
    /// How much more may be added before it is written anew.
    room: usize,
}

pub fn path(socket: &Path) -> PathBuf {
    socket.with_extension("bgp")
}

fn encode(batch: [&RouteSet; 3], bytes: &mut Vec<u8>) {
    for set in batch {
        let start = bytes.len() + 4;
        bytes.extend([0; 4]);
        set.encode(bytes);
        let length = (bytes.len() - start) as u32;
        bytes[start - 4..start].copy_from_slice(&length.to_le_bytes());
    }
}

impl Journal {
    pub fn new(socket: &Path) -> Self {
        Self { path: path(socket), file: None, room: 0 }
    }

    /// BGP-4's routes and BGP-S's, as of the last whole batch.
    pub fn read(&self) -> Option<[RouteSet; 2]> {
        let bytes = fs::read(&self.path).ok()?;
        let (mut rest, mut table) = (bytes.strip_prefix(MARK)?, PrefixTable::default());
        let mut set = || {
            let length = u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?);
            RouteSet::decode(rest.split_off(..length as usize)?).ok()
        };
        while let (Some(ground), Some(satellite), Some(gone)) = (set(), set(), set()) {
            for (routes, index) in [(ground, Some(0)), (satellite, Some(1)), (gone, None)] {
                for (prefix, target) in routes.iter() {
                    table.set(prefix, index.map(|index| (index, target)));
                }
            }
        }
        let of = |index| {
            RouteSet::collect(
                table
                    .iter()
                    .filter(|(_, route)| route.0 == index)
                    .map(|(prefix, route)| (prefix, route.1)),
            )
            .ok()
        };
        Some([of(0)?, of(1)?])
    }

    /// Adds a batch. False if the file must be written anew instead.
    pub fn append(&mut self, batch: [&RouteSet; 3]) -> bool {
        let mut bytes = Vec::new();
        encode(batch, &mut bytes);
        self.room = self.room.saturating_sub(bytes.len());
        self.room > 0 && self.file.as_ref().is_none_or(|mut file| file.write_all(&bytes).is_ok())
    }

    pub fn replace(&mut self, [ground, satellite]: [&RouteSet; 2]) {
        let (mut bytes, draft) = (MARK.to_vec(), self.path.with_extension("bgp-new"));
        encode([ground, satellite, &RouteSet::default()], &mut bytes);
        let write = || -> io::Result<File> {
            let mut file = File::create(&draft)?;
            file.write_all(&bytes).and_then(|()| fs::rename(&draft, &self.path)).map(|()| file)
        };
        let written = write().inspect_err(|error| {
            warn!(
                "cannot write {}: {error}; a restart would interrupt BGP's routes",
                self.path.display()
            );
            let _ = [&draft, &self.path].map(fs::remove_file);
        });
        (self.file, self.room) = (written.ok(), bytes.len() + (1 << 20));
    }
}
