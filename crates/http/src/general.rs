//! hyper's loop, for every request that the bodyless one leaves.

use std::{
    convert::Infallible,
    io,
    pin::{Pin, pin},
    task::Poll,
};

use futures_util::{FutureExt, future::poll_fn};
use http::{HeaderValue, header};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};

use crate::{Connection, Handler, MAX_HEAD_SIZE, Options, Stream, request_body::Discarder, target};

pub async fn serve(
    connection: &Connection<impl Stream>,
    options: Options,
    handler: &impl Handler,
) -> io::Result<()> {
    let discarder = Discarder::default();
    let service = service_fn(|request| {
        let mut request = discarder.adopt(request);
        target::normalize(&mut request, options);
        handler.handle(request, connection).map(|mut response| {
            if discarder.has_given_up() {
                let close = HeaderValue::from_static("close");
                response.headers_mut().insert(header::CONNECTION, close);
            }
            Ok::<_, Infallible>(response)
        })
    });
    let mut http = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(options.head_timeout)
        .max_buf_size(MAX_HEAD_SIZE)
        .title_case_headers(options.title_case_headers)
        // Otherwise hyper takes a half-close for a client that has left, and drops its request.
        .half_close(true)
        .serve_connection(TokioIo::new(connection), service);
    let mut stopping = pin!(connection.stopping.cancelled());
    let mut is_stopping = false;
    let ended = poll_fn(|context| {
        if let Poll::Ready(ended) = http.poll_unpin(context) {
            return Poll::Ready(ended);
        }
        discarder.poll(context);
        // Only now, since hyper would close on a request that it has not yet parsed.
        if !is_stopping && stopping.poll_unpin(context).is_ready() {
            is_stopping = true;
            Pin::new(&mut http).graceful_shutdown();
            return http.poll_unpin(context);
        }
        Poll::Pending
    })
    .await;
    drop(http);
    // hyper does not say whether it has left input unread.
    if ended.as_ref().err().is_none_or(hyper::Error::is_parse) {
        connection.linger().await;
    }
    ended.map_err(io::Error::other)
}
