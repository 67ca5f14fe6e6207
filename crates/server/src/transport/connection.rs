//! Serves HTTP on one connection.

use std::time::Duration;

use axum::body::Body;
use firstlight_http::{Connection, Handler, Options, Stream};

use super::{peer::Peer, tasks::Tasks};

pub(crate) async fn serve_connection(
    stream: impl Stream,
    peer: &Peer,
    handler: &impl Handler<Body = Body>,
    header_timeout: Duration,
    tasks: &Tasks,
) {
    let connection = Connection::until(stream, &tasks.stopping);
    let mut options = Options::default();
    options.head_timeout = Some(header_timeout);
    if let Err(cause) = firstlight_http::serve(&connection, options, handler).await {
        tracing::debug!(peer = %peer.address, %cause, "a connection ended early");
    }
}
