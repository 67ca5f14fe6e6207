//! Answers guests' requests that have no body, without hyper's per-connection buffers and state.
//! Those are most of an idle watcher's memory, and a sixth of the time of a request.
//!
//! Only HTTP/1.1 whose framing is beyond doubt is taken here. At the first request that is
//! anything else, malformed ones included, hyper gets the connection and every unanswered byte.

use std::{
    cell::RefCell,
    io::{self, Write},
    mem::{self, MaybeUninit},
    pin::{Pin, pin},
    task::Poll,
    time::{SystemTime, UNIX_EPOCH},
};

use axum::{body::Body, response::Response};
use bytes::{Buf, Bytes};
use futures_util::{FutureExt, future::poll_fn};
use http::{HeaderName, HeaderValue, Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Empty};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    time::{Instant, Sleep, sleep_until},
};

use crate::{
    app::Site,
    connection::{MAX_HEAD_SIZE, Peer, Stop},
};

const MAX_HEADERS: usize = 32;
const READ_SIZE: usize = 512;

type Bodyless = Request<Empty<Bytes>>;

enum Head {
    Partial,
    ForHyper,
    Taken { request: Bodyless, length: usize, is_last: bool },
}

/// Returns what hyper is to start from, or `None` once the connection has ended.
pub(crate) async fn serve<S: AsyncRead + AsyncWrite + Unpin>(
    site: &Site,
    stream: &mut S,
    peer: &Peer,
    stop: &mut Stop<'_>,
) -> io::Result<Option<Vec<u8>>> {
    let patience = site.app.config.http.header_timeout;
    let (mut input, mut alarm) = (Vec::new(), pin!(sleep_until(Instant::now() + patience)));
    loop {
        let (deadline, mut searched) = (Instant::now() + patience, 0);
        let reply = loop {
            // A head that trickles in is parsed at its start and its end, not at every byte.
            let is_worth_parsing = match searched {
                0 => !input.is_empty(),
                _ => has_blank_line(&input[searched - 1..]),
            };
            match if is_worth_parsing { parse(&input, site) } else { Head::Partial } {
                Head::Taken { request, length, is_last } => {
                    input.drain(..length);
                    // Boxed, so that requests reuse memory that is in the processor's cache.
                    break Box::pin(reply(site, stream, peer, &mut input, request, is_last));
                }
                Head::Partial if input.len() < MAX_HEAD_SIZE => searched = input.len(),
                _ => return Ok(Some(input)),
            }
            if !read_more(stream, &mut input, (alarm.as_mut(), deadline), stop).await? {
                return stream.shutdown().await.map(|()| None);
            }
        };
        if !reply.await? {
            return Ok(None);
        }
    }
}

/// Returns whether the connection is open for another request.
async fn reply(
    site: &Site,
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    peer: &Peer,
    input: &mut Vec<u8>,
    request: Bodyless,
    is_last: bool,
) -> io::Result<bool> {
    let may_wait = request.uri().query().is_some();
    let response = {
        let mut answer = pin!(site.handle(peer, request));
        tokio::select! {
            biased;
            response = &mut answer => response,
            // A watcher that hangs up must free its place.
            read = stream.read_buf(input), if may_wait => match read? {
                0 => return Ok(false),
                _ => answer.await,
            },
        }
    };
    let is_last =
        is_last || site.app.is_stopping() || response.headers().contains_key(header::CONNECTION);
    send(stream, response, is_last).await?;
    if is_last { stream.shutdown().await.map(|()| false) } else { Ok(true) }
}

/// Returns false if the caller hangs up or is late, or the server stops while it is idle.
async fn read_more(
    stream: &mut (impl AsyncRead + Unpin),
    input: &mut Vec<u8>,
    (mut alarm, deadline): (Pin<&mut Sleep>, Instant),
    stop: &mut Stop<'_>,
) -> io::Result<bool> {
    let is_idle = input.is_empty();
    input.reserve(READ_SIZE);
    let mut read = pin!(stream.read_buf(input));
    poll_fn(|cx| {
        if let Poll::Ready(count) = read.poll_unpin(cx) {
            return Poll::Ready(count.map(|count| count > 0));
        }
        // The alarm is moved only when it rings, which is far less often than for each request.
        while alarm.poll_unpin(cx).is_ready() {
            if alarm.deadline() >= deadline {
                return Poll::Ready(Ok(false));
            }
            alarm.as_mut().reset(deadline);
        }
        if is_idle && stop.is_due(cx) { Poll::Ready(Ok(false)) } else { Poll::Pending }
    })
    .await
}

/// `tail` starts one byte before what is new, since a line's end may be split.
fn has_blank_line(tail: &[u8]) -> bool {
    tail.starts_with(b"\r\n") || tail.windows(2).any(|pair| matches!(pair, b"\n\r" | b"\n\n"))
}

fn parse(input: &[u8], site: &Site) -> Head {
    let mut headers = [const { MaybeUninit::uninit() }; MAX_HEADERS];
    let mut head = httparse::Request::new(&mut []);
    match head.parse_with_uninit_headers(input, &mut headers) {
        Ok(httparse::Status::Partial) => Head::Partial,
        Ok(httparse::Status::Complete(length)) => bodyless(&head)
            .filter(|(request, _)| site.guest_route(request.method(), request.uri()).is_some())
            .map_or(Head::ForHyper, |(request, is_last)| Head::Taken { request, length, is_last }),
        Err(_) => Head::ForHyper,
    }
}

/// The request, and whether its sender wants the connection closed after it.
fn bodyless(head: &httparse::Request<'_, '_>) -> Option<(Bodyless, bool)> {
    let (mut request, mut is_last) = (Request::new(Empty::new()), false);
    *request.method_mut() = head.method?.parse().ok().filter(|method| method != Method::HEAD)?;
    *request.uri_mut() = head.path.filter(|_| head.version == Some(1))?.parse().ok()?;
    for httparse::Header { name, value } in head.headers.iter() {
        let name = HeaderName::from_bytes(name.as_bytes()).ok()?;
        match name {
            header::CONNECTION if value.eq_ignore_ascii_case(b"close") => is_last = true,
            header::CONNECTION if value.eq_ignore_ascii_case(b"keep-alive") => {}
            header::CONTENT_LENGTH if value == b"0" => {}
            header::CONNECTION | header::CONTENT_LENGTH | header::TRANSFER_ENCODING => return None,
            _ => {}
        }
        request.headers_mut().append(name, HeaderValue::from_bytes(value).ok()?);
    }
    Some((request, is_last))
}

async fn send(
    stream: &mut (impl AsyncWrite + Unpin),
    mut response: Response,
    is_last: bool,
) -> io::Result<()> {
    let body = mem::replace(response.body_mut(), Body::empty()).collect().await;
    let body = body.map_err(io::Error::other)?.to_bytes();
    let head = head_of(response, body.len(), is_last)?;
    stream.write_all_buf(&mut Buf::chain(head.as_slice(), body)).await?;
    stream.flush().await
}

fn head_of(response: Response, body_length: usize, is_last: bool) -> io::Result<Vec<u8>> {
    let (status, mut head) = (response.status(), Vec::with_capacity(256));
    let mut line = |parts: &[&[u8]]| {
        parts.iter().for_each(|part| head.extend_from_slice(part));
        head.extend_from_slice(b"\r\n");
    };
    let reason = status.canonical_reason().unwrap_or_default();
    line(&[b"HTTP/1.1 ", status.as_str().as_bytes(), b" ", reason.as_bytes()]);
    for (name, value) in response.headers() {
        if name != header::CONNECTION && name != header::CONTENT_LENGTH {
            line(&[name.as_ref(), b": ", value.as_bytes()]);
        }
    }
    if is_last {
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
