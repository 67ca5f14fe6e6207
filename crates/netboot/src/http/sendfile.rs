//! `sendfile(2)` under hyper, which writes only from memory.
//!
//! A response body gives hyper slices of one shared block of zeros, and notes on its connection
//! which piece of a file each stands for. hyper passes a body's slices to the socket uncopied, so
//! [`SendfileStream`] knows them by their address, and has the kernel send the file in their place.
//! That holds for HTTP/1 with hyper's default buffering. `writev(false)` or `pipeline_flush(true)`
//! would copy the zeros, and then the stream fails before it sends them.
//!
//! `sendfile` waits for the disk even on a non-blocking socket. So a worker calls it only for a
//! piece that is in the page cache, and any other piece is sent from a blocking thread.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind, IoSlice},
    os::fd::AsFd,
    pin::Pin,
    sync::{Arc, LazyLock},
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use nix::{
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::sendfile::sendfile64,
};
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
    task::JoinHandle,
};

use crate::files::{DiskPermit, OpenFile};

/// Never read or written, so it takes address space and no memory.
static STAND_IN: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; MAX_PIECE]);

pub const MAX_PIECE: usize = 4 << 20;

/// Pages may be evicted while a slow client takes its piece, so they are looked for again.
const PROBE_LIFETIME: Duration = Duration::from_millis(100);

/// The pieces of files that one connection is yet to send.
#[derive(Clone, Default)]
pub struct Sendfile(Arc<Mutex<VecDeque<Piece>>>);

struct Piece {
    file: Arc<OpenFile>,
    offset: u64,
    length: usize,
    state: State,
}

enum State {
    Unprobed,
    /// The piece was in the page cache at this time.
    InMemory(Instant),
    /// It was not, so each call takes these three steps.
    WaitingForSocket,
    WaitingForThread(BoxFuture<'static, io::Result<DiskPermit>>),
    Sending(JoinHandle<io::Result<usize>>),
}

impl Piece {
    fn probe(&self) -> State {
        match self.file.is_in_memory(self.offset, self.length) {
            true => State::InMemory(Instant::now()),
            false => State::WaitingForSocket,
        }
    }
}

impl Sendfile {
    /// What to give hyper in place of this piece of `file`, of at most [`MAX_PIECE`] bytes.
    pub(super) fn stand_in(&self, file: Arc<OpenFile>, offset: u64, length: usize) -> Bytes {
        self.0.lock().push_back(Piece { file, offset, length, state: State::Unprobed });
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
        let sent = ready!(self.poll_piece(context, piece))?;
        piece.offset += sent as u64;
        piece.length -= sent;
        if piece.length == 0 {
            pieces.pop_front();
        }
        Poll::Ready(Ok(sent))
    }

    fn poll_piece(&self, context: &mut Context<'_>, piece: &mut Piece) -> Poll<io::Result<usize>> {
        let (offset, length) = (piece.offset, piece.length);
        loop {
            piece.state = match &mut piece.state {
                State::InMemory(probed) if probed.elapsed() < PROBE_LIFETIME => {
                    let send = || send_part(&self.stream, &piece.file, offset, length);
                    return self.poll_send(context, send);
                }
                State::Unprobed | State::InMemory(_) => piece.probe(),
                State::WaitingForSocket => {
                    ready!(self.poll_send(context, || check_writable(&self.stream)))?;
                    State::WaitingForThread(piece.file.disk.clone().permit().boxed())
                }
                State::WaitingForThread(permit) => {
                    let permit = ready!(permit.poll_unpin(context));
                    piece.state = State::WaitingForSocket;
                    // Its own descriptor, since the call may outlast the connection.
                    let socket = self.stream.as_fd().try_clone_to_owned()?;
                    let file = Arc::clone(&piece.file);
                    State::Sending(permit?.spawn(move || send_part(socket, &file, offset, length)))
                }
                State::Sending(call) => {
                    let result = ready!(call.poll_unpin(context));
                    piece.state = State::WaitingForSocket;
                    match result? {
                        Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                        result => return Poll::Ready(result),
                    }
                }
            };
        }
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

fn send_part(socket: impl AsFd, file: &OpenFile, offset: u64, length: usize) -> io::Result<usize> {
    Ok(sendfile64(socket, &**file, Some(&mut offset.cast_signed()), length)?)
}

/// Tokio takes a socket for writable until a call of its own would block, and it knows nothing of
/// what a blocking thread has sent. This is such a call, and it sends no bytes.
fn check_writable(socket: &TcpStream) -> io::Result<usize> {
    match poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLOUT)], PollTimeout::ZERO) {
        Ok(0) => Err(ErrorKind::WouldBlock.into()),
        // The send will meet the same error, if it is one that lasts.
        Ok(_) | Err(_) => Ok(0),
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
