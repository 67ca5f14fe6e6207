//! A request's body, which is read to its end even if the handler has no use for it.
//!
//! hyper closes a connection whose body was dropped before all of it had arrived, often after a
//! reply that promised to keep it open. nginx discards such a body and goes on, and so do we.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{Request, header};
use http_body_util::{BodyExt, Limited};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;

/// Past either limit the connection is closed.
const MAX_DISCARDED: usize = 1 << 20;
const DISCARD_TIMEOUT: Duration = Duration::from_secs(2);

/// The default is empty.
#[derive(Default)]
pub struct RequestBody(Option<Unread>);

struct Unread {
    incoming: Incoming,
    /// The client sends it only after `100 Continue`, which the first read calls for.
    awaits_continue: bool,
    discarder: Discarder,
}

/// Reads the rest of a body that a handler has dropped.
#[derive(Clone, Default)]
pub(crate) struct Discarder(Arc<Mutex<Discarding>>);

#[derive(Default)]
struct Discarding {
    work: Option<BoxFuture<'static, ()>>,
    has_given_up: bool,
}

impl Discarder {
    pub fn adopt(&self, request: Request<Incoming>) -> Request<RequestBody> {
        let awaits_continue = request.headers().contains_key(header::EXPECT);
        request.map(|incoming| {
            if incoming.is_end_stream() {
                return RequestBody::default();
            }
            RequestBody(Some(Unread { incoming, awaits_continue, discarder: self.clone() }))
        })
    }

    /// Whether a body will stay unread, so that the reply must say `Connection: close`.
    pub fn has_given_up(&self) -> bool {
        self.0.lock().has_given_up
    }

    /// To be called whenever the connection's task is about to sleep.
    pub fn poll(&self, context: &mut Context<'_>) {
        let work = &mut self.0.lock().work;
        if work.as_mut().is_some_and(|work| work.as_mut().poll(context).is_ready()) {
            *work = None;
            // hyper, waiting for more of the body, would not notice that nobody wants it.
            context.waker().wake_by_ref();
        }
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        let Some(Unread { incoming, awaits_continue, discarder }) = self.0.take() else { return };
        let mut discarding = discarder.0.lock();
        // After a final reply, a client that awaits `100 Continue` may or may not send its body, so
        // what follows cannot be framed: RFC 9110, section 10.1.1.
        if awaits_continue || incoming.size_hint().lower() > MAX_DISCARDED as u64 {
            discarding.has_given_up = true;
            discarding.work = Some(Box::pin(async {}));
            return;
        }
        discarding.work = Some(Box::pin(async {
            let mut body = Limited::new(incoming, MAX_DISCARDED);
            let discard = async { while let Some(Ok(_)) = body.frame().await {} };
            _ = tokio::time::timeout(DISCARD_TIMEOUT, discard).await;
        }));
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        let Some(unread) = &mut self.0 else { return Poll::Ready(None) };
        unread.awaits_continue = false;
        let frame = ready!(Pin::new(&mut unread.incoming).poll_frame(context));
        if !matches!(frame, Some(Ok(_))) {
            self.0 = None;
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.as_ref().is_none_or(|unread| unread.incoming.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |unread| unread.incoming.size_hint())
    }
}
