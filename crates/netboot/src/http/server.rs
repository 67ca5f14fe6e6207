//! An HTTP server of netboot's own, for when there is no other to mount it in.

use std::{convert::Infallible, net::SocketAddr, sync::Arc, time::Duration};

use http::Request;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::SockRef;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::Semaphore,
};

use super::SendfileStream;
use crate::Netboot;

const HEADER_TIMEOUT: Duration = Duration::from_secs(10);

/// A machine that is switched off in mid-download never closes its connection.
const STALL_TIMEOUT: Duration = Duration::from_secs(120);

/// Serves until it is dropped. Connections over the limit wait in the listener's queue.
pub async fn serve_http(netboot: Arc<Netboot>, listener: TcpListener, max_connections: usize) {
    let places = Arc::new(Semaphore::new(max_connections.min(Semaphore::MAX_PERMITS)));
    while let Ok(place) = Arc::clone(&places).acquire_owned().await {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let netboot = Arc::clone(&netboot);
                tokio::spawn(async move {
                    serve_connection(&netboot, stream, peer).await;
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn serve_connection(netboot: &Netboot, stream: TcpStream, peer: SocketAddr) {
    // These fail only if the client has already left.
    _ = stream.set_nodelay(true);
    _ = SockRef::from(&stream).set_tcp_user_timeout(Some(STALL_TIMEOUT));
    let (stream, sendfile) = SendfileStream::new(stream);
    let service = service_fn(|request: Request<Incoming>| async {
        let (request, _) = request.into_parts();
        Ok::<_, Infallible>(netboot.respond(&request, peer.ip(), Some(&sendfile)).await)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
    if let Err(error) = builder.serve_connection(TokioIo::new(stream), service).await {
        tracing::debug!(from = %peer, "a connection ended early: {error}");
    }
}
