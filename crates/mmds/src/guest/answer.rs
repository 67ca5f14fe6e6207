//! The decisions of the guest API.

use std::time::{Duration, Instant};

use firstlight_dialects::token::MAX_TTL_SECONDS;

use super::{
    reply::{JSON, Refusal, Reply, TEXT},
    request::{Header, Request},
};
use crate::{document::Part, tokens::Tokens, vm::View};

const TOKEN_PATH: [&str; 3] = ["latest", "api", "token"];

pub fn issue_token(
    request: &Request,
    path: &str,
    tokens: &Tokens,
    now: Instant,
) -> Result<Reply, Refusal> {
    if let Some(header) = &request.forwarded_for {
        return Err(Refusal::Forwarded(header.name.clone()));
    }
    if path.ends_with('/') || path.split('/').filter(|step| !step.is_empty()).ne(TOKEN_PATH) {
        return Err(Refusal::NotFound(path.to_owned()));
    }
    let Header { name, value } = request.ttl.as_ref().ok_or(Refusal::NoTtl)?;
    let not_a_number = |_| Refusal::TtlNotANumber { name: name.clone(), value: value.clone() };
    let seconds: u32 = value.parse().map_err(not_a_number)?;
    if !(1..=MAX_TTL_SECONDS).contains(&seconds) {
        return Err(Refusal::TtlOutOfRange(seconds));
    }
    let token = tokens.issue(now, Duration::from_secs(seconds.into()));
    // AWS's Go SDK takes a token only with this header.
    Ok(Reply::ok(TEXT, token.map_err(|_| Refusal::Crypto)?.into()).with_header(name, seconds))
}

pub fn check_token(request: &Request, tokens: &Tokens, now: Instant) -> Result<(), Refusal> {
    let token = request.token.as_ref().ok_or(Refusal::NoToken)?;
    if tokens.accepts(&token.value, now) { Ok(()) } else { Err(Refusal::BadToken) }
}

/// The reply to a GET that is allowed, and its ETag. That covers everything below the path, in
/// either format. A missing key has one too, so that a guest can wait for it to appear.
pub fn read(request: &Request, path: &str, view: &View) -> (Reply, String) {
    let part = view.document.select(path);
    let etag = format!("{:016x}", part.as_ref().map_or(0, Part::fingerprint));
    let reply = match part {
        None => Refusal::NotFound(path.to_owned()).into(),
        Some(part) if request.accepts_json && !view.imds_compat => Reply::ok(JSON, part.json()),
        Some(part) => match part.text() {
            Some(text) => Reply::ok(TEXT, text),
            None => Refusal::NoTextForm.into(),
        },
    };
    (reply.with_header("ETag", &etag), etag)
}
