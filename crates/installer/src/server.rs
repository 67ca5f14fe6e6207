//! Requests to the server, and what its replies mean. The URL holds a ticket, so no message has it.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, bail};
use firstlight_model::install::{Plan, Report};
use ureq::{
    Agent, Body,
    http::{Response, StatusCode},
};

use crate::log::Log;

/// For a connection, and for each read or write.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(20);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);
/// A plan holds the seed's documents.
const MAX_REPLY_SIZE: u64 = 64 << 20;

/// The server has ended the attempt, and says why.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the server has ended this attempt: {0}")]
pub struct Cancelled(pub String);

pub struct Server {
    agent: Agent,
    url: String,
    /// How long it may be away before a request fails.
    pub outage_timeout: Duration,
}

/// Why one request did not succeed.
pub enum Fault {
    /// It is at work, however long that takes.
    Busy(String),
    Outage(String),
    Cancelled(Cancelled),
    Refused(String),
}

impl Server {
    pub fn new(url: &str, outage_timeout: Duration) -> Self {
        let agent = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None)
            .user_agent(concat!("firstlight-installer/", env!("CARGO_PKG_VERSION")))
            .timeout_resolve(Some(SILENCE_TIMEOUT))
            .timeout_connect(Some(SILENCE_TIMEOUT))
            .timeout_per_read(Some(SILENCE_TIMEOUT))
            .timeout_per_write(Some(SILENCE_TIMEOUT))
            .build()
            .new_agent();
        Self { agent, url: url.to_owned(), outage_timeout }
    }

    pub fn plan(&self, log: &Log) -> anyhow::Result<Plan> {
        let url = format!("{}/install", self.url);
        let body = self.retry(log, || judge(self.agent.get(&url).call()))?;
        serde_json::from_slice(&body).context(
            "cannot read the server's plan; if the server is newer than this RAM system, run \
             `firstlight ramdisk build` again",
        )
    }

    /// Returns once the server has acknowledged it.
    pub fn report(&self, report: &Report, log: &Log) -> anyhow::Result<()> {
        self.retry(log, || match self.report_once(report) {
            // Only a plan is worth waiting for without end.
            Err(Fault::Busy(reason)) => Err(Fault::Outage(reason)),
            outcome => outcome,
        })
    }

    pub fn report_once(&self, report: &Report) -> Result<(), Fault> {
        let body = serde_json::to_vec(report).map_err(|error| Fault::Refused(error.to_string()))?;
        self.post("report", "application/json", &body)
    }

    pub fn log_once(&self, lines: &str) -> Result<(), Fault> {
        self.post("log", "text/plain; charset=utf-8", lines.as_bytes())
    }

    fn post(&self, path: &str, content_type: &str, body: &[u8]) -> Result<(), Fault> {
        let request = self.agent.post(format!("{}/{path}", self.url)).content_type(content_type);
        judge(request.send(body)).map(drop)
    }

    fn retry<T>(&self, log: &Log, request: impl Fn() -> Result<T, Fault>) -> anyhow::Result<T> {
        let mut last_heard = Instant::now();
        let mut last_reason = String::new();
        let mut pause = FIRST_PAUSE;
        loop {
            let reason = match request() {
                Ok(value) => return Ok(value),
                Err(Fault::Cancelled(cancelled)) => return Err(anyhow!(cancelled)),
                Err(Fault::Refused(reason)) => {
                    bail!("the server refuses us: {reason}; run `firstlight install` again")
                }
                Err(Fault::Outage(reason)) if last_heard.elapsed() >= self.outage_timeout => bail!(
                    "cannot reach the server: {reason}; check that it runs, and that no firewall \
                     is in the way"
                ),
                Err(Fault::Outage(reason)) => reason,
                Err(Fault::Busy(reason)) => {
                    last_heard = Instant::now();
                    reason
                }
            };
            if reason != last_reason {
                log.line(format!("waiting for the server: {reason}"));
                last_reason = reason;
            }
            thread::sleep(pause);
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

/// The body of a success.
fn judge(outcome: Result<Response<Body>, ureq::Error>) -> Result<Vec<u8>, Fault> {
    let mut response = outcome.map_err(|error| match error {
        ureq::Error::BadUri(_) | ureq::Error::Http(_) => {
            Fault::Refused("its URL on the kernel's cmdline is not valid".to_owned())
        }
        error => Fault::Outage(error.to_string()),
    })?;
    let status = response.status();
    let body = response.body_mut().with_config().limit(MAX_REPLY_SIZE).read_to_vec();
    if status.is_success() {
        return body.map_err(|error| Fault::Outage(error.to_string()));
    }
    let message = body.ok().and_then(|body| message_in(&body));
    Err(match (status, message) {
        // Without a message, it is a proxy's word that the server is down.
        (StatusCode::SERVICE_UNAVAILABLE, Some(message)) => Fault::Busy(message),
        // The ticket is forbidden once another attempt has taken this one's place.
        (StatusCode::CONFLICT, message) | (StatusCode::FORBIDDEN, message @ Some(_)) => {
            Fault::Cancelled(Cancelled(message.unwrap_or_else(|| status.to_string())))
        }
        (_, message) => {
            let reason =
                message.map_or_else(|| status.to_string(), |text| format!("{status}: {text}"));
            let may_pass = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
            if may_pass { Fault::Outage(reason) } else { Fault::Refused(reason) }
        }
    })
}

fn message_in(body: &[u8]) -> Option<String> {
    let document: serde_json::Value = serde_json::from_slice(body).ok()?;
    Some(document.get("message")?.as_str()?.to_owned())
}
