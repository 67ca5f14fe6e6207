//! Gives a [`Handler`] its plain requests through the bodyless loop: HTTP/1.1 with no body, whose
//! framing is beyond doubt. Their replies are written as hyper would write them.

use std::{
    cell::RefCell,
    io::{self, Write},
    time::{SystemTime, UNIX_EPOCH},
};

use http::{HeaderName, HeaderValue, Method, Request, StatusCode, header, response::Parts};
use http_body_util::BodyExt;

use crate::{
    Connection, Handler, Hangup, Options, RequestBody, Stream,
    bodyless::{Reply, Service, Then},
    target,
};

pub struct Plain<'a, H, S> {
    pub handler: &'a H,
    pub options: Options,
    pub connection: &'a Connection<S>,
}

impl<H: Handler, S: Stream> Service for Plain<'_, H, S> {
    /// With what its sender wants done after it.
    type Request = (Request<RequestBody>, Then);

    fn accept(&self, head: &httparse::Request<'_, '_>) -> Option<Self::Request> {
        let method: Method = head.method?.parse().ok()?;
        if head.version != Some(1) || method == Method::HEAD || method == Method::CONNECT {
            return None;
        }
        let mut request = Request::new(RequestBody::default());
        *request.method_mut() = method;
        *request.uri_mut() = head.path?.parse().ok()?;
        let mut then = Then::KeepAlive;
        for httparse::Header { name, value } in head.headers.iter() {
            let name = HeaderName::from_bytes(name.as_bytes()).ok()?;
            match name {
                header::CONNECTION if value.eq_ignore_ascii_case(b"close") => then = Then::Close,
                header::CONNECTION if value.eq_ignore_ascii_case(b"keep-alive") => {}
                header::CONTENT_LENGTH if value == b"0" => {}
                header::CONNECTION | header::CONTENT_LENGTH | header::TRANSFER_ENCODING => {
                    return None;
                }
                _ => {}
            }
            request.headers_mut().append(name, HeaderValue::from_bytes(value).ok()?);
        }
        target::normalize(&mut request, self.options);
        let is_plain = self.handler.replies_from_memory(request.method(), request.uri());
        is_plain.then_some((request, then))
    }

    async fn answer(
        &self,
        (request, mut then): Self::Request,
        hangup: &dyn Hangup,
    ) -> io::Result<Reply> {
        let (parts, body) = self.handler.handle(request, hangup).await.into_parts();
        let body = body.collect().await.map_err(io::Error::other)?.to_bytes();
        if parts.headers.contains_key(header::CONNECTION) || self.connection.stopping.is_cancelled()
        {
            then = Then::Close;
        }
        Ok(Reply::new(head_of(&parts, body.len(), then)?, body, then))
    }
}

fn head_of(response: &Parts, body_length: usize, then: Then) -> io::Result<Vec<u8>> {
    let mut head = Vec::with_capacity(256);
    let mut line = |parts: &[&[u8]]| {
        parts.iter().for_each(|part| head.extend_from_slice(part));
        head.extend_from_slice(b"\r\n");
    };
    let status = response.status;
    let reason = status.canonical_reason().unwrap_or_default();
    line(&[b"HTTP/1.1 ", status.as_str().as_bytes(), b" ", reason.as_bytes()]);
    for (name, value) in &response.headers {
        if name != header::CONNECTION && name != header::CONTENT_LENGTH {
            line(&[name.as_ref(), b": ", value.as_bytes()]);
        }
    }
    if then != Then::KeepAlive {
        line(&[b"connection: close"]);
    }
    with_date(|date| line(&[b"date: ", date.as_bytes()]));
    if !matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED) {
        write!(head, "content-length: {body_length}\r\n")?;
    }
    head.extend_from_slice(b"\r\n");
    Ok(head)
}

/// Formats it once a second.
fn with_date(write: impl FnOnce(&str)) {
    thread_local!(static DATE: RefCell<(u64, String)> = const { RefCell::new((0, String::new())) });
    let now = SystemTime::now().max(UNIX_EPOCH);
    let second = now.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
    DATE.with_borrow_mut(|date| {
        if date.0 != second || date.1.is_empty() {
            *date = (second, httpdate::fmt_http_date(now));
        }
        write(&date.1);
    });
}
