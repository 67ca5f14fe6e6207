//! Manual pages and shell completions, made from the same definitions as `--help`.

use std::{fs, path::PathBuf};

use anyhow::Context;
use clap::{Args, Command};
use clap_complete::Shell;

use crate::terminal;

#[derive(Args)]
pub struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn run(&self, mut cli: Command) -> anyhow::Result<()> {
        // The generator panics if it cannot write, as when its reader has had enough.
        let mut script = Vec::new();
        let name = cli.get_name().to_owned();
        clap_complete::generate(self.shell, &mut cli, name, &mut script);
        terminal::print(&String::from_utf8_lossy(&script))
    }
}

#[derive(Args)]
pub struct Man {
    /// Where to put them, such as ~/.local/share/man/man1
    directory: PathBuf,
}

impl Man {
    pub fn run(&self, cli: Command) -> anyhow::Result<()> {
        fs::create_dir_all(&self.directory)
            .and_then(|()| clap_mangen::generate_to(cli, &self.directory))
            .with_context(|| format!("cannot write to {}", self.directory.display()))
    }
}
