//! HTTP/1 on one connection, for every listener. It knows no route.
//!
//! This crate is internal: its interface may change in any release.
//!
//! There are two loops. [`bodyless`] is our own, and takes only requests that have no body. hyper's
//! takes everything. [`serve`] starts a connection in the first, and hands it to the second for
//! good at the first request that is not plain. Under either:
//!
//! - A complete request is answered even if its sender has closed its sending side, as `nc` does.
//! - A handler that waits can learn of that close, through [`Hangup`].
//! - The connection is not reset while a reply may still be on its way.

pub mod bodyless;
mod connection;
mod general;
mod permits;
mod plain;
mod request_body;
mod target;

use std::{io, time::Duration};

use bytes::Bytes;
use http::{Method, Request, Response, Uri};
use hyper::body::Body;

use self::bodyless::{HeadTimeout, Unserved};
pub use self::{
    connection::{Connection, Hangup, Stream},
    permits::{Full, Permit, Permits},
    request_body::RequestBody,
};

/// Bounds a request's head, and so what an idle caller can make us hold.
const MAX_HEAD_SIZE: usize = 64 << 10;

/// Answers the requests of one connection.
pub trait Handler: Sync {
    type Body: Body<Data = Bytes, Error: std::error::Error + Send + Sync + 'static> + Send + 'static;

    /// The request's body need not be read.
    fn handle(
        &self,
        request: Request<RequestBody>,
        hangup: &dyn Hangup,
    ) -> impl Future<Output = Response<Self::Body>> + Send;

    /// Whether the reply will be whole in memory. Only then may the bodyless loop send it.
    fn replies_from_memory(&self, _method: &Method, _uri: &Uri) -> bool {
        false
    }
}

/// How one listener speaks.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Options {
    /// The time for a request's head to arrive, and so also for an idle connection.
    pub head_timeout: Option<Duration>,
    /// Leaves each path as it was sent. Otherwise the handler gets its normal form.
    pub raw_paths: bool,
    /// Has hyper write `Content-Length` in place of `content-length`.
    pub title_case_headers: bool,
}

/// Serves until the connection ends. An error says why it ended early.
pub async fn serve(
    connection: &Connection<impl Stream>,
    options: Options,
    handler: &impl Handler,
) -> io::Result<()> {
    let timeout = options.head_timeout.map_or(HeadTimeout::None, HeadTimeout::FromIdle);
    let service = plain::Plain { handler, options, connection };
    match bodyless::serve(connection, MAX_HEAD_SIZE, timeout, &service).await? {
        None => Ok(()),
        Some(Unserved::TooSlow | Unserved::Cut) => connection.shut_down().await,
        // hyper words the refusals too. It is boxed, since most connections never need its state.
        Some(_) => Box::pin(general::serve(connection, options, handler)).await,
    }
}
