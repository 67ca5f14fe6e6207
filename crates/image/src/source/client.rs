//! The HTTP client's settings: timeouts, trusted certificates and the choice of a proxy.

use std::{env, net::IpAddr, time::Duration};

use ureq::{
    Agent, Proxy, ProxyProtocol,
    http::{Uri, uri::Scheme},
    tls::{Certificate, RootCerts, TlsConfig},
};

/// A client for `uri` and wherever it redirects. `silence` bounds each wait, and not their sum.
pub fn agent(uri: &Uri, silence: Duration) -> Agent {
    Agent::config_builder()
        .http_status_as_error(false)
        .https_only(uri.scheme() == Some(&Scheme::HTTPS))
        .proxy(proxy(uri))
        .user_agent(concat!("firstlight/", env!("CARGO_PKG_VERSION")))
        // Offsets and digests are those of the file, so nothing may compress it on the way.
        .accept_encoding("identity")
        .timeout_resolve(Some(silence))
        .timeout_connect(Some(silence))
        .timeout_per_read(Some(silence))
        .timeout_per_write(Some(silence))
        .tls_config(TlsConfig::builder().root_certs(roots()).build())
        .build()
        .new_agent()
}

/// The system's, or else the built-in Mozilla roots, since an initrd has none.
fn roots() -> RootCerts {
    let system = rustls_native_certs::load_native_certs().certs;
    if system.is_empty() {
        return RootCerts::WebPki;
    }
    let owned: Vec<_> = system.iter().map(|der| Certificate::from_der(der).to_owned()).collect();
    RootCerts::new_with_certs(&owned)
}

/// ureq would take the first proxy variable that is set, whichever scheme it is for.
fn proxy(uri: &Uri) -> Option<Proxy> {
    if is_loopback(uri.host()?) || Proxy::try_from_env()?.is_no_proxy(uri) {
        return None;
    }
    let names = [format!("{}_proxy", uri.scheme_str()?), "all_proxy".to_owned()];
    let url = names
        .iter()
        .find_map(|name| env::var(name).or_else(|_| env::var(name.to_uppercase())).ok());
    let proxy = Proxy::new(&url?).ok()?;
    // ureq panics if it is given a SOCKS proxy without the feature for it.
    matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https).then_some(proxy)
}

fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host == "localhost" || address.is_ok_and(|address| address.is_loopback())
}
