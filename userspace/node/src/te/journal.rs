//! The signalled paths that XDP has, kept so that the next daemon can go on with them.
//!
//! The file is beside the control socket, and like the programs does not outlive the machine. It is
//! the line `orbway paths 1`, then a line of JSON for each path that came up or went.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use orbway_ldp::{Lsp, LspId, Lsr};
use tracing::warn;

const MARK: &str = "orbway paths 1\n";

pub struct Journal {
    path: PathBuf,
    /// `None` while it cannot be written.
    file: Option<File>,
    /// How much more may be added before it is written anew.
    room: usize,
}

pub fn path(socket: &Path) -> PathBuf {
    socket.with_extension("paths")
}

fn line(id: LspId, lsp: Option<&Lsp>) -> String {
    format!("{}\n", serde_json::json!((id, lsp)))
}

impl Journal {
    pub fn new(socket: &Path) -> Self {
        Self { path: path(socket), file: None, room: 0 }
    }

    /// The paths as of the last whole line.
    pub fn read(&self) -> BTreeMap<LspId, Lsp> {
        let text = fs::read_to_string(&self.path).unwrap_or_default();
        let lines = text.strip_prefix(MARK).unwrap_or_default().lines();
        let last: BTreeMap<LspId, Option<Lsp>> =
            lines.map_while(|line| serde_json::from_str(line).ok()).collect();
        last.into_iter().filter_map(|(id, lsp)| Some((id, lsp?))).collect()
    }

    /// Saves what has changed.
    pub fn follow(&mut self, lsr: &mut Lsr) {
        let text: String =
            lsr.take_changes().iter().map(|(id, lsp)| line(*id, lsp.as_ref())).collect();
        self.room = self.room.saturating_sub(text.len());
        let mut append = || {
            self.room > 0
                && self.file.as_mut().is_some_and(|file| file.write_all(text.as_bytes()).is_ok())
        };
        if !text.is_empty() && !append() {
            self.replace(lsr);
        }
    }

    fn replace(&mut self, lsr: &Lsr) {
        let lines =
            lsr.lsps().iter().filter(|(_, lsp)| lsp.is_up()).map(|(&id, lsp)| line(id, Some(lsp)));
        let text: String = [MARK.into()].into_iter().chain(lines).collect();
        let draft = self.path.with_extension("paths-new");
        let write = || -> io::Result<File> {
            let mut file = File::create(&draft)?;
            file.write_all(text.as_bytes())
                .and_then(|()| fs::rename(&draft, &self.path))
                .map(|()| file)
        };
        let written = write().inspect_err(|error| {
            warn!(
                "cannot write {}: {error}; a restart would interrupt label paths",
                self.path.display()
            );
            let _ = [&draft, &self.path].map(fs::remove_file);
        });
        (self.file, self.room) = (written.ok(), text.len() + (1 << 20));
    }
}
