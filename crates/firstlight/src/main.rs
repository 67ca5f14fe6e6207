//! The `firstlight` command: flags, configuration, wiring and terminal output.

mod logging;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Takes a machine from power-on to configured
#[derive(Parser)]
#[command(name = "firstlight", version)]
struct Cli {
    /// Log in detail
    #[arg(long, global = true)]
    debug: bool,
    /// Log plain lines in place of JSON, as on a terminal
    #[arg(long, global = true)]
    pretty: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print the version
    Version,
}

#[tokio::main]
async fn main() -> ExitCode {
    let cli = Cli::parse();
    logging::start(cli.debug, cli.pretty);
    match run(cli.command).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("firstlight: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Version => println!("firstlight {}", env!("CARGO_PKG_VERSION")),
    }
    Ok(())
}
