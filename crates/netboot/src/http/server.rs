//! An HTTP server of netboot's own, for when there is no other to mount it in.

use std::{net::IpAddr, sync::Arc, time::Duration};

use firstlight_http::{Connection, Handler, Hangup, Options, Permits, RequestBody};
use http::{Request, Response};
use socket2::SockRef;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};

use super::{Body, Sendfile, SendfileStream};
use crate::Netboot;

const HEADER_TIMEOUT: Duration = Duration::from_secs(10);

/// A machine that is switched off in mid-download never closes its connection.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

/// However low the limit is, one address may have this many, as machines behind a NAT share one.
const MIN_FROM_ONE_ADDRESS: usize = 16;

/// Serves until it is dropped. Connections over the limit wait in the listener's queue. One address
/// may hold half of them, and any more of its own are closed.
pub async fn serve_http(netboot: Arc<Netboot>, listener: TcpListener, max_connections: usize) {
    let places = Arc::new(Semaphore::new(max_connections.min(Semaphore::MAX_PERMITS)));
    let permits = Arc::new(Permits::default());
    let most_from_one = (max_connections / 2).max(MIN_FROM_ONE_ADDRESS);
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        let (stream, caller) = match listener.accept().await {
            Ok((stream, peer)) => (stream, peer.ip()),
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let Ok(permit) = permits.acquire(caller, usize::MAX, most_from_one) else {
            tracing::debug!(from = %caller, "this address holds half of --max-connections");
            continue;
        };
        let netboot = Arc::clone(&netboot);
        tokio::spawn(async move {
            serve_connection(&netboot, stream, caller).await;
            drop((permit, place));
        });
    }
}

struct Machine<'a> {
    netboot: &'a Netboot,
    address: IpAddr,
    sendfile: Sendfile,
}

impl Handler for Machine<'_> {
    type Body = Body;

    async fn handle(&self, request: Request<RequestBody>, _: &dyn Hangup) -> Response<Body> {
        let (request, _) = request.into_parts();
        self.netboot.respond(&request, self.address, Some(&self.sendfile)).await
    }
}

async fn serve_connection(netboot: &Netboot, stream: TcpStream, address: IpAddr) {
    // These fail only if the client has already left.
    _ = stream.set_nodelay(true);
    _ = SockRef::from(&stream).set_tcp_user_timeout(Some(STALL_TIMEOUT));
    let (stream, sendfile) = SendfileStream::new(stream);
    let machine = Machine { netboot, address, sendfile };
    let mut options = Options::default();
    options.head_timeout = Some(HEADER_TIMEOUT);
    if let Err(error) = firstlight_http::serve(&Connection::new(stream), options, &machine).await {
        tracing::debug!(from = %address, "a connection ended early: {error}");
    }
}
