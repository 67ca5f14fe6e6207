//! The flags of network boot. Those that Pixiecore has keep its names and defaults.

use std::{net::Ipv4Addr, num::NonZeroUsize, path::PathBuf, time::Duration};

use clap::Args;
use firstlight_model::ByteSize;
use firstlight_netboot::{LoaderError, LoaderPaths, Loaders};

use crate::config::values::{Switch, positive_duration};

/// The flags of `firstlight netboot` that `firstlight serve` has in its own form.
#[derive(Args)]
pub struct StandaloneFlags {
    /// Answer only on the interface that has this address, and send machines to it
    #[arg(short, long, global = true, value_name = "IPV4", default_value = "0.0.0.0")]
    pub listen_addr: Ipv4Addr,
    /// The HTTP port
    #[arg(short, long, global = true, default_value_t = 80)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    pub port: u16,
    /// Start each plain log line with the time
    #[arg(short = 't', long, global = true, switch = false)]
    pub log_timestamps: bool,
    /// Where downloads are kept [default: ~/.cache/firstlight/netboot]
    #[arg(long, global = true, value_name = "DIR")]
    pub file_cache_dir: Option<PathBuf>,
    /// HTTP connections served at once; more wait their turn
    #[arg(long, global = true, value_name = "N", default_value = "4096")]
    pub max_connections: NonZeroUsize,
    #[arg(long, global = true, hide = true)]
    status_port: Option<u16>,
    #[arg(long, global = true, hide = true)]
    ui_assets_dir: Option<PathBuf>,
}

impl StandaloneFlags {
    /// These are accepted only so that a unit file written for Pixiecore still starts.
    pub fn warn_of_inert_flags(&self) {
        if self.status_port.is_some() || self.ui_assets_dir.is_some() {
            tracing::warn!("--status-port and --ui-assets-dir have no effect, as in Pixiecore");
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Network boot")]
pub struct SharedFlags {
    /// Leave port 67 to a DHCP server on this host, and listen through a raw socket
    #[arg(long, global = true, switch = false)]
    pub dhcp_no_bind: bool,
    /// iPXE for BIOS machines [default: the ipxe package's undionly.kpxe]
    #[arg(long, global = true, value_name = "FILE")]
    ipxe_bios: Option<PathBuf>,
    /// iPXE for machines whose own iPXE cannot run a script [default: ipxe.pxe]
    #[arg(long, global = true, value_name = "FILE")]
    ipxe_ipxe: Option<PathBuf>,
    /// iPXE for 32-bit UEFI [default: ipxe-i386.efi]
    #[arg(long, global = true, value_name = "FILE")]
    ipxe_efi32: Option<PathBuf>,
    /// iPXE for x64 UEFI [default: snponly.efi]
    #[arg(long, global = true, value_name = "FILE")]
    ipxe_efi64: Option<PathBuf>,
    /// iPXE for arm64 UEFI [default: ipxe-arm64.efi]
    #[arg(long, global = true, value_name = "FILE")]
    ipxe_arm64: Option<PathBuf>,
    /// The most disk space that downloads may take
    #[arg(long, global = true, value_name = "SIZE", default_value = "10GiB")]
    pub file_cache_size: ByteSize,
    /// How long the file URLs in a boot script work
    #[arg(long, global = true, value_name = "DURATION", default_value = "6h")]
    #[arg(value_parser = positive_duration)]
    pub url_lifetime: Duration,
    /// TFTP transfers run at once
    #[arg(long, global = true, value_name = "N", default_value = "512")]
    pub max_tftp_transfers: NonZeroUsize,
}

impl SharedFlags {
    pub fn loaders(&self) -> Result<Loaders, LoaderError> {
        Loaders::find(&LoaderPaths {
            bios: self.ipxe_bios.clone(),
            ipxe: self.ipxe_ipxe.clone(),
            efi32: self.ipxe_efi32.clone(),
            efi64: self.ipxe_efi64.clone(),
            arm64: self.ipxe_arm64.clone(),
        })
    }
}
