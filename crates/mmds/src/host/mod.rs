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

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixListener;

use self::routes::Api;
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
            let api = api.clone();
            // A task of its own finishes a change even if the client hangs up halfway.
            let service = service_fn(move |request| tokio::spawn(api.clone().handle(request)));
            let mut http = http1::Builder::new();
            http.title_case_headers(true).half_close(true);
            tokio::spawn(http.serve_connection(TokioIo::new(stream), service));
        }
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
