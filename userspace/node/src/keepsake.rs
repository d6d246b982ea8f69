//! What a protocol has learned, kept beside the control socket so that the next daemon forwards by
//! it from its first moment. Like the programs, it does not outlive the machine.

use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use serde::{Serialize, de::DeserializeOwned};
use tracing::warn;

/// The least time between two writes.
const PACE: Duration = Duration::from_millis(100);

/// A file of the line `orbway KIND 1`, and then JSON.
pub struct Keepsake {
    path: PathBuf,
    mark: String,
    /// The edition that the file has, and when the next may be written.
    written: Option<(u64, Instant)>,
}

impl Keepsake {
    pub const KINDS: [&str; 2] = ["ospf", "trees"];

    pub fn new(socket: &Path, kind: &str) -> Self {
        Self {
            path: socket.with_extension(kind),
            mark: format!("orbway {kind} 1\n"),
            written: None,
        }
    }

    pub fn read<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_str(fs::read_to_string(&self.path).ok()?.strip_prefix(&self.mark)?).ok()
    }

    /// Saves `contents` if their `edition` is new. Returns when to call again, if that has to wait.
    pub fn follow<T: Serialize>(
        &mut self,
        edition: u64,
        now: Instant,
        contents: impl FnOnce() -> T,
    ) -> Option<Instant> {
        match self.written {
            Some((written, _)) if written == edition => return None,
            Some((_, next)) if now < next => return Some(next),
            _ => self.written = Some((edition, now + PACE)),
        }
        let (text, draft) = (
            format!("{}{}", self.mark, serde_json::json!(contents())),
            self.path.with_extension("draft"),
        );
        if let Err(error) = fs::write(&draft, text).and_then(|()| fs::rename(&draft, &self.path)) {
            warn!("cannot write {}: {error}; a restart would lose packets", self.path.display());
            let _ = [&draft, &self.path].map(fs::remove_file);
        }
        None
    }
}
