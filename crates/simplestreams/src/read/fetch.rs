//! Bytes from a directory or a web server, within a size limit and with one retry policy.

use std::{
    error::Error as _,
    fs::File,
    io::{self, ErrorKind, Read, Seek, SeekFrom},
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use reqwest::{Client, ClientBuilder, Response, StatusCode, Url, header, redirect::Policy};
use tokio::io::AsyncReadExt;

use crate::{Error, Location, Result, error::At};

pub const DEFAULT_MAX_SIZE: u64 = 256 << 20;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const STALL_TIMEOUT: Duration = Duration::from_secs(30);
/// How many other servers may be redirected to, one after another.
const MAX_ORIGINS: usize = 10;
const FILE_CHUNK: usize = 1 << 20;

/// The waits before the second and the third attempt.
pub(crate) const RETRY_DELAYS: [Duration; 2] =
    [Duration::from_millis(250), Duration::from_millis(750)];

/// Cheap to clone; clones share their connections.
#[derive(Clone, Debug)]
pub struct Fetcher {
    /// Made on first use, since loading the system's certificates takes longer than a local query.
    client: Arc<OnceLock<Client>>,
    max_size: u64,
}

impl Default for Fetcher {
    fn default() -> Self {
        Self { client: Arc::default(), max_size: DEFAULT_MAX_SIZE }
    }
}

impl Fetcher {
    /// The largest metadata file to read. Items are bounded by their listed size instead.
    pub fn with_max_size(self, max_size: u64) -> Self {
        Self { max_size, ..self }
    }

    pub fn with_client(self, client: Client) -> Self {
        Self { client: Arc::new(client.into()), ..self }
    }

    /// The whole of a metadata file.
    pub async fn read(&self, file: &Location) -> Result<Vec<u8>> {
        tracing::debug!("reading {file}");
        let limit = self.max_size;
        if let Location::Directory(path) = file {
            let path = path.clone();
            return blocking(move || read_file(&path, limit)).await;
        }
        for delay in RETRY_DELAYS {
            match self.read_once(file).await {
                Err(Error::Unreachable { worth_retrying: true, .. }) => {
                    tokio::time::sleep(delay).await
                }
                result => return result,
            }
        }
        self.read_once(file).await
    }

    async fn read_once(&self, file: &Location) -> Result<Vec<u8>> {
        let too_large = || Error::TooLarge { url: file.to_string(), limit: self.max_size };
        let mut body = self.open(file, 0).await?;
        if matches!(&body.stream, Stream::Web(reply) if reply.content_length() > Some(self.max_size))
        {
            return Err(too_large());
        }
        let mut bytes = Vec::new();
        while let Some(chunk) = body.next().await? {
            if (bytes.len() + chunk.len()) as u64 > self.max_size {
                return Err(too_large());
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }

    /// A file from `offset` on, or from its start if the server cannot do that.
    pub(crate) async fn open(&self, file: &Location, offset: u64) -> Result<Body> {
        let url = match file {
            Location::Web(url) => url,
            Location::Directory(path) => {
                let mut opened = open_file(path)?;
                opened.seek(SeekFrom::Start(offset)).at(path)?;
                return Ok(Body { offset, stream: Stream::File(opened.into(), path.clone()) });
            }
        };
        let failed = |error| unreachable(&file.to_string(), error);
        if offset > 0 {
            let reply = get(self.client()?, url, offset).await.map_err(failed)?;
            match reply.status() {
                StatusCode::PARTIAL_CONTENT => {
                    return Ok(Body { offset, stream: Stream::Web(reply) });
                }
                StatusCode::RANGE_NOT_SATISFIABLE => {}
                _ => return whole(file, reply),
            }
        }
        whole(file, get(self.client()?, url, 0).await.map_err(failed)?)
    }

    fn client(&self) -> Result<&Client> {
        if let Some(client) = self.client.get() {
            return Ok(client);
        }
        let client = build_client(|builder| builder.redirect(within_one_origin()))?;
        Ok(self.client.get_or_init(|| client))
    }
}

/// reqwest 0.13 drops a URL's password at a redirect to another origin, but sends it after all if
/// that origin then redirects to itself. So [`get`] starts a new request for each origin.
fn within_one_origin() -> Policy {
    Policy::custom(|attempt| {
        if attempt.previous().iter().all(|url| url.origin() == attempt.url().origin()) {
            Policy::default().redirect(attempt)
        } else {
            attempt.stop()
        }
    })
}

async fn get(client: &Client, url: &Url, offset: u64) -> reqwest::Result<Response> {
    let send = |url: Url| match offset {
        0 => client.get(url).send(),
        _ => client.get(url).header(header::RANGE, format!("bytes={offset}-")).send(),
    };
    let mut reply = send(url.clone()).await?;
    for _ in 0..MAX_ORIGINS {
        let Some(mut next) = redirect_target(&reply) else { break };
        if next.origin() == url.origin() && next.username().is_empty() {
            // These fail only for a URL with no host.
            _ = next.set_username(url.username());
            _ = next.set_password(url.password());
        }
        reply = send(next).await?;
    }
    Ok(reply)
}

fn redirect_target(reply: &Response) -> Option<Url> {
    if !reply.status().is_redirection() {
        return None;
    }
    let location = str::from_utf8(reply.headers().get(header::LOCATION)?.as_bytes()).ok()?;
    reply.url().join(location).ok()
}

pub(crate) fn build_client(adjust: impl Fn(ClientBuilder) -> ClientBuilder) -> Result<Client> {
    let builder = || {
        adjust(Client::builder())
            .user_agent(concat!(env!("CARGO_PKG_NAME"), "/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .read_timeout(STALL_TIMEOUT)
    };
    // A system with no certificates at all can still read plain HTTP.
    let client = builder().build().or_else(|_| builder().tls_certs_only([]).build());
    client.map_err(|error| unreachable("HTTP client", error))
}

fn whole(file: &Location, reply: Response) -> Result<Body> {
    let status = reply.status();
    let (url, reason) = (file.to_string(), format!("HTTP {status}"));
    match status.as_u16() {
        200 => Ok(Body { offset: 0, stream: Stream::Web(reply) }),
        // Swift answers 401 for a missing object, and S3 403, unless the bucket can be listed.
        401 | 403 | 404 | 410 => Err(Error::Absent { url, reason }),
        code => Err(Error::Unreachable { url, reason, worth_retrying: code == 429 || code >= 500 }),
    }
}

pub(crate) fn unreachable(url: &str, error: reqwest::Error) -> Error {
    let worth_retrying = !error.is_timeout() && !error.is_redirect();
    let error = error.without_url();
    let cause = std::iter::successors(error.source(), |cause| (*cause).source()).last();
    let reason = cause.map_or_else(|| error.to_string(), ToString::to_string);
    Error::Unreachable { url: url.to_owned(), reason, worth_retrying }
}

/// Refuses anything but a regular file, since opening a FIFO would wait for ever.
pub(crate) fn open_file(path: &Path) -> Result<File> {
    let url = || Location::Directory(path.into()).to_string();
    match path.metadata() {
        Ok(metadata) if metadata.is_file() => File::open(path).at(path),
        Ok(_) => Err(Error::Absent { url: url(), reason: "not a regular file".into() }),
        Err(error) if is_absent(&error) => {
            Err(Error::Absent { url: url(), reason: "missing".into() })
        }
        Err(error) => {
            Err(Error::Unreachable { url: url(), reason: error.to_string(), worth_retrying: false })
        }
    }
}

pub(crate) fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

pub(crate) fn read_file(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let mut file = open_file(path)?;
    if file.metadata().at(path)?.len() > limit {
        return Err(Error::TooLarge { url: Location::Directory(path.into()).to_string(), limit });
    }
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes).at(path)?;
    Ok(bytes)
}

/// Turns "no such file" into `None`.
pub(crate) fn if_present<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::Absent { .. }) => Ok(None),
        other => other.map(Some),
    }
}

pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work).await)
}

/// No task of this crate is cancelled while someone waits for it, so an error is a panic.
pub(crate) fn joined<T>(result: Result<T, tokio::task::JoinError>) -> T {
    result.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}

pub(crate) struct Body {
    /// Where in the file the first chunk belongs.
    pub offset: u64,
    stream: Stream,
}

enum Stream {
    File(tokio::fs::File, PathBuf),
    Web(Response),
}

impl Body {
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        match &mut self.stream {
            Stream::File(file, path) => {
                let mut chunk = BytesMut::with_capacity(FILE_CHUNK);
                Ok((file.read_buf(&mut chunk).await.at(path)? > 0).then(|| chunk.freeze()))
            }
            Stream::Web(reply) => {
                let chunk = reply.chunk().await;
                chunk.map_err(|error| {
                    unreachable(&Location::Web(reply.url().clone()).to_string(), error)
                })
            }
        }
    }
}
