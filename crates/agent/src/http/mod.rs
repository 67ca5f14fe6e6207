//! A client for one metadata service, which sorts every failure into a kind of [`Miss`].

mod low_port;
mod origin;
mod settings;

use std::{
    fmt,
    io::Read,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

pub use origin::BaseUrl;
pub use settings::Settings;
use ureq::{
    Agent,
    http::{Method, Request, StatusCode},
};

use crate::{
    log,
    source::{Miss, Source, read_bounded, too_large},
};

/// Once a provider is known to be there, each request gets this many probe timeouts.
const PROBE_TIMEOUTS_PER_REQUEST: u32 = 5;
/// How long a server is asked to hold a long poll. Proxies commonly give up after a minute.
const LONG_POLL: Duration = Duration::from_secs(50);
const MAX_ERROR_SIZE: u64 = 1024;
const TOKEN_PATH: &str = "/latest/api/token";
const TOKEN_SECONDS: &str = "21600";

/// The headers of a session-token scheme: the one that asks for a token, and the one that shows it.
#[derive(Clone, Copy)]
pub struct Tokens {
    lifetime: &'static str,
    bearer: &'static str,
}

impl Tokens {
    pub const IMDS: Self = Self {
        lifetime: "X-aws-ec2-metadata-token-ttl-seconds",
        bearer: "X-aws-ec2-metadata-token",
    };
    /// Older Firecracker releases know only these.
    pub const MMDS: Self =
        Self { lifetime: "X-metadata-token-ttl-seconds", bearer: "X-metadata-token" };
}

pub struct Client {
    agent: Agent,
    base: BaseUrl,
    probe_timeout: Duration,
    has_probed: AtomicBool,
    header: Option<(&'static str, &'static str)>,
    tokens: Option<Tokens>,
    token: Mutex<Option<String>>,
}

#[derive(Clone, Copy)]
struct Timeouts {
    /// For the name's lookup, and again for the connection.
    connect: Duration,
    total: Duration,
}

impl Timeouts {
    fn total(total: Duration) -> Self {
        Self { connect: total, total }
    }
}

struct Reply {
    status: StatusCode,
    etag: Option<String>,
    body: Vec<u8>,
}

/// The status, with the reason for a refusal if the server gives one as Firstlight does.
impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let body: serde_json::Value = serde_json::from_slice(&self.body).unwrap_or_default();
        match body["message"].as_str() {
            Some(message) => write!(f, "{} ({message})", self.status),
            None => self.status.fmt(f),
        }
    }
}

impl Client {
    pub fn new(base: BaseUrl, settings: &Settings) -> Self {
        Self {
            agent: settings.config(&base).new_agent(),
            base,
            probe_timeout: settings.probe_timeout,
            has_probed: AtomicBool::new(false),
            header: None,
            tokens: None,
            token: Mutex::default(),
        }
    }

    pub fn with_header(self, name: &'static str, value: &'static str) -> Self {
        Self { header: Some((name, value)), ..self }
    }

    pub fn with_tokens(self, tokens: Tokens) -> Self {
        Self { tokens: Some(tokens), ..self }
    }

    /// Connects from a port below 1024, which shows the service that root is asking.
    pub fn with_low_port(self) -> Self {
        Self { agent: low_port::agent(self.agent.config().clone()), ..self }
    }

    pub fn base(&self) -> &BaseUrl {
        &self.base
    }

    /// The first request of a fetch, which tells whether the service is there.
    pub fn probe(&self, path: &str) -> Result<Vec<u8>, Miss> {
        self.probed(path, self.first_reply(path)?)
    }

    /// Like [`Self::probe`], for MMDS, which answers 501 for a value that has no text form. That
    /// gives `None`.
    pub fn probe_text_form(&self, path: &str) -> Result<Option<Vec<u8>>, Miss> {
        let reply = self.first_reply(path)?;
        if reply.status == StatusCode::NOT_IMPLEMENTED {
            return Ok(None);
        }
        self.probed(path, reply).map(Some)
    }

    /// Like [`Self::probe`], for a service that is known to be the right one: a missing document
    /// is `None`, and a refusal is a failure.
    pub fn probe_known(&self, path: &str) -> Result<Option<Vec<u8>>, Miss> {
        let reply = self.first_reply(path)?;
        match may_pass(reply.status) {
            true => Err(Miss::Silent(self.describe(path, &reply))),
            false => self.document(path, reply),
        }
    }

    /// A later request of a fetch. `None` means that the service has no such value.
    pub fn get(&self, path: &str) -> Result<Option<Vec<u8>>, Miss> {
        self.document(path, self.later_reply(Method::GET, path, None)?)
    }

    /// Like [`Self::get`], with `None` also for an MMDS value that has no text form.
    pub fn get_text_form(&self, path: &str) -> Result<Option<Vec<u8>>, Miss> {
        let reply = self.later_reply(Method::GET, path, None)?;
        if reply.status == StatusCode::NOT_IMPLEMENTED {
            return Ok(None);
        }
        self.document(path, reply)
    }

    pub fn get_text(&self, path: &str) -> Result<Option<String>, Miss> {
        Ok(self.get(path)?.map(|body| String::from_utf8_lossy(&body).into_owned()))
    }

    /// Copies values below `directory` to files, given each one's path and file name.
    pub fn copy(
        &self,
        directory: &str,
        values: &[(&str, &'static str)],
        source: &mut Source,
    ) -> Result<(), Miss> {
        for (path, file) in values {
            source.set(file, self.get(&format!("{directory}{path}"))?);
        }
        Ok(())
    }

    /// Sends a report, with a JSON body or none. False means that the service has no such route.
    pub fn report(&self, method: Method, path: &str, json: Option<&str>) -> Result<bool, Miss> {
        let reply = self.later_reply(method, path, json)?;
        match reply.status {
            status if status.is_success() => Ok(true),
            StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED => Ok(false),
            _ => Err(self.failure(path, &reply)),
        }
    }

    /// GCE's long poll. `path` ends in `?` or `&`. Returns the version of the data once it is
    /// not `seen`, or the time is up; or `None` if the service cannot wait.
    pub fn wait_for_change(&self, path: &str, seen: Option<&str>) -> Result<Option<String>, Miss> {
        let (seen, seconds) = (seen.unwrap_or("NONE"), LONG_POLL.as_secs());
        let path = format!("{path}wait_for_change=true&last_etag={seen}&timeout_sec={seconds}");
        let timeouts = Timeouts::total(LONG_POLL + self.request_timeout());
        let reply = self.send(Method::GET, &path, None, timeouts).map_err(interrupted)?;
        match reply.status {
            StatusCode::OK => Ok(reply.etag),
            status if may_pass(status) => Err(self.failure(&path, &reply)),
            _ => Ok(None),
        }
    }

    /// The first probe is brief, so that the next provider soon has its turn. Later ones wait
    /// longer for a service that takes the connection: a busy Nova needs seconds for each reply.
    fn first_reply(&self, path: &str) -> Result<Reply, Miss> {
        let start = Instant::now();
        // With a hop limit of 1 the token never reaches a container, where a plain request may
        // still work. So the wait is short, and a service that needs a token is asked again.
        if self.token().is_none()
            && let Err(miss) = self.renew_token(self.probe_timeout / 2)
        {
            log::debug(miss);
        }
        let timeouts = if self.has_probed.swap(true, Ordering::Relaxed) {
            Timeouts { connect: self.probe_timeout, total: self.request_timeout() }
        } else {
            let connect = self.probe_timeout.saturating_sub(start.elapsed());
            Timeouts { connect, total: self.probe_timeout }
        };
        self.send(Method::GET, path, None, timeouts)
    }

    fn later_reply(&self, method: Method, path: &str, json: Option<&str>) -> Result<Reply, Miss> {
        self.send(method, path, json, Timeouts::total(self.request_timeout())).map_err(interrupted)
    }

    fn send(
        &self,
        method: Method,
        path: &str,
        json: Option<&str>,
        timeouts: Timeouts,
    ) -> Result<Reply, Miss> {
        let attempt = |timeouts| {
            let token = self.token().clone();
            let bearer = self.tokens.map(|tokens| tokens.bearer).zip(token.as_deref());
            self.exchange(method.clone(), path, bearer, json, timeouts)
        };
        let reply = attempt(timeouts)?;
        if reply.status != StatusCode::UNAUTHORIZED {
            return Ok(reply);
        }
        match self.renew_token(self.request_timeout()).map_err(interrupted)? {
            None => Ok(reply),
            // EC2 throttles requests for tokens too. A second 401 would read as a refusal.
            Some(busy) if may_pass(busy.status) => Ok(busy),
            Some(_) => attempt(Timeouts::total(timeouts.total.max(self.request_timeout()))),
        }
    }

    /// Returns the service's reply, or `None` if this provider has no tokens.
    fn renew_token(&self, timeout: Duration) -> Result<Option<Reply>, Miss> {
        let Some(tokens) = self.tokens else { return Ok(None) };
        let lifetime = Some((tokens.lifetime, TOKEN_SECONDS));
        let timeouts = Timeouts::total(timeout);
        let reply = self.exchange(Method::PUT, TOKEN_PATH, lifetime, None, timeouts)?;
        // A server that answers every path with a page has not issued a token.
        let token = String::from_utf8(reply.body.trim_ascii().to_vec()).ok();
        *self.token() = token.filter(|_| reply.status == StatusCode::OK).filter(|token| {
            (1..=1024).contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic())
        });
        Ok(Some(reply))
    }

    fn exchange(
        &self,
        method: Method,
        path: &str,
        header: Option<(&str, &str)>,
        json: Option<&str>,
        timeouts: Timeouts,
    ) -> Result<Reply, Miss> {
        let mut request = Request::builder().method(&method).uri(self.base.join(path));
        let content_type = json.map(|_| ("Content-Type", "application/json"));
        for (name, value) in [self.header, header, content_type].into_iter().flatten() {
            request = request.header(name, value);
        }
        let response = match method {
            Method::GET => self.run(request.body(()), timeouts),
            _ => self.run(request.body(json.unwrap_or_default()), timeouts),
        };
        let response = response.map_err(|error| match error {
            ureq::Error::Timeout(_) => Miss::Silent(self.describe(path, "no answer in time")),
            ureq::Error::Io(error) => Miss::Silent(self.describe(path, error)),
            ureq::Error::Http(error) => Miss::Broken(self.describe(path, error)),
            error => Miss::Silent(self.describe(path, error)),
        })?;

        let status = response.status();
        log::debug(format_args!("{method} {}", self.describe(path, status)));
        let etag = response.headers().get("etag").and_then(|etag| etag.to_str().ok());
        let etag = etag.map(|etag| query_value(etag.trim_start_matches("W/").trim_matches('"')));
        let body = match status {
            StatusCode::OK => read_bounded(response.into_body().into_reader())
                .map_err(|error| Miss::Interrupted(self.describe(path, error)))?
                .ok_or_else(|| too_large(format_args!("{}{path}", self.base)))?,
            _ => {
                let mut start = Vec::new();
                _ = response.into_body().into_reader().take(MAX_ERROR_SIZE).read_to_end(&mut start);
                start
            }
        };
        Ok(Reply { status, etag, body })
    }

    fn run(
        &self,
        request: ureq::http::Result<Request<impl ureq::AsSendBody>>,
        timeouts: Timeouts,
    ) -> Result<ureq::http::Response<ureq::Body>, ureq::Error> {
        let request = self
            .agent
            .configure_request(request?)
            .timeout_resolve(Some(timeouts.connect))
            .timeout_connect(Some(timeouts.connect))
            .timeout_global(Some(timeouts.total))
            .build();
        self.agent.run(request)
    }

    fn request_timeout(&self) -> Duration {
        self.probe_timeout * PROBE_TIMEOUTS_PER_REQUEST
    }

    fn probed(&self, path: &str, reply: Reply) -> Result<Vec<u8>, Miss> {
        match reply.status {
            StatusCode::OK => Ok(reply.body),
            status if may_pass(status) => Err(Miss::Silent(self.describe(path, &reply))),
            _ => Err(Miss::Absent(self.describe(path, &reply))),
        }
    }

    fn document(&self, path: &str, reply: Reply) -> Result<Option<Vec<u8>>, Miss> {
        match reply.status {
            StatusCode::OK => Ok(Some(reply.body)),
            StatusCode::NOT_FOUND | StatusCode::NO_CONTENT => Ok(None),
            _ => Err(self.failure(path, &reply)),
        }
    }

    fn failure(&self, path: &str, reply: &Reply) -> Miss {
        match may_pass(reply.status) {
            true => Miss::Interrupted(self.describe(path, reply)),
            false => Miss::Broken(self.describe(path, reply)),
        }
    }

    fn describe(&self, path: &str, outcome: impl fmt::Display) -> String {
        format!("{}{path}: {outcome}", self.base)
    }

    fn token(&self) -> MutexGuard<'_, Option<String>> {
        self.token.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn may_pass(status: StatusCode) -> bool {
    matches!(status.as_u16(), 408 | 429 | 500 | 502..=504)
}

/// Silence from a provider that has already answered.
fn interrupted(miss: Miss) -> Miss {
    match miss {
        Miss::Silent(reason) => Miss::Interrupted(reason),
        other => other,
    }
}

fn query_value(text: &str) -> String {
    let escape = |byte: u8| match byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    text.bytes().map(escape).collect()
}
