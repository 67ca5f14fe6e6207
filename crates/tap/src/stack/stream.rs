//! A connection as its service sees it.

use std::{
    io::{self, IoSlice},
    net::SocketAddrV4,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use smoltcp::{
    iface::{SocketHandle, SocketSet},
    socket::tcp::{RecvError, Socket},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// What a stream shares with its connection.
pub struct Shared {
    /// A set of one: smoltcp would search a common set for every segment.
    pub sockets: SocketSet<'static>,
    handle: SocketHandle,
    /// The guest spoke last, so the silence is ours.
    pub reply_owed: bool,
    pub stream_dropped: bool,
    pub hop_limit: u8,
}

impl Shared {
    pub fn new(socket: Socket<'static>) -> Self {
        let mut sockets = SocketSet::new(Vec::with_capacity(1));
        let handle = sockets.add(socket);
        Self { sockets, handle, reply_owed: false, stream_dropped: false, hop_limit: u8::MAX }
    }

    pub fn socket(&mut self) -> &mut Socket<'static> {
        self.sockets.get_mut(self.handle)
    }
}

/// A TCP connection from the guest. Dropping it sends what was written, and then closes.
pub struct Stream {
    pub(super) shared: Arc<Mutex<Shared>>,
    pub(super) driver: Arc<AtomicWaker>,
    pub(super) peer: SocketAddrV4,
}

impl Stream {
    /// What the guest claims. It identifies nobody.
    pub fn peer_addr(&self) -> SocketAddrV4 {
        self.peer
    }

    /// For the rest of the connection. It never raises the listener's limit.
    pub fn lower_hop_limit(&self, hops: u8) {
        self.shared.lock().hop_limit = hops;
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut shared = self.shared.lock();
        let received = shared.socket().recv(|data| {
            let count = data.len().min(buffer.remaining());
            buffer.put_slice(&data[..count]);
            (count, count)
        });
        match received {
            Ok(0) if buffer.remaining() > 0 => {
                shared.socket().register_recv_waker(context.waker());
                Poll::Pending
            }
            Ok(_) => {
                shared.reply_owed = true;
                self.driver.wake();
                Poll::Ready(Ok(()))
            }
            Err(RecvError::Finished) => Poll::Ready(Ok(())),
            Err(RecvError::InvalidState) => Poll::Ready(Err(io::ErrorKind::ConnectionReset.into())),
        }
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut shared = self.shared.lock();
        let socket = shared.socket();
        if socket.may_send() && !socket.can_send() {
            socket.register_send_waker(context.waker());
            return Poll::Pending;
        }
        let mut written = 0;
        for part in parts {
            written += socket.send_slice(part).map_err(|_| io::ErrorKind::BrokenPipe)?;
        }
        shared.reply_owed = false;
        self.driver.wake();
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.shared.lock().socket().close();
        self.driver.wake();
        Poll::Ready(Ok(()))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let mut shared = self.shared.lock();
        shared.socket().close();
        shared.stream_dropped = true;
        self.driver.wake();
    }
}
