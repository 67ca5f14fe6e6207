//! `firstlight streams`: the commands of sstream-query, sstream-mirror and `juju metadata`.

mod add;
pub mod flags;
mod generate;
mod mirror;
mod output;
mod query;
mod sign;
mod template;
mod validate;
mod verify;

use std::path::PathBuf;

use anyhow::Result;
use clap::{ArgAction, Args, Subcommand};

use crate::config::values::Switch;

/// The keys of `--config` that the validators and `generate-image` take, where Juju has a model.
pub const SETTINGS: [&str; 11] = [
    "region",
    "endpoint",
    "metadata-source",
    "image-metadata-url",
    "agent-metadata-url",
    "default-source",
    "no-default-source",
    "keyring",
    "system-keyring",
    "keyserver",
    "max-streams-size",
];

#[derive(Args)]
pub struct Streams {
    /// Log each file that is read
    #[arg(short, long, global = true, action = ArgAction::Count, display_order = 100)]
    verbose: u8,
    /// Write the log here in place of standard error
    #[arg(long, global = true, value_name = "FILE", display_order = 100)]
    log_file: Option<PathBuf>,
    // In place of the global flag, whose `-d` is Juju's directory here.
    #[arg(long, global = true, switch = false, hide = true)]
    debug: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// List the items of a stream
    Query(query::Query),
    /// Copy a stream, or a part of it, into a directory
    Mirror(mirror::Mirror),
    /// Name every missing file, wrong hash and bad signature in a tree
    Verify(verify::Verify),
    /// Publish a kernel, an initrd, a disk or an LXD image
    Add(add::Add),
    /// Write a signed .sjson beside each .json
    Sign(sign::Sign),
    /// List a cloud's image id for Juju
    #[command(alias = "generate-images")]
    GenerateImage(generate::GenerateImage),
    /// List the Juju agent binaries in a directory
    #[command(visible_alias = "generate-agent-binaries", alias = "generate-tools")]
    GenerateAgents(generate::GenerateAgents),
    /// Print the image ids that Juju would use
    ValidateImages(validate::ValidateImages),
    /// Print the agent binaries that Juju would find
    #[command(visible_alias = "validate-agent-binaries", alias = "validate-tools")]
    ValidateAgents(validate::ValidateAgents),
}

impl Streams {
    pub async fn run(self) -> Result<()> {
        output::start_log(self.verbose > 0 || self.debug, self.log_file.as_deref())?;
        match self.command {
            Command::Query(command) => command.run().await,
            Command::Mirror(command) => command.run().await,
            Command::Verify(command) => command.run().await,
            Command::Add(command) => command.run(),
            Command::Sign(command) => command.run(),
            Command::GenerateImage(command) => command.run(),
            Command::GenerateAgents(command) => command.run().await,
            Command::ValidateImages(command) => command.run().await,
            Command::ValidateAgents(command) => command.run().await,
        }
    }
}
