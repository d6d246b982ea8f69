//! Refuses to embed XDP objects that were compiled from other sources than these.

use std::{collections::BTreeSet, fs, io, path::Path};

use sha2::{Digest, Sha256};

const ROOT: &str = "../..";

/// Adds a line as `sha256sum` prints it for each source file under `folder`.
fn hash_sources(folder: &Path, lines: &mut BTreeSet<String>) -> io::Result<()> {
    for entry in fs::read_dir(Path::new(ROOT).join(folder))? {
        let entry = entry?;
        let path = folder.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            hash_sources(&path, lines)?;
        } else if path.ends_with("Cargo.toml") || path.extension().is_some_and(|end| end == "rs") {
            let hash = Sha256::digest(fs::read(entry.path())?);
            lines.insert(format!("{hash:x}  {}", path.display()));
        }
    }
    Ok(())
}

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed={ROOT}/xdp");
    let mut sources = BTreeSet::new();
    hash_sources(Path::new("xdp"), &mut sources)?;
    let stamp = fs::read_to_string(Path::new(ROOT).join("xdp/objects/sources.sha256"))?;
    let stamp = stamp.lines().map(String::from).collect();
    if let Some((_, file)) =
        sources.symmetric_difference(&stamp).find_map(|line| line.split_once("  "))
    {
        println!(
            "cargo::error={file} has changed since the XDP programs were compiled: run scripts/build-xdp"
        );
    }
    Ok(())
}
