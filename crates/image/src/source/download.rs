//! A download that can seek, and that resumes when its connection drops.
//!
//! Both use [range requests](https://www.rfc-editor.org/rfc/rfc9110#section-14). A server may ignore
//! those, as Python's `http.server` does. Its reply is then skipped up to the wanted byte.

use std::{
    io::{self, ErrorKind, Read},
    thread,
    time::{Duration, Instant},
};

use ureq::{
    Agent, Body, BodyReader, ResponseExt,
    http::{HeaderValue, Response, StatusCode, Uri, header},
};

use super::client;
use crate::{Error, MIB};

/// A connection may be silent for this part of the timeout, which leaves time to try others.
const SILENCES_PER_TIMEOUT: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// Up to here, reading on is cheaper than a new connection.
const MAX_SKIP: u64 = 4 * MIB as u64;

pub struct Download {
    agent: Agent,
    uri: Uri,
    /// Where `uri` led. Asked first, since a redirector may choose another mirror each time.
    mirror: Option<Uri>,
    timeout: Duration,
    /// As of the first reply.
    version: Option<Version>,
    ignores_ranges: bool,
    reply: Option<Reply>,
    /// Of the next byte that the caller gets.
    position: u64,
}

struct Reply {
    body: BodyReader<'static>,
    position: u64,
}

/// What tells one content of a URL from another.
struct Version {
    size: Option<u64>,
    etag: Option<HeaderValue>,
    modified: Option<HeaderValue>,
}

enum Fault {
    Transient(String),
    Fatal(Error),
}

impl Download {
    pub fn start(url: &str, timeout: Duration, first_tries: u32) -> Result<Self, Error> {
        let uri: Uri = url.parse().map_err(|error| {
            Error::Download(format!("the URL is not valid ({error}); write a space as %20"))
        })?;
        if !matches!(uri.scheme_str(), Some("http" | "https")) {
            return Err(Error::Download("give an http or https URL, or a path".to_owned()));
        }
        let mut download = Self {
            agent: client::agent(&uri, timeout / SILENCES_PER_TIMEOUT),
            uri,
            mirror: None,
            timeout,
            version: None,
            ignores_ranges: false,
            reply: None,
            position: 0,
        };
        download.reply = Some(download.retry(first_tries, Self::request)?);
        Ok(download)
    }

    pub fn size(&self) -> Option<u64> {
        self.version.as_ref()?.size
    }

    pub fn seek(&mut self, offset: u64) {
        self.position = offset;
        let max_skip = if self.ignores_ranges { u64::MAX } else { MAX_SKIP };
        self.reply.take_if(|reply| offset < reply.position || offset - reply.position > max_skip);
    }

    pub fn fill(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        let mut filled = 0;
        while filled < buffer.len() && Some(self.position) != self.size() {
            match self.retry(u32::MAX, |download| download.read(&mut buffer[filled..]))? {
                0 => break,
                count => filled += count,
            }
        }
        Ok(filled)
    }

    fn retry<T>(
        &mut self,
        mut tries: u32,
        mut step: impl FnMut(&mut Self) -> Result<T, Fault>,
    ) -> Result<T, Error> {
        let started = Instant::now();
        let mut pause = FIRST_PAUSE;
        loop {
            let reason = match step(self) {
                Ok(value) => return Ok(value),
                Err(Fault::Fatal(error)) => return Err(error),
                Err(Fault::Transient(reason)) => reason,
            };
            tries -= 1;
            if tries == 0 || started.elapsed() >= self.timeout {
                let position = self.position;
                return Err(Error::Download(format!(
                    "gave up at byte {position}: {reason}; check the URL, the server and the network"
                )));
            }
            thread::sleep(pause);
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    /// Keeps the reply only if it has not failed.
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Fault> {
        let mut reply = match self.reply.take() {
            Some(reply) => reply,
            None => self.request()?,
        };
        let mut unwanted = reply.body.by_ref().take(self.position - reply.position);
        reply.position += io::copy(&mut unwanted, &mut io::sink()).map_err(ureq::Error::from)?;
        let count = reply.body.read(buffer).map_err(ureq::Error::from)?;
        if count == 0 && self.size().is_some() {
            return Err(Fault::Transient("the reply ended early".to_owned()));
        }
        reply.position += count as u64;
        self.position += count as u64;
        self.reply = Some(reply);
        Ok(count)
    }

    /// The reply starts at or before `self.position`.
    fn request(&mut self) -> Result<Reply, Fault> {
        let mut request = self.agent.get(self.mirror.as_ref().unwrap_or(&self.uri));
        if self.position > 0 {
            request = request.header(header::RANGE, format!("bytes={}-", self.position));
        }
        let response = request.call()?;
        let (start, size) = match response.status() {
            StatusCode::OK => {
                self.ignores_ranges |= self.position > 0;
                (0, response.body().content_length())
            }
            StatusCode::PARTIAL_CONTENT => content_range(&response)
                .filter(|(start, _)| *start <= self.position)
                .ok_or_else(|| fatal("the server sent a range that was not asked for"))?,
            status => return Err(self.refused(status)),
        };

        let header = |name| response.headers().get(name).cloned();
        let version =
            Version { size, etag: header(header::ETAG), modified: header(header::LAST_MODIFIED) };
        match &self.version {
            Some(first) if first.differs_from(&version) => {
                return Err(Fault::Fatal(Error::Changed));
            }
            Some(_) => {}
            None => self.version = Some(version),
        }
        if *response.get_uri() != self.uri {
            self.mirror = Some(response.get_uri().clone());
        }
        Ok(Reply { body: response.into_body().into_reader(), position: start })
    }

    fn refused(&mut self, status: StatusCode) -> Fault {
        let reason = format!("the server answered {status}");
        // A mirror's URL may be signed, and have expired. The first one then gives a new one.
        let was_mirror = self.mirror.take().is_some();
        let is_busy =
            [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS].contains(&status);
        if was_mirror || is_busy || status.is_server_error() {
            return Fault::Transient(reason);
        }
        fatal(format!("{reason}; check the URL"))
    }
}

impl Version {
    fn differs_from(&self, other: &Self) -> bool {
        fn differ<T: PartialEq>(one: &Option<T>, other: &Option<T>) -> bool {
            one.is_some() && other.is_some() && one != other
        }
        differ(&self.size, &other.size)
            || differ(&self.etag, &other.etag)
            || differ(&self.modified, &other.modified)
    }
}

/// The start and the whole size, from `bytes START-END/SIZE`. The size may be `*`.
fn content_range(response: &Response<Body>) -> Option<(u64, Option<u64>)> {
    let value = response.headers().get(header::CONTENT_RANGE)?.to_str().ok()?;
    let (start, rest) = value.strip_prefix("bytes ")?.split_once('-')?;
    let (_, size) = rest.split_once('/')?;
    Some((start.parse().ok()?, size.parse().ok()))
}

fn fatal(reason: impl Into<String>) -> Fault {
    Fault::Fatal(Error::Download(reason.into()))
}

impl From<ureq::Error> for Fault {
    fn from(error: ureq::Error) -> Self {
        use ureq::Error::{
            ConnectProxyFailed, ConnectionFailed, HostNotFound, Io, Protocol, RequireHttpsOnly,
            Timeout,
        };
        match error {
            // rustls reports a bad certificate so.
            Io(error) if error.kind() == ErrorKind::InvalidData => {
                fatal(format!("{error}; to trust a private authority, set SSL_CERT_FILE"))
            }
            Io(error) => Self::Transient(error.to_string()),
            Timeout(_) => Self::Transient("the server is silent".to_owned()),
            ConnectProxyFailed(_) | ConnectionFailed | HostNotFound | Protocol(_) => {
                Self::Transient(error.to_string())
            }
            RequireHttpsOnly(_) => {
                fatal("the server redirects from https to http; name a mirror's own URL")
            }
            _ => fatal(error.to_string()),
        }
    }
}
