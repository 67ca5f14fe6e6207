//! The host API: HTTP on a Unix socket that only its owner can use.

mod metrics;
mod routes;

use std::{
    convert::Infallible,
    fs::{self, Permissions},
    io,
    os::unix::fs::{FileTypeExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use firstlight_http::{Connection, Handler, Hangup, Options, RequestBody};
use http::{Request, StatusCode};
use http_body_util::Full;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{UnixListener, UnixStream};

use self::routes::{Api, Reply};
use crate::Fleet;

#[derive(Debug, thiserror::Error)]
pub enum SocketError {
    #[error("another process is listening on {0}")]
    InUse(PathBuf),
    #[error("{0} exists and is not a socket; choose another path")]
    NotASocket(PathBuf),
    #[error("cannot listen on {0}: {1}")]
    Io(PathBuf, io::Error),
}

/// Removes its file when dropped.
pub struct ApiSocket {
    listener: UnixListener,
    path: PathBuf,
}

impl ApiSocket {
    /// Takes the place of a socket that a dead process left behind.
    pub fn bind(path: &Path) -> Result<Self, SocketError> {
        let failed = |error| SocketError::Io(path.to_owned(), error);
        if let Ok(existing) = fs::symlink_metadata(path) {
            if !existing.file_type().is_socket() {
                return Err(SocketError::NotASocket(path.to_owned()));
            }
            match std::os::unix::net::UnixStream::connect(path) {
                Ok(_) => return Err(SocketError::InUse(path.to_owned())),
                Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                    fs::remove_file(path).map_err(failed)?;
                }
                Err(error) => return Err(failed(error)),
            }
        }
        Ok(Self { listener: listen(path).map_err(failed)?, path: path.to_owned() })
    }

    /// Serves until it is dropped. `payload_limit` bounds a request's body.
    pub async fn serve(&self, fleet: Arc<Fleet>, payload_limit: usize) -> Infallible {
        let api = Arc::new(Api::new(fleet, payload_limit));
        loop {
            let stream = match self.listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    tracing::warn!("cannot accept on {}: {error}", self.path.display());
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    continue;
                }
            };
            tokio::spawn(serve_connection(api.clone(), stream));
        }
    }
}

struct Client(Arc<Api>);

impl Handler for Client {
    type Body = Full<Bytes>;

    async fn handle(&self, request: Request<RequestBody>, _: &dyn Hangup) -> Reply {
        // A task of its own finishes a change even if the connection breaks halfway.
        tokio::spawn(self.0.clone().handle(request)).await.unwrap_or_else(|_panic| {
            let mut reply = Reply::default();
            *reply.status_mut() = StatusCode::INTERNAL_SERVER_ERROR;
            reply
        })
    }
}

async fn serve_connection(api: Arc<Api>, stream: UnixStream) {
    // As Firecracker speaks. It has no timeout, and its SDKs keep their connections.
    let mut options = Options::default();
    options.title_case_headers = true;
    // `/vms/../mmds` is a bad id, and must not reach the default VM.
    options.raw_paths = true;
    if let Err(error) =
        firstlight_http::serve(&Connection::new(stream), options, &Client(api)).await
    {
        tracing::debug!("a connection ended early: {error}");
    }
}

impl Drop for ApiSocket {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.path);
    }
}

fn listen(path: &Path) -> io::Result<UnixListener> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // Nobody can connect before `listen`, so the mode that the umask gave is never in force.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    socket.listen(1024)?;
    UnixListener::from_std(socket.into())
}
