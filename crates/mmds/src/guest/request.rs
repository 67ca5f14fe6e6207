//! The head of a guest's request. No request has a body.

use std::{borrow::Cow, time::Duration};

use super::reply::Refusal;

const TOKEN_HEADERS: [&str; 2] = ["x-metadata-token", "x-aws-ec2-metadata-token"];
const TTL_HEADERS: [&str; 2] =
    ["x-metadata-token-ttl-seconds", "x-aws-ec2-metadata-token-ttl-seconds"];

#[derive(Debug, PartialEq)]
pub enum Method {
    Get,
    Put,
    Head,
    Other,
}

/// Replies repeat a name as the guest spelled it.
#[derive(Debug)]
pub struct Header {
    pub name: String,
    pub value: String,
}

#[derive(Debug)]
pub struct Request {
    pub method: Method,
    target: String,
    pub minor_version: u8,
    pub keep_alive: bool,
    pub has_body: bool,
    pub accepts_json: bool,
    pub token: Option<Header>,
    pub ttl: Option<Header>,
    pub forwarded_for: Option<Header>,
}

/// A long poll, with the parameters of GCE's metadata server.
#[derive(Debug, Default, PartialEq)]
pub struct Watch<'a> {
    pub last_etag: Option<&'a str>,
    pub timeout: Option<Duration>,
}

impl Request {
    pub fn from_head(head: &httparse::Request<'_, '_>) -> Self {
        let named = |wanted: &'static str| {
            let found = head.headers.iter().filter(move |h| h.name.eq_ignore_ascii_case(wanted));
            found.map(|header| (header.name, String::from_utf8_lossy(header.value.trim_ascii())))
        };
        let header = |names: &[&'static str]| {
            let (name, value) = names.iter().find_map(|name| named(name).next_back())?;
            Some(Header { name: name.to_owned(), value: Cow::into_owned(value) })
        };
        let connection = |option: &str| {
            let is_option = |item: &str| item.trim().eq_ignore_ascii_case(option);
            named("connection").any(|(_, value)| value.split(',').any(is_option))
        };
        let has_body = named("transfer-encoding").next().is_some()
            || named("content-length").any(|(_, length)| length.parse() != Ok(0u64));
        let minor_version = head.version.unwrap_or(1);
        let persistent = !connection("close") && (minor_version == 1 || connection("keep-alive"));
        Self {
            method: match head.method {
                Some("GET") => Method::Get,
                Some("PUT") => Method::Put,
                Some("HEAD") => Method::Head,
                _ => Method::Other,
            },
            target: head.path.unwrap_or_default().to_owned(),
            minor_version,
            // A body is never read, so what follows it cannot be found.
            keep_alive: persistent && !has_body,
            has_body,
            accepts_json: named("accept").next_back().is_some_and(|(_, v)| v == "application/json"),
            token: header(&TOKEN_HEADERS),
            ttl: header(&TTL_HEADERS),
            forwarded_for: header(&["x-forwarded-for"]),
        }
    }

    /// The target without scheme and host. A query is part of it, and so of the key.
    pub fn path(&self) -> Result<&str, Refusal> {
        let path = match self.target.strip_prefix("http://") {
            Some(rest) => rest.find('/').map(|start| &rest[start..]),
            None => Some(self.target.as_str()).filter(|target| target.starts_with('/')),
        };
        path.ok_or(Refusal::NoPath)
    }
}

/// Takes the query off a path, but only if it names `wait_for_change`.
pub fn split_watch(path: &str) -> Result<(&str, Option<Watch<'_>>), Refusal> {
    let Some((key, query)) = path.rsplit_once('?') else { return Ok((path, None)) };
    let parameter = |wanted: &'static str| {
        let mut pairs = query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        pairs.find(|(name, _)| *name == wanted).map(|(_, value)| value)
    };
    match parameter("wait_for_change").map(str::to_ascii_lowercase).as_deref() {
        None => return Ok((path, None)),
        Some("false") => return Ok((key, None)),
        Some("true") => {}
        Some(_) => return Err(Refusal::BadParameter("wait_for_change", "true or false")),
    }
    let timeout = parameter("timeout_sec").map(str::parse::<u32>).transpose();
    let timeout = timeout.map_err(|_| Refusal::BadParameter("timeout_sec", "a whole number"))?;
    let timeout = timeout.map(|seconds| Duration::from_secs(seconds.into()));
    Ok((key, Some(Watch { last_etag: parameter("last_etag"), timeout })))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parse(head: &str) -> Request {
        let text = format!("{head}\r\n\r\n");
        let mut headers = [httparse::EMPTY_HEADER; 8];
        let mut head = httparse::Request::new(&mut headers);
        assert!(head.parse(text.as_bytes()).unwrap().is_complete());
        Request::from_head(&head)
    }

    #[test]
    fn a_connection_persists_as_rfc_9112_says_but_not_past_a_body() {
        for (rest, keep_alive) in [
            ("1.1", true),
            ("1.1\r\nConnection: TE, Close", false),
            ("1.0", false),
            ("1.0\r\nconnection: Keep-Alive", true),
            ("1.1\r\nContent-Length: 0", true),
            ("1.1\r\nContent-Length: 0\r\nContent-Length: 5", false),
            ("1.1\r\nTransfer-Encoding: chunked", false),
        ] {
            assert_eq!(parse(&format!("GET / HTTP/{rest}")).keep_alive, keep_alive, "{rest}");
        }
    }

    #[test]
    fn only_a_watch_query_leaves_the_key() {
        assert_eq!(split_watch("/a?last_etag=1").unwrap(), ("/a?last_etag=1", None));
        assert_eq!(split_watch("/a?wait_for_change=false").unwrap(), ("/a", None));
        let watch = Watch { last_etag: Some("e"), timeout: Some(Duration::from_secs(3)) };
        let split = split_watch("/a?b?timeout_sec=3&alt=json&wait_for_change=True&last_etag=e");
        assert_eq!(split.unwrap(), ("/a?b", Some(watch)));
    }

    proptest! {
        #[test]
        fn a_path_starts_with_a_slash(target in "(http://)?[/a?&=~é]{1,9}") {
            let request = parse(&format!("GET {target} HTTP/1.1"));
            prop_assert!(request.path().ok().is_none_or(|path| path.starts_with('/')));
        }
    }
}
