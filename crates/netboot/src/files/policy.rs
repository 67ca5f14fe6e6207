//! What an upstream's answer lets the cache do ([RFC 9111](https://www.rfc-editor.org/rfc/rfc9111)).

use std::time::SystemTime;

use aws_lc_rs::digest::{SHA256, digest};
use http::{HeaderMap, HeaderName, StatusCode, header};
use serde::{Deserialize, Serialize};
use url::Url;

use super::directory::Label;
use crate::plan::redacted;

/// Tells URLs apart by their hashes, since one may hold a secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resource {
    path: String,
    query: String,
}

impl Resource {
    pub fn of(url: &Url) -> Self {
        let hash = |text: &str| hex::encode(digest(&SHA256, text.as_bytes()));
        Self { path: hash(&redacted(url)), query: hash(url.query().unwrap_or_default()) }
    }
}

/// Whether the status says "not now", and so nothing about the file.
pub fn is_outage(status: StatusCode) -> bool {
    status.is_server_error()
        || matches!(
            status,
            StatusCode::PROXY_AUTHENTICATION_REQUIRED
                | StatusCode::REQUEST_TIMEOUT
                | StatusCode::MISDIRECTED_REQUEST
                | StatusCode::TOO_EARLY
                | StatusCode::TOO_MANY_REQUESTS
        )
}

/// The label for a response from `url`, where its redirects ended. `None` if it may not be kept.
pub fn label(key: &str, length: u64, url: &Url, headers: &HeaderMap) -> Option<Label> {
    let label = Label {
        key: key.to_owned(),
        length,
        etag: text(headers, header::ETAG).map(str::to_owned),
        last_modified: text(headers, header::LAST_MODIFIED).map(str::to_owned),
        resource: Some(Resource::of(url)),
        must_revalidate_at: must_revalidate_at(headers, unix_time()),
    };
    let can_revalidate = label.etag.is_some() || label.last_modified.is_some();
    let says = |name| directive(headers, name).is_some();
    let is_forbidden = says("no-store") || says("no-cache") && !can_revalidate;
    (!is_forbidden).then_some(label)
}

/// Whether a 304 from `answered`, to a request for `asked`, is about the copy with this label.
///
/// A validator means something only for the URL that gave it, yet it is sent on through redirects.
/// And many servers answer 304 for any file that is older than the copy, such as one rolled back.
pub fn confirms(label: &Label, asked: &Url, answered: &Url, headers: &HeaderMap) -> bool {
    let copied = label.resource.clone().unwrap_or_else(|| Resource::of(asked));
    let answered = Resource::of(answered);
    // A store that redirects to signed URLs gives each request another query.
    let has_strong_etag = label.etag.as_ref().is_some_and(|etag| !etag.starts_with("W/"));
    if answered.path != copied.path || answered.query != copied.query && !has_strong_etag {
        return false;
    }
    // Section 4.3.4. A server may weaken a tag that it would compress.
    let opaque = |etag: &str| etag.trim_start_matches("W/").to_owned();
    match (&label.etag, &label.last_modified) {
        (Some(etag), _) => text(headers, header::ETAG).is_none_or(|it| opaque(it) == opaque(etag)),
        (None, Some(date)) => text(headers, header::LAST_MODIFIED).is_none_or(|it| it == date),
        (None, None) => false,
    }
}

/// Section 4.2.4.
pub fn may_serve_in_outage(label: &Label) -> bool {
    label.must_revalidate_at.is_none_or(|time| unix_time() < time)
}

/// The Unix time from which a response received at `now` must not be served unconfirmed, if any.
pub fn must_revalidate_at(headers: &HeaderMap, now: u64) -> Option<u64> {
    // With a list of fields, `no-cache` is about those alone.
    if directive(headers, "no-cache") == Some("") {
        return Some(now);
    }
    directive(headers, "must-revalidate").or(directive(headers, "proxy-revalidate"))?;
    let seconds = |text: Option<&str>| text.and_then(|text| text.parse::<u64>().ok()).unwrap_or(0);
    let lifetime = seconds(directive(headers, "s-maxage").or(directive(headers, "max-age")));
    let age = seconds(text(headers, header::AGE));
    Some(now.saturating_add(lifetime.saturating_sub(age)))
}

pub fn unix_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// The argument of a `Cache-Control` directive, which is empty if it has none.
fn directive<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let lines = headers.get_all(header::CACHE_CONTROL).iter().filter_map(|it| it.to_str().ok());
    lines.flat_map(|line| line.split(',')).find_map(|directive| {
        let (found, argument) = directive.split_once('=').unwrap_or((directive, ""));
        found.trim().eq_ignore_ascii_case(name).then(|| argument.trim().trim_matches('"'))
    })
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok().filter(|text| !text.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From `name: value` lines.
    fn headers(lines: &str) -> HeaderMap {
        let pairs = lines.lines().map(|line| line.split_once(": ").unwrap());
        pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    #[test]
    fn a_304_counts_only_for_the_same_resource_and_validator() {
        let url = |path: &str| Url::parse("http://u:p@h/").unwrap().join(path).unwrap();
        for (stored, answered, repeated, expected) in [
            ("etag: \"a\"", "v2?sig=1", "", true),
            ("etag: \"a\"", "v2?sig=2", "etag: W/\"a\"", true),
            ("etag: \"a\"", "v1?sig=1", "etag: \"a\"", false),
            ("etag: \"a\"", "http://other/v2?sig=1", "", false),
            ("etag: \"a\"", "v2?sig=1", "etag: \"b\"", false),
            ("etag: W/\"a\"", "v2?sig=2", "", false),
            ("last-modified: Tue", "http://h/v2?sig=1", "last-modified: Tue", true),
            ("last-modified: Tue", "v2?sig=1", "last-modified: Mon", false),
            ("last-modified: Tue", "v2?sig=2", "", false),
        ] {
            let label = label("key", 1, &url("v2?sig=1"), &headers(stored)).unwrap();
            let found = confirms(&label, &url("latest"), &url(answered), &headers(repeated));
            assert_eq!(found, expected, "{stored} {answered} {repeated}");
        }
    }

    #[test]
    fn directives_are_read_from_every_line() {
        for (lines, expected) in [
            ("cache-control: max-age=60", None),
            ("cache-control: no-cache=\"set-cookie\"", None),
            ("cache-control: public\ncache-control: No-Cache", Some(100)),
            ("cache-control: must-revalidate", Some(100)),
            ("cache-control: max-age=\"60\", must-revalidate\nage: 15", Some(145)),
            ("cache-control: max-age=60,s-maxage=5,proxy-revalidate\nage: 15", Some(100)),
        ] {
            assert_eq!(must_revalidate_at(&headers(lines), 100), expected, "{lines}");
        }
        let no_store = headers("etag: a\ncache-control: public\ncache-control: no-store");
        assert!(label("key", 1, &"http://h/".parse().unwrap(), &no_store).is_none());
    }
}
