//! Brings a request's target to one form, so that each route has one spelling to match.

use std::borrow::Cow;

use http::{HeaderValue, Request, Uri, header};

use crate::Options;

pub fn normalize<B>(request: &mut Request<B>, options: Options) {
    // An absolute URL's host counts, and not the header: RFC 9112, section 3.2.2.
    if let Some(authority) = request.uri().authority() {
        let host = authority.as_str().rsplit('@').next().unwrap_or_default();
        if let Ok(host) = HeaderValue::from_str(host) {
            request.headers_mut().insert(header::HOST, host);
        }
    }
    if options.raw_paths {
        return;
    }
    let Cow::Owned(mut target) = normal_path(request.uri().path()) else { return };
    if let Some(query) = request.uri().query() {
        target.push('?');
        target.push_str(query);
    }
    // It holds no character that a valid path may not.
    if let Ok(uri) = Uri::try_from(target) {
        *request.uri_mut() = uri;
    }
}

/// Decodes needless escapes and resolves dot segments, as in
/// <https://www.rfc-editor.org/rfc/rfc3986#section-6.2.2>, and merges slashes, as nginx does.
fn normal_path(path: &str) -> Cow<'_, str> {
    let is_odd = |pair: &[u8]| matches!(pair, [b'/', b'/' | b'.'] | [_, b'%']);
    if !path.starts_with('/') || !path.as_bytes().windows(2).any(is_odd) {
        return Cow::Borrowed(path);
    }
    let decoded = decode(path);
    let mut segments = Vec::new();
    let mut is_directory = false;
    for segment in decoded.split('/') {
        is_directory = matches!(segment, "" | "." | "..");
        if segment == ".." {
            segments.pop();
        } else if !is_directory {
            segments.push(segment);
        }
    }
    if is_directory {
        segments.push("");
    }
    Cow::Owned(format!("/{}", segments.join("/")))
}

/// Decodes only what a segment may hold as it is. `%2F` and `%25` stay, so a route that decodes
/// the rest still finds one segment, decoded once.
fn decode(path: &str) -> String {
    let mut pieces = path.split('%');
    let mut decoded = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let digits = piece.get(..2).filter(|it| it.bytes().all(|byte| byte.is_ascii_hexdigit()));
        match digits.and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) if byte.is_ascii_alphanumeric() || b"-._~!$&'()*+,;=:@".contains(&byte) => {
                decoded.push(byte.into());
                decoded.push_str(&piece[2..]);
            }
            Some(_) => decoded.extend(["%", piece]),
            // A lone `%` must not join what is decoded after it into a new escape.
            None => decoded.extend(["%25", piece]),
        }
    }
    decoded
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_spelling_has_one_normal_form() {
        for (path, normal) in [
            ("/a/b", "/a/b"),
            ("//a///b//", "/a/b/"),
            ("/a/./b/../c", "/a/c"),
            ("/a/b/..", "/a/"),
            ("/../../a", "/a"),
            ("/..", "/"),
            ("/a/.b/..c/...", "/a/.b/..c/..."),
            ("/%6Deta%2ddata/52%3a54", "/meta-data/52:54"),
            ("/a/%2e%2E/b", "/b"),
            ("/a%2Fb%20c%3F%252e", "/a%2Fb%20c%3F%252e"),
            ("/%%32e%+1%", "/%252e%25+1%25"),
            ("*", "*"),
        ] {
            assert_eq!(normal_path(path), normal, "{path}");
        }
    }

    #[test]
    fn an_absolute_url_names_the_host_and_keeps_its_query() {
        let request = Request::get("http://user@real:8//a?b=//.%2e").header("host", "other");
        let mut request = request.body(()).unwrap();
        normalize(&mut request, Options::default());
        assert_eq!(request.headers()["host"], "real:8");
        assert_eq!(request.uri(), "/a?b=//.%2e");
    }

    proptest! {
        #[test]
        fn the_normal_form_is_final(path in "/(/|\\.|%|%2e|%32|%2F|[2ea]|é){0,12}") {
            let normal = normal_path(&path);
            prop_assert_eq!(&normal_path(&normal), &normal);
            prop_assert!(normal.starts_with('/') && !normal.contains("//"));
            prop_assert!(normal.split('/').all(|segment| segment != "." && segment != ".."));
        }
    }
}
