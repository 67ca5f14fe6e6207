//! What every HTTP client shares: timeouts, trusted certificates and the choice of a proxy.

use std::{env, fs, path::Path, time::Duration};

use anyhow::{Context, ensure};
use ureq::{
    Agent, Proxy,
    config::Config,
    tls::{PemItem, RootCerts, TlsConfig, parse_pem},
};

use super::BaseUrl;

#[derive(Clone)]
pub struct Settings {
    pub probe_timeout: Duration,
    roots: RootCerts,
}

impl Settings {
    /// Without `ca_file` the built-in Mozilla roots count, since an initrd has no others.
    pub fn new(probe_timeout: Duration, ca_file: Option<&Path>) -> anyhow::Result<Self> {
        let read = |path: &Path| {
            read_roots(path).with_context(|| format!("cannot use --ca-file {}", path.display()))
        };
        let roots = ca_file.map(read).transpose()?.unwrap_or(RootCerts::WebPki);
        Ok(Self { probe_timeout, roots })
    }

    pub(super) fn config(&self, base: &BaseUrl) -> Config {
        Agent::config_builder()
            .http_status_as_error(false)
            // A redirect would carry a session token to wherever it points.
            .max_redirects(0)
            .proxy(proxy_for(base))
            .user_agent(concat!("firstlight-agent/", env!("CARGO_PKG_VERSION")))
            .tls_config(TlsConfig::builder().root_certs(self.roots.clone()).build())
            .build()
    }
}

fn read_roots(path: &Path) -> anyhow::Result<RootCerts> {
    let bytes = fs::read(path)?;
    let mut certificates = Vec::new();
    for item in parse_pem(firstlight_model::text::decode(&bytes)?.as_bytes()) {
        if let PemItem::Certificate(certificate) = item? {
            certificates.push(certificate);
        }
    }
    ensure!(!certificates.is_empty(), "it holds no PEM certificate");
    Ok(RootCerts::new_with_certs(&certificates))
}

/// ureq would take the first proxy variable that is set, whichever scheme it is for.
fn proxy_for(base: &BaseUrl) -> Option<Proxy> {
    if base.is_link_local() || Proxy::try_from_env()?.is_no_proxy(base.uri()) {
        return None;
    }
    [format!("{}_proxy", base.uri().scheme_str()?), "all_proxy".to_owned()]
        .into_iter()
        .find_map(|name| env::var(&name).or_else(|_| env::var(name.to_uppercase())).ok())
        .and_then(|url| Proxy::new(&url).ok())
}
