//! Completions and man pages, made from the arguments' definitions.

use std::path::Path;

use clap::Command;
use clap_complete::Shell;
use orbway_kernel::Context;
use orbway_node::Result;

use crate::output;

pub fn completions(mut command: Command, shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "orbway", &mut script);
    output::write(|out| out.write_all(&script))
}

pub fn pages(command: Command, folder: &Path) -> Result<()> {
    Ok(clap_mangen::generate_to(command, folder)
        .to(format_args!("write to {}", folder.display()))?)
}
