//! Serves HTTP on one connection.

use std::{
    convert::Infallible,
    io::{self, Cursor},
    net::IpAddr,
    pin::{Pin, pin},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU8, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use firstlight_netboot::Sendfile;
use futures_util::{FutureExt, future::poll_fn};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio_util::sync::WaitForCancellationFutureOwned;

use crate::{App, app::Site, bodyless, guest::LastNoted, taps::Owner};

/// Bounds a request's head, and so what an idle caller can make us hold.
pub(crate) const MAX_HEAD_SIZE: usize = 64 << 10;
const LINGER: Duration = Duration::from_secs(2);

/// Which routes a listener offers. Health is on all of them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Exposure {
    Everything,
    Guests,
    Admin,
}

/// The other end of a connection, and what a handler asks of that connection.
pub(crate) struct Peer {
    pub address: IpAddr,
    /// Set on a tap. There the address is whatever the guest chose, and counts for nothing.
    pub tap_owner: Option<Arc<Owner>>,
    /// Zero unless a new limit is waiting to be set.
    hop_limit: AtomicU8,
    has_unread_body: AtomicBool,
    pub last_noted: LastNoted,
    /// Set if the connection is plain TCP.
    pub sendfile: OnceLock<Sendfile>,
}

impl Peer {
    pub fn new(address: IpAddr) -> Self {
        Self {
            address: address.to_canonical(),
            tap_owner: None,
            hop_limit: 0.into(),
            has_unread_body: false.into(),
            last_noted: LastNoted::default(),
            sendfile: OnceLock::new(),
        }
    }

    pub fn on_tap(address: IpAddr, owner: Arc<Owner>) -> Self {
        Self { tap_owner: Some(owner), ..Self::new(address) }
    }

    /// Holds for the rest of the connection, since a reply may have to be sent again.
    pub fn limit_hops(&self, hops: u8) {
        self.hop_limit.store(hops, Relaxed);
    }

    /// The limit that is waiting to be set, if there is one.
    pub fn take_hop_limit(&self) -> Option<u8> {
        Some(self.hop_limit.swap(0, Relaxed)).filter(|hops| *hops > 0)
    }

    pub fn expect_unread_body(&self) {
        self.has_unread_body.store(true, Relaxed);
    }
}

/// Tells one connection's task that the server is stopping.
pub(crate) struct Stop<'a> {
    app: &'a App,
    cancelled: Pin<&'a mut WaitForCancellationFutureOwned>,
    will_wake: bool,
}

impl Stop<'_> {
    pub fn is_due(&mut self, cx: &mut Context<'_>) -> bool {
        // Polling takes locks, and once is enough for it to wake this task.
        let must_poll = !std::mem::replace(&mut self.will_wake, true);
        (must_poll && self.cancelled.poll_unpin(cx).is_ready()) || self.app.is_stopping()
    }
}

pub(crate) async fn serve(
    site: &Site,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: &Peer,
) {
    // A token of its own, so that connections do not contend for one lock.
    let cancelled = pin!(site.app.stopping.child_token().cancelled_owned());
    let mut stop = Stop { app: &site.app, cancelled, will_wake: false };
    let ended = match bodyless::serve(site, &mut stream, peer, &mut stop).await {
        Ok(Some(unread)) => Box::pin(serve_any(site, &mut stream, unread, peer, &mut stop)).await,
        ended => ended.map(drop),
    };
    if let Err(cause) = ended {
        tracing::debug!(peer = %peer.address, %cause, "a connection ended early");
    }
}

async fn serve_any(
    site: &Site,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    unread: Vec<u8>,
    peer: &Peer,
    stop: &mut Stop<'_>,
) -> io::Result<()> {
    let (reader, writer) = tokio::io::split(stream);
    let mut stream = tokio::io::join(Cursor::new(unread).chain(reader), writer);
    let service = service_fn(|request| site.handle(peer, request).map(Ok::<_, Infallible>));
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(site.app.config.http.header_timeout)
        .max_buf_size(MAX_HEAD_SIZE)
        .serve_connection(TokioIo::new(&mut stream), service);
    let mut is_closing = false;
    let ended = poll_fn(|cx| match connection.poll_unpin(cx) {
        Poll::Pending if !is_closing && stop.is_due(cx) => {
            is_closing = true;
            Pin::new(&mut connection).graceful_shutdown();
            connection.poll_unpin(cx)
        }
        progress => progress,
    })
    .await;
    drop(connection);
    // Closing on unread data resets the connection, and the client would never see our reply.
    if peer.has_unread_body.load(Relaxed) {
        let drained = async { tokio::io::copy(&mut stream, &mut tokio::io::sink()).await };
        _ = site.app.stopping.run_until_cancelled(tokio::time::timeout(LINGER, drained)).await;
    }
    ended.map_err(io::Error::other)
}
