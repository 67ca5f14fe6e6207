//! The URL at which guests reach this server. None has a final slash.

use http::{HeaderMap, header, uri::Authority};

use crate::config::Guests;

impl Guests {
    /// `host` is how the caller reached the plain guest listener.
    pub(crate) fn base_url(&self, host: &str) -> String {
        self.public_or(|| format!("http://{host}"))
    }

    /// For a guest that has made this request.
    pub(crate) fn base_url_for_guest(&self, headers: &HeaderMap, is_tls: bool) -> String {
        match host(headers) {
            Some(host) if is_tls => self.public_or(|| format!("https://{host}")),
            Some(host) => self.base_url(host.as_str()),
            None => self.base_url_for_admin(headers),
        }
    }

    /// Like that, but for this very replica, whatever `--public-url` says.
    pub(crate) fn direct_url_for_guest(&self, headers: &HeaderMap, is_tls: bool) -> String {
        match host(headers) {
            Some(host) if !is_tls => format!("http://{host}"),
            _ => self.base_url_for_admin(headers),
        }
    }

    /// For a caller that may have come to another listener, such as the admins'.
    pub(crate) fn base_url_for_admin(&self, headers: &HeaderMap) -> String {
        if !self.address.ip().is_unspecified() {
            return self.base_url(&self.address.to_string());
        }
        let host = host(headers);
        let host = host.as_ref().map_or("localhost", Authority::host);
        self.base_url(&format!("{host}:{}", self.address.port()))
    }

    fn public_or(&self, otherwise: impl FnOnce() -> String) -> String {
        let public = self.public_url.as_ref();
        public.map_or_else(otherwise, |url| url.as_str().trim_end_matches('/').to_owned())
    }
}

/// It ends up in scripts and templates, so the punctuation that a URL allows there is not taken.
fn host(headers: &HeaderMap) -> Option<Authority> {
    let bytes = headers.get(header::HOST)?.as_bytes();
    let is_plain =
        bytes.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(byte));
    if is_plain { bytes.try_into().ok() } else { None }
}
