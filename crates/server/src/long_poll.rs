//! Lets a long poll wait without hyper, whose buffers would be most of an idle watcher's memory.
//!
//! The connection is taken from hyper, and the request is answered outside it. Then a new hyper
//! connection is fed a stand-in request, to which it writes that answer.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    task::{Context, Poll},
};

use axum::{
    body::{Body, HttpBody},
    response::Response,
};
use bytes::Bytes;
use http::{HeaderValue, Method, Request, header};
use hyper::body::Incoming;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::{app::Site, connection::Peer};

/// A copy of the request if it is a long poll. The original's parts keep hyper's buffer alive.
pub(crate) fn detach(request: &Request<Incoming>) -> Option<Box<Request<Body>>> {
    let uri = request.uri();
    let waits =
        uri.query()?.contains("wait_for_change") && uri.path().contains("/computeMetadata/");
    if !waits || request.method() != Method::GET || !request.body().is_end_stream() {
        return None;
    }
    let mut copy = Request::get(uri.to_string()).version(request.version());
    for (name, value) in request.headers() {
        copy = copy.header(name, HeaderValue::from_bytes(value.as_bytes()).ok()?);
    }
    copy.body(Body::empty()).ok().map(Box::new)
}

/// A stream that first gives back some bytes, and tells whether a reply is still being sent.
pub(crate) struct Resumable<'a, S> {
    pub stream: S,
    pub unread: Bytes,
    pub is_sending: &'a AtomicBool,
}

impl<S: AsyncRead + Unpin> Resumable<'_, S> {
    /// The answer, with its stand-in request ready to be read. `None` if the caller hangs up.
    pub async fn wait(
        &mut self,
        site: &Site,
        peer: &Peer,
        request: Box<Request<Body>>,
    ) -> Option<Response> {
        // These two decide whether hyper keeps the connection open.
        let mut replay = format!("GET / {:?}\r\n", request.version()).into_bytes();
        for value in request.headers().get_all(header::CONNECTION) {
            replay.extend([b"connection: ", value.as_bytes(), b"\r\n"].concat());
        }
        replay.extend([b"\r\n", &*std::mem::take(&mut self.unread)].concat());
        let (mut answer, mut next) = (Box::pin(site.handle(peer, *request)), [0]);
        let answer = tokio::select! {
            answer = &mut answer => answer,
            read = self.stream.read(&mut next) => {
                read.ok().filter(|count| *count > 0)?;
                replay.extend(next);
                answer.await
            }
        };
        self.unread = replay.into();
        Some(answer)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Resumable<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.stream).poll_read(cx, buffer);
        }
        let count = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Resumable<'_, S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.is_sending.store(true, Relaxed);
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.is_sending.store(true, Relaxed);
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    /// hyper flushes only once it has written all that it holds.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.stream).poll_flush(cx);
        self.is_sending.store(flushed.is_pending(), Relaxed);
        flushed
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
