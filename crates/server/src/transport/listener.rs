//! Accepts TCP connections, up to a cap for the listener and one for each address.

use std::{
    io::{self, Read, Write},
    net::{Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use axum::body::Body;
use firstlight_http::{Full, Handler, Permit, Permits, Stream};
use firstlight_model::Address;
use prometheus::{IntCounter, IntGauge};
use serde_json::json;
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpStream};

use super::{connection::serve_connection, link::Link, peer::Peer, tasks::Tasks, tls::Tls};

const BACKLOG: i32 = 4096;
/// The kernel drops a peer that has vanished, or stopped reading, for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// Lets descriptors come free after `accept` has run out of them.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<Tls>,
}

/// What answers a listener's requests.
pub(crate) trait Service: Send + Sync + 'static {
    /// The handler of one connection.
    fn handler<'a>(&'a self, peer: &'a Peer) -> impl Handler<Body = Body> + Send + 'a;
}

pub(crate) struct ListenerOptions {
    pub max_connections: usize,
    pub max_connections_per_address: usize,
    /// Each speaks for many callers, and so may have all of `max_connections`.
    pub proxies: Vec<Address>,
    pub header_timeout: Duration,
    pub open_connections: IntGauge,
    pub refused_connections: IntCounter,
}

struct Acceptor<S> {
    service: S,
    options: ListenerOptions,
    permits: Arc<Permits>,
    tasks: Arc<Tasks>,
}

/// A connection that is under the caps.
struct Admitted<S> {
    acceptor: Arc<Acceptor<S>>,
    peer: Peer,
    _permit: Permit,
}

impl Listener {
    /// `0.0.0.0` takes IPv6 callers too, as it does in Hollow.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let both = SocketAddr::from((Ipv6Addr::UNSPECIFIED, address.port()));
        let socket = match listen(if address.ip().is_unspecified() { both } else { address }) {
            Err(_) if address.is_ipv4() => listen(address)?,
            bound => bound?,
        };
        Ok(Self {
            address: SocketAddr::new(address.ip(), socket.local_addr()?.port()),
            socket,
            tls: None,
        })
    }

    pub fn with_tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), ..self }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves in the background, until the tasks are stopped.
    pub(crate) fn start(self, service: impl Service, options: ListenerOptions, tasks: &Arc<Tasks>) {
        let acceptor = Acceptor { service, options, permits: Arc::default(), tasks: tasks.clone() };
        tasks.spawn_listener("HTTP", self.accept(Arc::new(acceptor)));
    }

    async fn accept(self, acceptor: Arc<Acceptor<impl Service>>) {
        let is_tls = self.tls.is_some();
        loop {
            match self.socket.accept().await {
                Ok((stream, address)) => match acceptor.admit(Peer::new(address.ip(), is_tls)) {
                    Ok(admitted) => match self.tls.clone() {
                        None => acceptor.tasks.spawn(admitted.serve_plain(stream)),
                        Some(tls) => acceptor.tasks.spawn(admitted.serve_tls(stream, tls)),
                    },
                    Err(reason) => {
                        acceptor.options.refused_connections.inc();
                        // Saying why in TLS would take the handshake that there is no room for.
                        if !is_tls {
                            _ = reject(stream, &reason);
                        }
                    }
                },
                Err(cause) if cause.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(cause) => {
                    tracing::warn!(%cause, "cannot accept a connection");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit these, which saves three system calls on each.
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(
        &TcpKeepalive::new().with_time(IDLE_TIMEOUT / 2).with_interval(IDLE_TIMEOUT / 6),
    )?;
    socket.set_tcp_user_timeout(Some(IDLE_TIMEOUT))?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// Answers without waiting for anything, so that a flood holds no descriptors.
fn reject(stream: TcpStream, reason: &str) -> io::Result<()> {
    let mut stream = stream.into_std()?;
    _ = stream.read(&mut [0; 4096]);
    let body = json!({"message": reason, "code": "unavailable"}).to_string();
    let reply = format!(
        "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\n\
         content-length: {}\r\nretry-after: 1\r\nconnection: close\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(reply.as_bytes())
}

impl<S> Acceptor<S> {
    fn admit(self: &Arc<Self>, peer: Peer) -> Result<Admitted<S>, String> {
        let options = &self.options;
        let max = options.max_connections;
        let is_proxy = options.proxies.iter().any(|proxies| proxies.contains(peer.address));
        let max_from_one = if is_proxy { max } else { options.max_connections_per_address };
        let permit = self.permits.acquire(peer.address, max, max_from_one);
        let permit = permit.map_err(|full| match full {
            Full::Address => format!(
                "over the limit of {max_from_one} connections from one address \
                 (--max-connections-per-address)"
            ),
            _ => format!("over the limit of {max} connections (--max-connections)"),
        })?;
        options.open_connections.inc();
        Ok(Admitted { acceptor: self.clone(), peer, _permit: permit })
    }
}

impl<S: Service> Admitted<S> {
    async fn serve(&self, stream: impl Stream) {
        let Acceptor { service, options, tasks, .. } = &*self.acceptor;
        let handler = service.handler(&self.peer);
        serve_connection(stream, &self.peer, &handler, options.header_timeout, tasks).await;
    }

    async fn serve_plain(self, stream: TcpStream) {
        self.serve(Link::plain(stream, &self.peer)).await;
    }

    async fn serve_tls(self, stream: TcpStream, Tls(tls): Tls) {
        let Acceptor { options, tasks, .. } = &*self.acceptor;
        let handshake = tls.accept(Link { stream, peer: &self.peer });
        let handshake = tokio::time::timeout(options.header_timeout, handshake);
        match tasks.stopping.child_token().run_until_cancelled(handshake).await {
            Some(Ok(Ok(link))) => self.serve(link).await,
            Some(Ok(Err(cause))) => {
                tracing::debug!(peer = %self.peer.address, %cause, "a TLS handshake failed")
            }
            Some(Err(_)) | None => {}
        }
    }
}

impl<S> Drop for Admitted<S> {
    fn drop(&mut self) {
        self.acceptor.options.open_connections.dec();
    }
}
