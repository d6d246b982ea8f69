//! The checkpoint of the signalled paths: a line of JSON for each path that came up or went.
//!
//! A line is written before any neighbour hears of its path. That is an append to the page cache,
//! which is quick enough for the protocols' thread.

use std::collections::BTreeMap;

use orbway_ldp::{Lsp, LspId, Lsr};

use crate::store::checkpoint::CheckpointFile;

fn encode<'a>(changes: impl Iterator<Item = (LspId, Option<&'a Lsp>)>) -> Vec<u8> {
    let lines = changes.map(|change| format!("{}\n", serde_json::json!(change)));
    lines.collect::<String>().into_bytes()
}

/// The paths as of the last whole line.
pub fn decode(body: &[u8]) -> BTreeMap<LspId, Lsp> {
    let lines = body.split(|&byte| byte == b'\n');
    let last: BTreeMap<LspId, Option<Lsp>> =
        lines.map_while(|line| serde_json::from_slice(line).ok()).collect();
    last.into_iter().filter_map(|(id, lsp)| Some((id, lsp?))).collect()
}

/// Saves what has changed.
pub fn follow(file: &mut CheckpointFile, lsr: &mut Lsr) {
    let changes = lsr.take_changes();
    if changes.is_empty() {
        return;
    }
    let up = lsr.lsps().iter().filter(|(_, lsp)| lsp.is_up()).map(|(&id, lsp)| (id, Some(lsp)));
    file.append(&encode(changes.iter().map(|(id, lsp)| (*id, lsp.as_ref()))), || encode(up));
}
