//! A client that sends its bytes in pieces, closes its sending side, and keeps what it is sent.

use std::{
    io,
    pin::Pin,
    sync::LazyLock,
    task::{Context, Poll},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    runtime::{Builder, Runtime},
};

pub static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().enable_time().build().unwrap());

pub struct Client<'a> {
    unsent: &'a [u8],
    piece_size: usize,
    /// The server has to wait before each piece.
    has_waited: bool,
    pub received: Vec<u8>,
}

impl<'a> Client<'a> {
    pub fn new(bytes: &'a [u8], piece_size: usize) -> Self {
        Self { unsent: bytes, piece_size, has_waited: false, received: Vec::new() }
    }
}

impl AsyncRead for Client<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.has_waited = !self.has_waited;
        if self.has_waited {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        let size = self.piece_size.min(self.unsent.len()).min(buffer.remaining());
        let (piece, rest) = self.unsent.split_at(size);
        buffer.put_slice(piece);
        self.unsent = rest;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Client<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.received.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

/// Puts HTTP's own words, which the fuzzer would take long to find, in place of some bytes.
pub fn with_keywords(bytes: &[u8]) -> Vec<u8> {
    const WORDS: [&str; 16] = [
        "GET /",
        "PUT /",
        "HEAD /",
        "GET http://",
        " HTTP/1.1\r\n",
        " HTTP/1.0\r\n",
        "\r\n",
        "Content-Length: ",
        "Transfer-Encoding: chunked\r\n",
        "Connection: ",
        "close",
        "keep-alive",
        "Expect: 100-continue\r\n",
        "?wait_for_change=true&timeout_sec=",
        "0\r\n\r\n",
        "GET / HTTP/1.1\r\n\r\n",
    ];
    let word = |byte: &u8| WORDS.get(usize::from(byte.wrapping_sub(0xf0)));
    bytes
        .iter()
        .flat_map(|byte| word(byte).map_or(vec![*byte], |it| it.as_bytes().into()))
        .collect()
}
