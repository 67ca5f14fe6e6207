//! The HTTP client for API servers and mirrors.

use std::{error::Error, iter, sync::OnceLock, time::Duration};

use http::{HeaderMap, HeaderValue, header};
use reqwest::{Client, ClientBuilder, Response, redirect::Policy};
use tokio::time::timeout;
use url::{Host, Url};

use crate::{FileError, Source};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

const CHECK_TIMEOUT: Duration = Duration::from_secs(20);

/// A download may take any time, but not stand still for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

const MAX_REDIRECTS: usize = 10;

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
        let range = HeaderMap::from_iter([(header::RANGE, HeaderValue::from_static("bytes=0-0"))]);
        let why = match timeout(CHECK_TIMEOUT, self.get(url, range)).await {
            Ok(Ok(response)) if matches!(response.status().as_u16(), 200 | 206) => return Ok(()),
            Ok(Ok(response)) => format!("answered {}", response.status()),
            Ok(Err(why)) => why,
            Err(_) => format!("no answer in {CHECK_TIMEOUT:?}"),
        };
        Err(FileError::Upstream(Source::Url(url.clone()), why))
    }

    /// Follows redirects, and sends the password in `url` only to that URL's origin. reqwest 0.13
    /// would send it on to another host too, as soon as that host redirects to itself.
    pub(crate) async fn get(&self, url: &Url, mut headers: HeaderMap) -> Result<Response, String> {
        // Without this header a server may compress, and a machine would get the compressed bytes.
        headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        let mut next = url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let request = self.client(&next).get(next).headers(headers.clone());
            let response = request.send().await.map_err(explain)?;
            let Some(target) = redirect_target(&response) else { return Ok(response) };
            if !matches!(target.scheme(), "http" | "https") {
                return Err(format!("it redirects to the scheme `{}`", target.scheme()));
            }
            next = target;
            if next.origin() == url.origin() && next.username().is_empty() {
                // These fail only for a URL with no host.
                _ = next.set_username(url.username());
                _ = next.set_password(url.password());
            }
        }
        Err(format!("it redirects more than {MAX_REDIRECTS} times"))
    }

    fn client(&self, url: &Url) -> &Client {
        let is_loopback = match url.host() {
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            None => false,
        };
        if is_loopback {
            self.loopback.get_or_init(|| build(|| Client::builder().no_proxy()))
        } else {
            self.remote.get_or_init(|| build(Client::builder))
        }
    }
}

fn redirect_target(response: &Response) -> Option<Url> {
    if !matches!(response.status().as_u16(), 301 | 302 | 303 | 307 | 308) {
        return None;
    }
    let location = response.headers().get(header::LOCATION)?;
    response.url().join(str::from_utf8(location.as_bytes()).ok()?).ok()
}

fn build(start: impl Fn() -> ClientBuilder) -> Client {
    let builder = || {
        start()
            .user_agent(concat!("firstlight/", env!("CARGO_PKG_VERSION")))
            .redirect(Policy::none())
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
