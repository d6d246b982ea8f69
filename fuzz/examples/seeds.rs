//! Writes each target's seeds into its own folder under the one that is named, and prints its name.

use std::{fs, io, path::PathBuf};

fn main() -> io::Result<()> {
    let corpus =
        PathBuf::from(std::env::args_os().nth(1).ok_or(io::Error::other("name a folder"))?);
    for target in orbway_fuzz::TARGETS {
        fs::create_dir_all(corpus.join(target.name))?;
        for (number, seed) in (target.seeds)().into_iter().enumerate() {
            fs::write(corpus.join(target.name).join(format!("seed-{number}")), seed)?;
        }
        println!("{}", target.name);
    }
    Ok(())
}
