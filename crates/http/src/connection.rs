//! A stream, and the bytes that were read from it and not yet used.

use std::{
    io::{self, IoSlice},
    pin::{Pin, pin},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, Bytes};
use futures_util::{FutureExt, future::poll_fn};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf},
    time::timeout,
};
use tokio_util::sync::CancellationToken;

const READ_SIZE: usize = 512;
/// The most that a client may send behind a request that waits.
const MAX_READ_AHEAD: usize = 8 << 10;
/// How long a closing connection waits for more input, and how long it goes on reading in all.
const LINGER_SILENCE: Duration = Duration::from_secs(2);
const LINGER_TIMEOUT: Duration = Duration::from_secs(30);
const LINGER_READ_SIZE: usize = 64 << 10;

/// What HTTP can be spoken over.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

/// One client's connection.
pub struct Connection<S> {
    /// A loop and its handler both read. They share a task, so the lock is never contended.
    inner: Mutex<Inner<S>>,
    pub(crate) stopping: CancellationToken,
}

struct Inner<S> {
    stream: S,
    unread: Vec<u8>,
}

/// Tells a handler that its client will send no more.
///
/// TCP shows a client that has left just as it shows one that has only closed its sending side. So
/// a long poll answers at once with what it has: that serves the second, and frees the first's place.
pub trait Hangup: Sync {
    /// Also ready once the client has sent more behind its request than we will hold.
    fn poll_hangup(&self, context: &mut Context<'_>) -> Poll<()>;
}

impl dyn Hangup + '_ {
    /// Ends when [`Hangup::poll_hangup`] is ready.
    pub async fn wait(&self) {
        poll_fn(|context| self.poll_hangup(context)).await
    }
}

impl<S: Stream> Connection<S> {
    /// A connection that only its client ends.
    pub fn new(stream: S) -> Self {
        Self::until(stream, &CancellationToken::new())
    }

    /// Once `stopping` is cancelled, the request in progress is the last.
    pub fn until(stream: S, stopping: &CancellationToken) -> Self {
        let inner = Mutex::new(Inner { stream, unread: Vec::new() });
        // A token of its own, so that connections do not contend for one lock.
        Self { inner, stopping: stopping.child_token() }
    }

    pub(crate) fn unread(&self) -> MappedMutexGuard<'_, Vec<u8>> {
        MutexGuard::map(self.inner.lock(), |inner| &mut inner.unread)
    }

    /// Adds to the unread bytes. Zero means that the client has closed its sending side.
    pub(crate) fn poll_fill(&self, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let Inner { stream, unread } = &mut *self.inner.lock();
        unread.reserve(READ_SIZE);
        pin!(stream.read_buf(unread)).poll_unpin(context)
    }

    pub(crate) async fn send(&self, head: &[u8], body: Bytes) -> io::Result<()> {
        let mut stream = self;
        stream.write_all_buf(&mut Buf::chain(head, body)).await?;
        stream.flush().await
    }

    pub(crate) async fn shut_down(&self) -> io::Result<()> {
        let mut stream = self;
        stream.shutdown().await
    }

    /// Discards what the client still sends. Closing on unread data would reset the connection,
    /// and take the last reply along: <https://www.rfc-editor.org/rfc/rfc9112#section-9.6>.
    pub(crate) async fn linger(&self) {
        let discard = async {
            loop {
                self.unread().clear();
                let read = timeout(LINGER_SILENCE, poll_fn(|context| self.poll_fill(context)));
                let Ok(Ok(count @ 1..)) = read.await else { return };
                // The buffer grows only for a client that is in the middle of a large upload.
                self.unread().reserve(count.min(LINGER_READ_SIZE.saturating_sub(count)));
            }
        };
        self.stopping.run_until_cancelled(timeout(LINGER_TIMEOUT, discard)).await;
    }
}

impl<S: Stream> Hangup for Connection<S> {
    fn poll_hangup(&self, context: &mut Context<'_>) -> Poll<()> {
        while self.unread().len() < MAX_READ_AHEAD {
            if !matches!(ready!(self.poll_fill(context)), Ok(1..)) {
                break;
            }
            // hyper may be waiting for these very bytes, as the request's body.
            context.waker().wake_by_ref();
        }
        Poll::Ready(())
    }
}

impl<S: Stream> AsyncRead for &Connection<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Inner { stream, unread } = &mut *self.inner.lock();
        if unread.is_empty() {
            return Pin::new(stream).poll_read(context, buffer);
        }
        let count = unread.len().min(buffer.remaining());
        buffer.put_slice(unread.drain(..count).as_slice());
        Poll::Ready(Ok(()))
    }
}

impl<S: Stream> AsyncWrite for &Connection<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner.lock().stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner.lock().stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.lock().stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner.lock().stream).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner.lock().stream).poll_shutdown(context)
    }
}
