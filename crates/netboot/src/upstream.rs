//! The HTTP client for API servers and mirrors.

use std::{error::Error, iter, sync::OnceLock, time::Duration};

use http::{Method, header};
use reqwest::{Client, ClientBuilder, RequestBuilder};
use url::{Host, Url};

use crate::{FileError, Source};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A download may take any time, but not stand still for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

/// Clients are made on first use, since reading the system's certificates slows a start.
#[derive(Default)]
pub struct Upstream {
    /// Follows `https_proxy` and its kin.
    remote: OnceLock<Client>,
    /// Never uses a proxy, as in Go.
    loopback: OnceLock<Client>,
}

impl Upstream {
    /// Whether the file could be fetched now. A signed URL is good for one method, so this is a
    /// `GET` of the first byte and not a `HEAD`.
    pub async fn check(&self, url: &Url) -> Result<(), FileError> {
        let request = self.request(Method::GET, url).header(header::RANGE, "bytes=0-0");
        let why = match request.timeout(2 * CONNECT_TIMEOUT).send().await {
            Ok(response) if matches!(response.status().as_u16(), 200 | 206) => return Ok(()),
            Ok(response) => format!("answered {}", response.status()),
            Err(error) => explain(error),
        };
        Err(FileError::Upstream(Source::Url(url.clone()), why))
    }

    pub(crate) fn request(&self, method: Method, url: &Url) -> RequestBuilder {
        let is_loopback = match url.host() {
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            None => false,
        };
        let client = if is_loopback {
            self.loopback.get_or_init(|| build(|| Client::builder().no_proxy()))
        } else {
            self.remote.get_or_init(|| build(Client::builder))
        };
        // Without this header a server may compress, and a machine would get the compressed bytes.
        client.request(method, url.clone()).header(header::ACCEPT_ENCODING, "identity")
    }
}

fn build(start: impl Fn() -> ClientBuilder) -> Client {
    let builder = || {
        start()
            .user_agent(concat!("firstlight/", env!("CARGO_PKG_VERSION")))
            // The Referer of a redirect would carry a signed URL's query to another host.
            .referer(false)
            .connect_timeout(CONNECT_TIMEOUT)
            .read_timeout(STALL_TIMEOUT)
    };
    builder().build().unwrap_or_else(|error| {
        tracing::warn!("HTTPS will fail ({}); install ca-certificates", explain(error));
        builder().tls_certs_only([]).build().expect("a client that reads no files can be built")
    })
}

/// The root cause, without the URL, which may hold credentials.
pub fn explain(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = iter::successors(Some(&error as &dyn Error), |error| (*error).source());
    causes.last().unwrap_or(&error).to_string()
}
