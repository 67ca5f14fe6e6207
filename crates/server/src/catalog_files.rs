//! `/catalog/images/…` and `/catalog/tools/…`, which anyone may read.

use std::{
    fs::File,
    io::{self, ErrorKind},
    path::PathBuf,
};

use axum::{body::Body, response::IntoResponse, response::Response};
use firstlight_netboot::send_file;
use firstlight_simplestreams::{TreePath, catalog::Half};
use http::{HeaderValue, header, request::Parts};
use percent_encoding::percent_decode_str;

use crate::{app::App, reply::HttpError, transport::Peer};

pub(crate) const ROUTE_PREFIX: &str = "/catalog/";

/// Whatever is not there to be read is a 404: Juju gives up on a source that answers 403.
pub(crate) async fn respond(app: &App, parts: &Parts, peer: &Peer) -> Response {
    let Some(path) = published_path(parts.uri.path()) else {
        return HttpError::not_found().into_response();
    };
    let place = app.config.catalog.directory.join(&path);
    let (file, length) = match tokio::task::spawn_blocking(|| open(place)).await {
        Ok(Ok(Some(opened))) => opened,
        Ok(Ok(None)) => return HttpError::not_found().into_response(),
        // A 404 for a file that exists would send a client to the unsigned index.
        Ok(Err(cause)) => return HttpError::internal(format!("{path}: {cause}")).into_response(),
        Err(cause) => return HttpError::internal(cause).into_response(),
    };
    let mut response = send_file(parts, file, length, peer.sendfile.get()).map(Body::new);
    let content_type = match path.as_str().rsplit_once('.') {
        Some((_, "json")) => "application/json",
        Some((_, "sjson")) => "text/plain; charset=utf-8",
        _ => return response,
    };
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

/// Hidden names are not published: among them are downloads that have not been checked yet.
fn published_path(target: &str) -> Option<TreePath> {
    let decoded = percent_decode_str(target.strip_prefix(ROUTE_PREFIX)?).decode_utf8().ok()?;
    let path: TreePath = decoded.parse().ok()?;
    let (half, below) = path.as_str().split_once('/')?;
    let is_hidden = below.split('/').any(|name| name.starts_with('.'));
    (Half::BOTH.iter().any(|known| known.name() == half) && !is_hidden).then_some(path)
}

fn open(path: PathBuf) -> io::Result<Option<(File, u64)>> {
    // Opening a named pipe would wait for a writer.
    let opened =
        path.metadata().and_then(|about| about.is_file().then(|| File::open(&path)).transpose());
    match opened {
        Ok(Some(file)) => file.metadata().map(|about| Some((file, about.len()))),
        Ok(None) => Ok(None),
        Err(cause) => match cause.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::InvalidFilename => Ok(None),
            ErrorKind::PermissionDenied => {
                tracing::warn!(path = %path.display(), %cause, "cannot serve a catalog file");
                Ok(None)
            }
            _ => Err(cause),
        },
    }
}
