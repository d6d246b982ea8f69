//! The state file: what operators changed, kept across restarts.
//!
//! It is the line `orbway state 1`, then records. A record is its length and the CRC-32 of that
//! length, then its body and the body's CRC-32, all numbers 32 bits and little-endian. A body is
//! `J` and a [`Change`] as JSON, or `R` and an encoded [`RouteSet`]. A change is appended and
//! synced before it is acknowledged; when changes have piled up, the file is replaced as a whole.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, Write},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use orbway_routes::RouteSet;
use orbway_te::Definition;
use serde::{Deserialize, Serialize};

use crate::{
    Error, Result,
    entry::{Entry, Key},
};

const MAGIC: &str = "orbway state ";
const VERSION: &str = "1";

/// One thing that an operator did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Add(Entry),
    Delete(Key),
    /// Deleted an entry of the configuration file. That lapses when the file's entry changes.
    Hide(Entry),
    AddPath(Definition),
    DeletePath(String),
}

/// What a state file holds: the routes, then changes on top of them.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Saved {
    pub routes: RouteSet,
    pub changes: Vec<Change>,
}

pub struct Store {
    path: PathBuf,
    /// Held so that no second daemon uses the file.
    _lock: File,
    /// The length of the whole records, and what it was when the file was last replaced.
    length: u64,
    compact_length: u64,
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn create(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)
}

fn push_record(out: &mut Vec<u8>, body: &[u8]) {
    let length = (body.len() as u32).to_le_bytes();
    out.extend(length);
    out.extend(crc32fast::hash(&length).to_le_bytes());
    out.extend(body);
    out.extend(crc32fast::hash(body).to_le_bytes());
}

fn push_change(out: &mut Vec<u8>, change: &Change) {
    push_record(out, format!("J{}", serde_json::json!(change)).as_bytes());
}

/// A record's body, and the bytes after the record.
type Split<'a> = (&'a [u8], &'a [u8]);

/// The next record's body and what follows it. `Ok(None)` where the file ends within a record,
/// as it does after a crash in the middle of a change that was never acknowledged.
fn split_record(bytes: &[u8]) -> std::result::Result<Option<Split<'_>>, ()> {
    let sums_to = |data: &[u8], sum: &[u8]| crc32fast::hash(data).to_le_bytes() == sum;
    let Some((&[a, b, c, d, ref length_sum @ ..], rest)) = bytes.split_first_chunk::<8>() else {
        return Ok(None);
    };
    if !sums_to(&[a, b, c, d], length_sum) {
        // A file system may have stored the file's new length but not yet its new contents.
        return if bytes.iter().all(|&byte| byte == 0) { Ok(None) } else { Err(()) };
    }
    let Some((body, rest)) = rest.split_at_checked(u32::from_le_bytes([a, b, c, d]) as usize)
    else {
        return Ok(None);
    };
    match rest.split_first_chunk::<4>() {
        Some((sum, rest)) if sums_to(body, sum) => Ok(Some((body, rest))),
        Some(_) => Err(()),
        None => Ok(None),
    }
}

/// What `bytes` hold, and the length of their whole records.
fn parse(bytes: &[u8]) -> std::result::Result<(Saved, usize), String> {
    let line = bytes.split_inclusive(|&byte| byte == b'\n').next().unwrap_or_default();
    match String::from_utf8_lossy(line).strip_prefix(MAGIC).map(str::trim_end) {
        Some(VERSION) => {}
        Some(other) => return Err(format!("its version, {other:.8}, is newer than this Orbway's")),
        None => return Err("not an Orbway state file".into()),
    }
    let (mut saved, mut rest) = (Saved::default(), &bytes[line.len()..]);
    let start = rest.len();
    loop {
        let offset = bytes.len() - rest.len();
        let damaged =
            || format!("damaged at byte {offset}: restore it, or move it away to start without it");
        let Some((body, after)) = split_record(rest).map_err(|()| damaged())? else {
            // The first record is written with the file, never appended.
            return if rest.len() == start { Err(damaged()) } else { Ok((saved, offset)) };
        };
        match body {
            [b'R', set @ ..] => saved.routes = RouteSet::decode(set).map_err(|_| damaged())?,
            [b'J', json @ ..] => {
                saved.changes.push(serde_json::from_slice(json).map_err(|_| damaged())?)
            }
            _ => return Err(damaged()),
        }
        rest = after;
    }
}

impl Store {
    /// Reads the file, which need not exist.
    pub fn open(path: &Path) -> Result<(Self, Saved)> {
        let failed = |cause: &dyn ToString| Error::Failed(cause.to_string()).about(path.display());
        let lock = fs::create_dir_all(path.parent().unwrap_or(path))
            .and_then(|()| create(&with_suffix(path, ".lock")))
            .map_err(|error| failed(&error))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => failed(&"another Orbway daemon is using it"),
            TryLockError::Error(error) => failed(&error),
        })?;
        let (saved, length) = match fs::read(path) {
            Ok(bytes) => parse(&bytes).map_err(|cause| failed(&cause))?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => Default::default(),
            Err(error) => return Err(failed(&error)),
        };
        let length = length as u64;
        Ok((Self { path: path.into(), _lock: lock, length, compact_length: length }, saved))
    }

    fn failed(&self, error: &io::Error) -> Error {
        Error::failed(format!(
            "cannot save to {}: {error}; nothing was changed",
            self.path.display()
        ))
    }

    /// Saves one more change.
    pub fn append(&mut self, change: &Change) -> Result<()> {
        if self.length == 0 {
            return self.replace(&Saved { changes: vec![change.clone()], ..Saved::default() });
        }
        let mut record = Vec::new();
        push_change(&mut record, change);
        let file = OpenOptions::new().write(true).open(&self.path).map_err(|e| self.failed(&e))?;
        let written = file
            .set_len(self.length)
            .and_then(|()| file.write_all_at(&record, self.length))
            .and_then(|()| file.sync_data());
        if let Err(error) = written {
            // If this fails too, the next append cuts the remains off.
            let _ = file.set_len(self.length);
            return Err(self.failed(&error));
        }
        self.length += record.len() as u64;
        Ok(())
    }

    /// Whether enough has been appended to make [`Self::replace`] worth its while.
    pub fn is_bloated(&self) -> bool {
        self.length > 2 * self.compact_length + (1 << 20)
    }

    /// Replaces the file. A crash leaves the old one or the new one.
    pub fn replace(&mut self, saved: &Saved) -> Result<()> {
        let mut bytes = format!("{MAGIC}{VERSION}\n").into_bytes();
        let mut routes = vec![b'R'];
        saved.routes.encode(&mut routes);
        push_record(&mut bytes, &routes);
        saved.changes.iter().for_each(|change| push_change(&mut bytes, change));

        let draft = with_suffix(&self.path, ".new");
        let written = create(&draft).and_then(|mut file| {
            file.write_all(&bytes)?;
            file.sync_all()?;
            fs::rename(&draft, &self.path)
        });
        if let Err(error) = written {
            let _ = fs::remove_file(&draft);
            return Err(self.failed(&error));
        }
        (self.length, self.compact_length) = (bytes.len() as u64, bytes.len() as u64);
        let folder = self.path.parent().filter(|folder| !folder.as_os_str().is_empty());
        if let Err(error) = File::open(folder.unwrap_or(Path::new("."))).and_then(|f| f.sync_all())
        {
            tracing::warn!("{} may not survive a power cut: {error}", self.path.display());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use orbway_routes::Target;
    use orbway_wire::Label;

    use super::*;

    fn change(label: u16) -> Change {
        Change::Delete(Key::Label(Label(label)))
    }

    /// A file with a route and two changes, and its length before the last change.
    fn example(path: &Path) -> usize {
        let (mut store, mut saved) = Store::open(path).unwrap();
        saved.routes.push("198.18.0.0/15".parse().unwrap(), Target::Blackhole).unwrap();
        store.replace(&saved).unwrap();
        store.append(&change(1)).unwrap();
        let length = store.length as usize;
        store.append(&change(2)).unwrap();
        length
    }

    #[test]
    fn a_crash_within_a_change_loses_only_that_change() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        let before_last = example(&path);
        let whole = fs::read(&path).unwrap();
        for length in before_last..whole.len() {
            fs::write(&path, &whole[..length]).unwrap();
            let (mut store, saved) = Store::open(&path).unwrap();
            assert_eq!((saved.routes.len(), saved.changes), (1, vec![change(1)]));
            store.append(&change(3)).unwrap();
            drop(store);
            assert_eq!(Store::open(&path).unwrap().1.changes, [change(1), change(3)]);
        }
    }

    #[test]
    fn any_flipped_bit_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        example(&path);
        let whole = fs::read(&path).unwrap();
        for bit in 0..whole.len() * 8 {
            let mut bytes = whole.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(parse(&bytes).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn two_daemons_cannot_share_a_file() {
        let folder = tempfile::tempdir().unwrap();
        let _first = Store::open(&folder.path().join("state")).unwrap();
        let second = Store::open(&folder.path().join("state"));
        assert!(second.is_err_and(|error| error.to_string().contains("another Orbway daemon")));
    }
}
