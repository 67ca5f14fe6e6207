//! `firstlight netboot`: boots machines with no inventory, as Pixiecore does.

mod flags;

use std::{
    env,
    net::SocketAddrV4,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use clap::{Args, Subcommand};
use firstlight_model::ByteSize;
use firstlight_netboot::{
    ApiBooter, Booter, Cache, DhcpMode, ListenOptions, Listeners, LocalFiles, Log, Netboot, Scope,
    Sealer, StaticBooter, bind_http, serve_http,
};
use tempfile::TempDir;
use url::Url;

pub use self::flags::SharedFlags;
use self::flags::StandaloneFlags;
use crate::{config::values::duration, open_files, signals::Hangups};

#[derive(Args)]
pub struct NetbootArgs {
    #[command(subcommand)]
    mode: Mode,
    #[command(flatten)]
    pub standalone: StandaloneFlags,
    #[command(flatten)]
    shared: SharedFlags,
}

#[derive(Subcommand)]
enum Mode {
    /// Boot every machine that asks into the same kernel
    Boot {
        /// A path, or an HTTP or HTTPS URL
        kernel: String,
        /// Paths or URLs
        initrd: Vec<String>,
        /// The kernel's command line. {{ ID "path-or-url" }} becomes a URL for that file
        #[arg(long, default_value = "", hide_default_value = true, allow_hyphen_values = true)]
        cmdline: String,
        /// A message to show on machines as they boot
        #[arg(long, default_value = "", hide_default_value = true, allow_hyphen_values = true)]
        bootmsg: String,
    },
    /// Ask a Pixiecore API server what each machine boots
    Api {
        /// The server's URL, without /v1/boot
        url: String,
        /// How long to wait for its answer; 0 waits for as long as two minutes of silence
        #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = duration)]
        api_request_timeout: Duration,
        /// A directory under which its file:// URLs may point. May be repeated
        #[arg(long, value_name = "DIR")]
        file_root: Vec<PathBuf>,
    },
}

pub async fn run(NetbootArgs { mode, standalone, shared }: NetbootArgs) -> anyhow::Result<()> {
    let (booter, local_files) = booter(mode)?;
    let loaders = shared.loaders()?;
    let address = SocketAddrV4::new(standalone.listen_addr, standalone.port);
    let listeners = Listeners::bind(ListenOptions {
        scope: match standalone.listen_addr {
            address if address.is_unspecified() => Scope::Everywhere,
            address => Scope::Address(address),
        },
        dhcp: DhcpMode::Proxy,
        dhcp_no_bind: shared.dhcp_no_bind,
        http_port: standalone.port,
        max_tftp_transfers: shared.max_tftp_transfers.get(),
    })?;
    let http = bind_http(address)?;
    let (cache, _scratch) =
        open_cache(standalone.file_cache_dir.as_deref(), shared.file_cache_size)?;
    let key = firstlight_dialects::token::Sealer::random_key()?;
    let sealer = Sealer::new(&key, shared.url_lifetime);
    let observer = Arc::new(Log::default());
    loaders.missing().for_each(|gap| tracing::warn!("{gap}"));
    standalone.warn_of_inert_flags();
    let netboot = Arc::new(Netboot { booter, observer, loaders, sealer, local_files, cache });
    let mut signals = Hangups::catch()?.and_stop_signals()?;
    tracing::info!("ready for machines, with HTTP on {address}");
    // Tasks, because this future runs on a thread of its own, away from the sockets' events.
    let udp = tokio::spawn(listeners.run(Arc::clone(&netboot)));
    // A connection may hold a file open as well.
    let connections = standalone.max_connections.get().min(open_files::for_connections() / 2);
    let http = tokio::spawn(serve_http(netboot, http, connections));
    tokio::select! {
        ended = udp => Err(failure("the DHCP and TFTP servers", ended)),
        ended = http => Err(failure("the HTTP server", ended)),
        () = signals.stop() => Ok(()),
    }
}

/// A server runs until the process ends, so even a quiet return is a failure.
fn failure(what: &str, ended: Result<(), tokio::task::JoinError>) -> anyhow::Error {
    let cause = ended.map_or_else(anyhow::Error::from, |()| anyhow!("its task ended"));
    cause.context(format!("{what} failed"))
}

fn booter(mode: Mode) -> anyhow::Result<(Arc<dyn Booter>, LocalFiles)> {
    match mode {
        Mode::Boot { kernel, initrd, cmdline, bootmsg } => {
            let booter = StaticBooter::new(&kernel, &initrd, &cmdline, &bootmsg)?;
            booter.check_cmdline_length().context("cannot use --cmdline")?;
            let files = LocalFiles::new(&[], &booter.paths())?;
            Ok((Arc::new(booter), files))
        }
        Mode::Api { url, api_request_timeout, file_root } => {
            // The URL may hold a password, so no message repeats it.
            let remedy = "the API server's URL must look like http://host:port/prefix";
            let url = Url::parse(&url).context(remedy)?;
            ensure!(matches!(url.scheme(), "http" | "https"), remedy);
            let files = LocalFiles::new(&file_root, &[]).context("cannot use --file-root")?;
            let timeout = Some(api_request_timeout).filter(|timeout| !timeout.is_zero());
            let booter = ApiBooter::new(url, timeout.unwrap_or(Duration::MAX), files.clone());
            Ok((Arc::new(booter), files))
        }
    }
}

/// Without `--file-cache-dir`, a cache that cannot be kept must not stop machines from booting.
fn open_cache(named: Option<&Path>, size: ByteSize) -> anyhow::Result<(Cache, Option<TempDir>)> {
    if let Some(directory) = named {
        return Ok((
            Cache::open(directory, size).context("choose another --file-cache-dir")?,
            None,
        ));
    }
    let variable = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let base = variable("XDG_CACHE_HOME").or_else(|| Some(variable("HOME")?.join(".cache")));
    let usual = base.unwrap_or("/var/cache".into()).join("firstlight/netboot");
    match Cache::open(&usual, size) {
        Ok(cache) => Ok((cache, None)),
        Err(error) => {
            let error = anyhow!(error);
            let scratch = TempDir::with_prefix("firstlight-netboot-")
                .with_context(|| format!("{error:#}; name another place with --file-cache-dir"))?;
            tracing::warn!(
                "{error:#}; downloads last until exit, unless you give --file-cache-dir"
            );
            Ok((Cache::open(scratch.path(), size)?, Some(scratch)))
        }
    }
}
