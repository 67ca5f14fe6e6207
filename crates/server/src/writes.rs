//! The headers of a write: its conditions on the way in, and its warnings on the way out.

use axum::response::Response;
use firstlight_fleet::changes::{Request, Warning};
use firstlight_store::Precondition;
use http::{HeaderMap, HeaderName, HeaderValue, header};

use crate::reply::HttpError;

const PREFER: HeaderName = HeaderName::from_static("prefer");
/// Proxies allow a reply only a few kilobytes of headers.
const MAX_WARNING_HEADERS: usize = 10;

/// `by` names the caller in the log.
pub(crate) fn request(by: String, headers: &HeaderMap) -> Result<Request, HttpError> {
    // https://www.rfc-editor.org/rfc/rfc7240#section-4.4
    let is_strict = |preference: &&str| preference.eq_ignore_ascii_case("handling=strict");
    let refuses_stale = items(headers, PREFER).iter().any(is_strict);
    Ok(Request { by, precondition: precondition(headers)?, refuses_stale, dry_run: false })
}

/// Code 299 is <https://www.rfc-editor.org/rfc/rfc7234#section-5.5.7>, as Kubernetes uses it.
pub(crate) fn with_warnings(mut response: Response, warnings: &[Warning]) -> Response {
    let mut messages: Vec<_> = warnings.iter().map(|warning| warning.message.clone()).collect();
    if messages.len() > MAX_WARNING_HEADERS {
        messages.truncate(MAX_WARNING_HEADERS - 1);
        messages.push("there are more such warnings in the server's log".to_owned());
    }
    for message in messages {
        if let Ok(value) = HeaderValue::try_from(format!("299 - {message:?}")) {
            response.headers_mut().append(header::WARNING, value);
        }
    }
    response
}

fn items(headers: &HeaderMap, name: HeaderName) -> Vec<&str> {
    let lines = headers.get_all(name).iter().map(|line| line.to_str().unwrap_or_default());
    lines.flat_map(|line| line.split(',')).map(str::trim).collect()
}

fn precondition(headers: &HeaderMap) -> Result<Precondition, HttpError> {
    let matching = items(headers, header::IF_MATCH);
    let not_matching = items(headers, header::IF_NONE_MATCH);
    match (matching.as_slice(), not_matching.as_slice()) {
        ([], []) => Ok(Precondition::None),
        ([], ["*"]) => Ok(Precondition::Absent),
        (["*"], []) => Ok(Precondition::Present),
        // A shell eats the quotes all too easily, so they may be missing.
        (tags, []) => Ok(Precondition::AtOneOf(
            tags.iter().filter_map(|tag| tag.trim_matches('"').parse().ok()).collect(),
        )),
        _ => Err(HttpError::bad_request("a write takes If-Match, or else If-None-Match: *")),
    }
}
