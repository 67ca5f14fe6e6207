//! The `firstlight` command: flags, configuration, wiring and terminal output.

// All output goes through `terminal`.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod backup;
mod client;
mod config;
mod data_dir;
mod image;
mod import;
mod install;
mod inventory;
mod logging;
mod manual;
mod metadata;
mod migrate;
mod mmds;
mod netboot;
mod open_files;
mod ramdisk;
mod serve;
mod signals;
mod streams;
mod table;
mod terminal;

use std::{env, path::PathBuf, time::Duration};

use clap::{CommandFactory, Parser, Subcommand};
use config::{Leftovers, values::Switch};
use tokio::runtime::Builder;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Takes a machine from power-on to configured
#[derive(Parser)]
#[command(name = "firstlight", version, args_override_self = true)]
struct Cli {
    /// Settings in TOML, or in Hollow's YAML [default: ~/.metadataservice.yml, or else
    /// /etc/firstlight/firstlight.toml if the data directory is /var/lib/firstlight]
    #[arg(long, global = true, value_name = "FILE", env = "FIRSTLIGHT_CONFIG", help_heading = GLOBAL)]
    config: Option<PathBuf>,
    /// Log in detail
    #[arg(short, long, global = true, switch = false, help_heading = GLOBAL)]
    debug: bool,
    /// Log plain lines in place of JSON, as on a terminal
    #[arg(long, global = true, switch = false, help_heading = GLOBAL)]
    pretty: bool,
    #[command(subcommand)]
    command: Command,
}

const GLOBAL: &str = "Global options";

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(Box<serve::Flags>),
    /// Check ports, privileges, loaders, the database and every profile, with the flags of `serve`
    Doctor(Box<serve::Flags>),
    /// Write all of a manifest to the server, or none of it
    Apply(inventory::Apply),
    /// Show what `apply` would change, field by field. Exits 0 if nothing, 1 if something, and 2 on
    /// an error
    Diff(inventory::Diff),
    /// Show records
    Get(inventory::Get),
    /// Delete records
    Delete(inventory::Delete),
    /// Print every record, as a manifest that `apply` reads
    Export(inventory::Export),
    /// Set an instance to boot a profile from the network, or leave it to its disk
    Boot(inventory::Boot),
    /// Put an operating system on machines' disks, with a server or without one
    Install(Box<install::Install>),
    /// Print what a machine's installer has logged
    Logs(inventory::Logs),
    /// Print the SSH host keys that machines have reported, as a known_hosts file
    KnownHosts(inventory::KnownHosts),
    /// Print the steps of machines' boots
    Events(inventory::Events),
    /// Say what a machine would get and why, and where its last boot stopped
    Explain(inventory::Explain),
    /// List machines that have called, and have no record
    Unknown(inventory::Unknown),
    /// Make a record for an unknown machine
    Adopt(inventory::Adopt),
    /// Print a URL by which one instance can be read from any address, for a while
    Ticket(inventory::Ticket),
    /// Make data disks
    #[command(subcommand)]
    Metadata(metadata::Command),
    /// Write disk images to disks
    #[command(subcommand)]
    Image(image::Command),
    /// Build the system that machines run from memory while they install
    #[command(subcommand)]
    Ramdisk(ramdisk::Command),
    /// Copy Hollow's database into the server
    Import(import::Import),
    /// Copy a SQLite store, while its server runs
    Backup(backup::Backup),
    /// Bring the database up to date, as `serve` does by itself
    Migrate(migrate::Migrate),
    /// Give each VM on a tap a private metadata service, as Firecracker's MMDS does
    Mmds(mmds::Args),
    /// Boot machines over the network with no inventory, in place of Pixiecore
    Netboot(Box<netboot::NetbootArgs>),
    /// Query, mirror, publish and sign simplestreams image catalogs
    Streams(Box<streams::Streams>),
    /// Print a script that teaches a shell these commands
    Completions(manual::Completions),
    /// Write the manual pages
    Man(manual::Man),
    /// Print the version
    Version,
}

/// How many tasks a busy worker runs before it looks for more. With tokio's 61, newly ready
/// connections keep overtaking those that overflowed its queue of 256, which then wait for long.
const TASKS_BETWEEN_POLLS: u32 = 4096;

/// A call to a disk that hangs must not keep the process from ending.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(5);

fn main() -> ! {
    if firstlight_installer::is_init() {
        firstlight_installer::init();
    }
    match run_to_its_end() {
        Ok(()) => exit(libc::EXIT_SUCCESS),
        Err(error) => {
            terminal::note(format!("firstlight: {error:#}"));
            exit(failure_status())
        }
    }
}

/// As with diff(1), a status of 1 from `diff` means only that something differs.
fn failure_status() -> i32 {
    let arguments = Cli::command().ignore_errors(true).try_get_matches();
    let is_diff = arguments.is_ok_and(|arguments| arguments.subcommand_name() == Some("diff"));
    if is_diff { 2 } else { libc::EXIT_FAILURE }
}

fn run_to_its_end() -> anyhow::Result<()> {
    let runtime =
        Builder::new_multi_thread().enable_all().event_interval(TASKS_BETWEEN_POLLS).build()?;
    let outcome = runtime.block_on(run());
    runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
    outcome
}

/// Runs no C destructors. AWS-LC's frees its random generator, and a thread of the store that then
/// starts a TLS handshake aborts the process.
#[allow(unsafe_code)]
fn exit(status: i32) -> ! {
    // SAFETY: the call takes no pointer, and does not return.
    unsafe { libc::_exit(status) }
}

async fn run() -> anyhow::Result<()> {
    let (cli, leftovers): (Cli, Leftovers) =
        config::parse(metadata::with_long_data_flags(env::args_os()))?;
    let timestamps = match &cli.command {
        Command::Netboot(args) => args.standalone.log_timestamps,
        _ => true,
    };
    // These speak to a person, and `streams` takes sstream-query's flags for its log.
    let is_silent = match cli.command {
        Command::Streams(_) => true,
        Command::Install(_) => !cli.debug,
        _ => false,
    };
    if !is_silent {
        logging::start(cli.debug, cli.pretty, timestamps);
    }
    match cli.command {
        Command::Serve(flags) => serve::run(*flags, leftovers).await,
        Command::Doctor(flags) => serve::doctor::run(*flags, leftovers).await,
        Command::Apply(command) => command.run().await,
        Command::Diff(command) => exit(command.run().await?),
        Command::Get(command) => command.run().await,
        Command::Delete(command) => command.run().await,
        Command::Export(command) => command.run().await,
        Command::Boot(command) => command.run().await,
        Command::Install(command) => command.run().await,
        Command::Logs(command) => command.run().await,
        Command::KnownHosts(command) => command.run().await,
        Command::Metadata(command) => command.run().await,
        Command::Events(command) => command.run().await,
        Command::Explain(command) => command.run().await,
        Command::Unknown(command) => command.run().await,
        Command::Adopt(command) => command.run().await,
        Command::Ticket(command) => command.run().await,
        Command::Image(command) => command.run(),
        Command::Ramdisk(command) => command.run(),
        Command::Import(command) => command.run().await,
        Command::Backup(command) => command.run(),
        Command::Migrate(command) => command.run(&leftovers).await,
        Command::Mmds(args) => mmds::run(args).await,
        Command::Netboot(args) => netboot::run(*args).await,
        Command::Streams(command) => command.run().await,
        Command::Completions(command) => command.run(Cli::command()),
        Command::Man(command) => command.run(Cli::command()),
        Command::Version => terminal::print_line(concat!("firstlight ", env!("CARGO_PKG_VERSION"))),
    }
}
