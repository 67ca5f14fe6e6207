//! A server that lives for one `firstlight install`, and keeps no records afterwards.

use std::{
    ffi::OsString,
    io::ErrorKind,
    net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket},
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::Context;
use clap::Parser;
use firstlight_manifest::Manifest;
use firstlight_server::App;
use firstlight_store::Lock;
use tempfile::TempDir;

use super::{Flags, RamdiskFlags, flags::listen_address, start};
use crate::{client::Connection, config::values::HttpUrl, netboot::SharedFlags};

const DHCP_PORT: u16 = 67;
const USUAL_HTTP_PORT: u16 = 8000;

#[derive(clap::Args)]
#[command(next_help_heading = "Without a server")]
pub struct TemporaryFlags {
    /// Where the machine fetches its files [default: 0.0.0.0:8000, or any port if that is taken]
    #[arg(long, value_name = "ADDR", value_parser = listen_address, requires = "netboot")]
    listen: Option<SocketAddr>,
    #[command(flatten)]
    ramdisk: RamdiskFlags,
    #[command(flatten)]
    shared: SharedFlags,
}

#[derive(Parser)]
struct Serve {
    #[command(flatten)]
    flags: Flags,
}

pub struct Temporary {
    pub app: Arc<App>,
    pub connection: Connection,
    pub listen: SocketAddr,
    _lock: Option<Lock>,
    _directory: TempDir,
}

impl TemporaryFlags {
    /// `leases` has it be the machine's DHCP server. It may serve files from `roots`, and it keeps
    /// the RAM system and images in `cache`, for the next time.
    pub async fn start(
        self,
        interface: &str,
        leases: bool,
        roots: &[PathBuf],
        cache: &Path,
        manifest: Manifest,
    ) -> anyhow::Result<Temporary> {
        let directory =
            TempDir::with_prefix("firstlight-").context("cannot make a temporary directory")?;
        let mode = if leases { "reserved" } else { "proxy" };
        let words =
            ["serve", "--admin-listen", "127.0.0.1:0", "--netboot", interface, "--dhcp", mode];
        let mut arguments = Vec::from(words.map(OsString::from));
        arguments.extend(["--data-dir".into(), directory.path().into()]);
        arguments.extend(roots.iter().flat_map(|root| ["--file-root".into(), root.into()]));
        let Serve { mut flags } = Serve::try_parse_from(arguments)?;
        flags.listen = self.listen.unwrap_or_else(free_http_address);
        flags.install.ramdisk = self.ramdisk;
        flags.netboot.shared = self.shared;
        if !leases && !flags.netboot.shared.dhcp_no_bind {
            flags.netboot.shared.dhcp_no_bind = has_dhcp_server();
        }

        let mut install = flags.install.policy(cache, flags.netboot.shared.file_cache_size)?;
        install.boots_first = true;
        let started = start(&flags, Some(manifest), install).await?;
        let listen = started.guests.address();
        let admins = started.admins.as_ref().map_or(listen, |admins| admins.address());
        let server = HttpUrl(format!("http://{admins}").parse()?);
        let connection = Connection::new(server, directory.path().into());
        let (app, lock) = started.listen(&flags).await;
        Ok(Temporary { app, connection, listen, _lock: lock, _directory: directory })
    }
}

/// A firewall is likely to have been opened for the usual port.
fn free_http_address() -> SocketAddr {
    let is_free = TcpListener::bind((Ipv4Addr::UNSPECIFIED, USUAL_HTTP_PORT)).is_ok();
    (Ipv4Addr::UNSPECIFIED, if is_free { USUAL_HTTP_PORT } else { 0 }).into()
}

/// Such as libvirt's dnsmasq.
fn has_dhcp_server() -> bool {
    let bound = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, DHCP_PORT));
    bound.is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
}
