//! `sendfile(2)` under hyper, which writes only from memory.
//!
//! A response body gives hyper slices of one shared block of zeros, and notes on its connection
//! which piece of a file each stands for. hyper passes a body's slices to the socket uncopied, so
//! [`SendfileStream`] knows them by their address, and has the kernel send the file in their place.
//! That holds for HTTP/1 with hyper's default buffering. `writev(false)` or `pipeline_flush(true)`
//! would copy the zeros, and then the stream fails before it sends them.

use std::{
    collections::VecDeque,
    fs::File,
    io::{self, ErrorKind, IoSlice},
    pin::Pin,
    sync::{Arc, LazyLock},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use nix::sys::sendfile::sendfile64;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
};

/// Never read or written, so it takes address space and no memory.
static STAND_IN: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; MAX_PIECE]);

pub const MAX_PIECE: usize = 4 << 20;

/// The pieces of files that one connection is yet to send.
#[derive(Clone, Default)]
pub struct Sendfile(Arc<Mutex<VecDeque<Piece>>>);

struct Piece {
    file: Arc<File>,
    offset: i64,
    length: usize,
}

impl Sendfile {
    /// What to give hyper in place of this piece of `file`, of at most [`MAX_PIECE`] bytes.
    pub(super) fn stand_in(&self, file: Arc<File>, offset: u64, length: usize) -> Bytes {
        self.0.lock().push_back(Piece { file, offset: offset.cast_signed(), length });
        Bytes::from_static(&STAND_IN[..length])
    }
}

/// A TCP connection over which [`crate::Netboot::respond`] can send files without copying them.
pub struct SendfileStream {
    stream: TcpStream,
    pieces: Sendfile,
}

impl SendfileStream {
    /// The second value goes with each request that arrives on this connection, and no other.
    pub fn new(stream: TcpStream) -> (Self, Sendfile) {
        let pieces = Sendfile::default();
        (Self { stream, pieces: pieces.clone() }, pieces)
    }

    fn poll_sendfile(&self, context: &mut Context<'_>, length: usize) -> Poll<io::Result<usize>> {
        let mut pieces = self.pieces.0.lock();
        let Some(piece) = pieces.front_mut().filter(|piece| piece.length == length) else {
            return Poll::Ready(Err(out_of_step()));
        };
        // Zero, for a file that has shrunk, makes hyper drop the connection.
        let send = || Ok(sendfile64(&self.stream, &piece.file, Some(&mut piece.offset), length)?);
        let sent = ready!(self.poll_send(context, send))?;
        piece.length -= sent;
        if piece.length == 0 {
            pieces.pop_front();
        }
        Poll::Ready(Ok(sent))
    }

    fn poll_send(
        &self,
        context: &mut Context<'_>,
        mut send: impl FnMut() -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(self.stream.poll_write_ready(context))?;
            match self.stream.try_io(Interest::WRITABLE, &mut send) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result),
            }
        }
    }
}

impl AsRef<TcpStream> for SendfileStream {
    fn as_ref(&self) -> &TcpStream {
        &self.stream
    }
}

fn is_stand_in(slice: &[u8]) -> bool {
    LazyLock::get(&STAND_IN).is_some_and(|block| block.as_ptr_range().contains(&slice.as_ptr()))
}

fn out_of_step() -> io::Error {
    io::Error::other("the HTTP server copied a body that was meant for sendfile")
}

impl AsyncWrite for SendfileStream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slice: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(slice)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let plain = match slices.iter().position(|slice| is_stand_in(slice)) {
            Some(0) => return self.poll_sendfile(context, slices[0].len()),
            Some(first) => &slices[..first],
            // hyper offers all that it holds, so a piece with no stand-in here has been copied.
            None if LazyLock::get(&STAND_IN).is_some() && !self.pieces.0.lock().is_empty() => {
                return Poll::Ready(Err(out_of_step()));
            }
            None => slices,
        };
        // Tokio would call writev(2), which passes through the file layer's checks first.
        self.poll_send(context, || SockRef::from(&self.stream).send_vectored(plain))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl AsyncRead for SendfileStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}
