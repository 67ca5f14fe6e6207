//! Accepts TCP connections, up to a cap for the listener and one for each address.

use std::{
    io::{self, Read, Write},
    net::{Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use firstlight_http::{Full, Permit, Permits};
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::{TcpListener, TcpStream};

use crate::{
    App, Exposure, Tls,
    connection::{self, Peer},
    link::Link,
    reply::Refusal,
    site::Site,
};

const BACKLOG: i32 = 4096;
/// The kernel drops a peer that has vanished, or stopped reading, for this long.
const SILENCE: Duration = Duration::from_secs(60);
/// Lets descriptors come free after `accept` has run out of them.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    tls: Option<Tls>,
}

struct Gate {
    site: Site,
    permits: Arc<Permits>,
}

/// A connection that is under the caps.
struct Admitted {
    gate: Arc<Gate>,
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

    /// Serves in the background, until [`App::stop`].
    pub fn serve(self, app: &Arc<App>, exposure: Exposure) {
        let gate =
            Arc::new(Gate { site: Site::new(app.clone(), exposure), permits: Arc::default() });
        app.tasks.spawn_listener("HTTP", self.accept(gate));
    }

    async fn accept(self, gate: Arc<Gate>) {
        loop {
            match self.socket.accept().await {
                Ok((stream, address)) => match gate.admit(Peer::new(address.ip())) {
                    Ok(admitted) => match self.tls.clone() {
                        None => gate.site.app.tasks.spawn(admitted.serve(stream)),
                        Some(tls) => gate.site.app.tasks.spawn(admitted.serve_tls(stream, tls)),
                    },
                    Err(refusal) => {
                        gate.site.app.metrics.refused_connections.inc();
                        // Saying why in TLS would take the handshake that there is no room for.
                        if self.tls.is_none() {
                            _ = turn_away(stream, &refusal);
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
        &TcpKeepalive::new().with_time(SILENCE / 2).with_interval(SILENCE / 6),
    )?;
    socket.set_tcp_user_timeout(Some(SILENCE))?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// Answers without waiting for anything, so that a flood holds no descriptors.
fn turn_away(stream: TcpStream, refusal: &Refusal) -> io::Result<()> {
    let mut stream = stream.into_std()?;
    _ = stream.read(&mut [0; 4096]);
    let head = format!(
        "HTTP/1.1 {}\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\
         retry-after: 1\r\nconnection: close\r\n\r\n",
        refusal.status,
        refusal.body().len()
    );
    stream.write_all(&[head.as_bytes(), refusal.body()].concat())
}

impl Gate {
    fn admit(self: &Arc<Self>, peer: Peer) -> Result<Admitted, Refusal> {
        let app = &self.site.app;
        let most = app.config.http.connections;
        let is_proxy = app.config.guests.trusts(peer.address);
        let most_from_one = if is_proxy { most } else { app.config.http.connections_per_address };
        let permit = self.permits.acquire(peer.address, most, most_from_one).map_err(|full| {
            Refusal::busy(match full {
                Full::Address => format!(
                    "over the limit of {most_from_one} connections from one address (--max-connections-per-address)"
                ),
                _ => format!("over the limit of {most} connections (--max-connections)"),
            })
        })?;
        app.metrics.connections.inc();
        Ok(Admitted { gate: self.clone(), peer, _permit: permit })
    }
}

impl Admitted {
    async fn serve(self, stream: TcpStream) {
        connection::serve(&self.gate.site, Link::plain(stream, &self.peer), &self.peer).await;
    }

    async fn serve_tls(self, stream: TcpStream, Tls(acceptor): Tls) {
        let app = &self.gate.site.app;
        let handshake = acceptor.accept(Link { stream, peer: &self.peer });
        let handshake = tokio::time::timeout(app.config.http.header_timeout, handshake);
        match app.tasks.stopping.child_token().run_until_cancelled(handshake).await {
            Some(Ok(Ok(link))) => connection::serve(&self.gate.site, link, &self.peer).await,
            Some(Ok(Err(cause))) => {
                tracing::debug!(peer = %self.peer.address, %cause, "a TLS handshake failed")
            }
            Some(Err(_)) | None => {}
        }
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.gate.site.app.metrics.connections.dec();
    }
}
