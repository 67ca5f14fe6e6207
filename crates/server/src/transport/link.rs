//! The stream under a connection, whose replies can be given a hop limit.

use std::{
    io::{self, IoSlice},
    net::IpAddr,
    pin::Pin,
    task::{Context, Poll},
};

use firstlight_netboot::SendfileStream;
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use super::peer::Peer;

/// A TCP stream, of the kernel's or of a tap's.
pub(crate) trait Transport: AsyncRead + AsyncWrite + Unpin + Send {
    fn limit_hops(&self, peer: IpAddr, hops: u8) -> io::Result<()>;
}

impl Transport for TcpStream {
    fn limit_hops(&self, peer: IpAddr, hops: u8) -> io::Result<()> {
        match peer {
            IpAddr::V4(_) => SockRef::from(self).set_ttl_v4(hops.into()),
            IpAddr::V6(_) => SockRef::from(self).set_unicast_hops_v6(hops.into()),
        }
    }
}

impl Transport for SendfileStream {
    fn limit_hops(&self, peer: IpAddr, hops: u8) -> io::Result<()> {
        self.as_ref().limit_hops(peer, hops)
    }
}

impl Transport for firstlight_tap::Stream {
    fn limit_hops(&self, _: IpAddr, hops: u8) -> io::Result<()> {
        self.lower_hop_limit(hops);
        Ok(())
    }
}

/// A stream that takes up its peer's hop limit before it writes.
pub(crate) struct Link<'a, S> {
    pub stream: S,
    pub peer: &'a Peer,
}

impl<'a> Link<'a, SendfileStream> {
    /// For HTTP with nothing between it and the socket, so that files are sent without a copy.
    pub fn plain(stream: TcpStream, peer: &'a Peer) -> Self {
        let (stream, sendfile) = SendfileStream::new(stream);
        peer.sendfile.get_or_init(|| sendfile);
        Self { stream, peer }
    }
}

impl<S: Transport> Link<'_, S> {
    fn writer(&mut self) -> io::Result<Pin<&mut S>> {
        if let Some(hops) = self.peer.take_hop_limit() {
            self.stream.limit_hops(self.peer.address, hops)?;
        }
        Ok(Pin::new(&mut self.stream))
    }
}

impl<S: Transport> AsyncRead for Link<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<S: Transport> AsyncWrite for Link<'_, S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.writer()?.poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.writer()?.poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
