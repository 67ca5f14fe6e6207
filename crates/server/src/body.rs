//! Reads a request's body, within a size and a time.

use std::time::Duration;

use axum::body::{Body, HttpBody};
use firstlight_model::ByteSize;
use http::StatusCode;
use http_body_util::BodyExt;

use crate::reply::HttpError;

/// The longest silence in the middle of a body.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

/// `limit_name` tells the sender which limit it has met.
pub(crate) async fn read(
    mut body: Body,
    limit: ByteSize,
    limit_name: &str,
) -> Result<Vec<u8>, HttpError> {
    let mut bytes = Vec::new();
    loop {
        if bytes.len() as u64 + body.size_hint().lower().min(u64::MAX / 2) > limit.0 as u64 {
            let message = format!("the request body is over the limit of {limit} ({limit_name})");
            return Err(HttpError::new(StatusCode::PAYLOAD_TOO_LARGE, message));
        }
        let stalled =
            |_| HttpError::new(StatusCode::REQUEST_TIMEOUT, "the request body stopped arriving");
        match tokio::time::timeout(STALL_TIMEOUT, body.frame()).await.map_err(stalled)? {
            None => return Ok(bytes),
            Some(Ok(frame)) => bytes.extend_from_slice(&frame.into_data().unwrap_or_default()),
            Some(Err(error)) => {
                return Err(HttpError::bad_request(format!("broken request body: {error}")));
            }
        }
    }
}

/// Runs work on a body that may be large, where it cannot hold up a guest.
pub(crate) async fn off_worker<T: Send + 'static>(
    size: usize,
    work: impl FnOnce() -> Result<T, HttpError> + Send + 'static,
) -> Result<T, HttpError> {
    const QUICK_SIZE: usize = 32 << 10;
    if size <= QUICK_SIZE {
        return work();
    }
    tokio::task::spawn_blocking(work).await.map_err(HttpError::internal)?
}
