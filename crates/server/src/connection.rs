//! Serves HTTP on one connection.

use std::{
    net::IpAddr,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU8, Ordering::Relaxed},
    },
};

use axum::{body::Body, response::Response};
use firstlight_http::{Connection, Handler, Hangup, Options, RequestBody, Stream};
use firstlight_netboot::Sendfile;
use http::{Method, Request, Uri};

use crate::{guest::LastNoted, site::Site, taps::Owner};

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
}

/// A site, as one peer sees it.
struct Visit<'a> {
    site: &'a Site,
    peer: &'a Peer,
}

impl Handler for Visit<'_> {
    type Body = Body;

    fn handle(
        &self,
        request: Request<RequestBody>,
        hangup: &dyn Hangup,
    ) -> impl Future<Output = Response> + Send {
        self.site.handle(self.peer, request, hangup)
    }

    fn replies_from_memory(&self, method: &Method, uri: &Uri) -> bool {
        self.site.guest_route(method, uri).is_some()
    }
}

pub(crate) async fn serve(site: &Site, stream: impl Stream, peer: &Peer) {
    let connection = Connection::until(stream, &site.app.tasks.stopping);
    let mut options = Options::default();
    options.head_timeout = Some(site.app.config.http.header_timeout);
    if let Err(cause) = firstlight_http::serve(&connection, options, &Visit { site, peer }).await {
        tracing::debug!(peer = %peer.address, %cause, "a connection ended early");
    }
}
