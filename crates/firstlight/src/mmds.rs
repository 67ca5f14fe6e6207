//! `firstlight mmds`: Firecracker's metadata service, for any VM on a tap.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, anyhow, bail};
use firstlight_mmds::{ApiSocket, Fault, Fleet, VmId, parse_json};
use firstlight_model::ByteSize;
use serde::de::DeserializeOwned;

use crate::signals::Hangups;

/// Firecracker's default for both limits.
const DEFAULT_LIMIT: usize = 51_200;

#[derive(clap::Args)]
pub struct Args {
    /// Unix socket for the host API, made with mode 0600
    #[arg(long, value_name = "PATH")]
    api_sock: PathBuf,
    /// JSON file that acts as a first PUT /mmds
    #[arg(long, value_name = "FILE")]
    metadata: Option<PathBuf>,
    /// Firecracker configuration file, of which network-interfaces and mmds-config are applied
    #[arg(long, value_name = "FILE")]
    config_file: Option<PathBuf>,
    /// Keep each VM's configuration here across restarts; its data is never written
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Largest document of one VM, as compact JSON [default: --http-api-max-payload-size, or 51200]
    #[arg(long, value_name = "SIZE")]
    mmds_size_limit: Option<ByteSize>,
    /// Largest body of a host API call [default: 51200, or twice a larger --mmds-size-limit]
    #[arg(long, value_name = "SIZE")]
    http_api_max_payload_size: Option<ByteSize>,
}

impl Args {
    fn size_limit(&self) -> usize {
        self.mmds_size_limit.or(self.http_api_max_payload_size).map_or(DEFAULT_LIMIT, |size| size.0)
    }

    fn payload_limit(&self) -> usize {
        match (self.http_api_max_payload_size, self.size_limit()) {
            (Some(size), _) => size.0,
            (None, ..=DEFAULT_LIMIT) => DEFAULT_LIMIT,
            // With room for indentation.
            (None, raised) => raised.saturating_mul(2),
        }
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut signals = Hangups::catch()?.and_stop_signals()?;
    crate::open_files::raise_limit();
    // First, so that a second process stops before it touches any interface.
    let socket = ApiSocket::bind(&args.api_sock)?;
    let fleet = Arc::new(Fleet::start(args.size_limit(), args.state_dir.as_deref()).await?);
    let mut outcome = apply_files(&args, &fleet).await;
    if outcome.is_ok() {
        tracing::info!(api_sock = %args.api_sock.display(), "ready");
        tokio::select! {
            never = socket.serve(fleet.clone(), args.payload_limit()) => match never {},
            () = signals.stop() => {}
            () = fleet.failure() => outcome = Err(anyhow!("the task that follows taps has failed")),
        }
    }
    fleet.stop().await;
    outcome
}

async fn apply_files(args: &Args, fleet: &Fleet) -> anyhow::Result<()> {
    let vm = VmId::default();
    if let Some(path) = &args.metadata {
        match fleet.put_data(&vm, &read_json(path)?).await {
            Err(Fault::TooLarge) => bail!(
                "{} is over the limit of {} bytes of compact JSON; raise --mmds-size-limit",
                path.display(),
                args.size_limit()
            ),
            outcome => outcome?,
        }
    }
    if let Some(path) = &args.config_file {
        let outcome = fleet.put_config(&vm, read_json(path)?).await;
        outcome.with_context(|| format!("cannot apply {}", path.display()))?;
    }
    Ok(())
}

fn read_json<T: DeserializeOwned>(path: &Path) -> anyhow::Result<T> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    parse_json(&bytes).with_context(|| format!("bad JSON in {}", path.display()))
}
