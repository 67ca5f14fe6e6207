//! The flags by which `firstlight serve` speaks HTTPS.

use std::{net::SocketAddr, path::PathBuf};

use anyhow::{Context, bail};
use clap::Args;
use firstlight_server::Tls;

use super::flags::listen_address;
use crate::config::values::{OrBlank, Switch, given};

const TLS_PORT: u16 = 8443;

#[derive(Args)]
#[command(next_help_heading = "HTTPS")]
pub struct TlsFlags {
    /// Also serve HTTPS, with this PEM certificate and its chain. A renewed one is picked up
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<OrBlank<PathBuf>>,
    /// The certificate's private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<OrBlank<PathBuf>>,
    /// The address for HTTPS [default: that of --listen, with port 8443]
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    tls_listen: Option<SocketAddr>,
    /// Speak HTTPS on --admin-listen, in place of HTTP
    #[arg(long, switch = false)]
    pub admin_tls: bool,
}

impl TlsFlags {
    pub fn config(&self, listen: SocketAddr) -> anyhow::Result<Option<(SocketAddr, Tls)>> {
        match (given(&self.tls_cert), given(&self.tls_key), self.tls_listen) {
            (Some(certificate), Some(key), address) => {
                let tls =
                    Tls::load(&certificate, &key).context("cannot use --tls-cert and --tls-key")?;
                Ok(Some((address.unwrap_or(SocketAddr::new(listen.ip(), TLS_PORT)), tls)))
            }
            (None, None, None) if !self.admin_tls => Ok(None),
            _ => bail!("HTTPS needs both --tls-cert and --tls-key"),
        }
    }
}
