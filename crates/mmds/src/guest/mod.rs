//! The guest API: one connection, one request at a time.

mod answer;
mod reply;
mod request;

use std::{io, time::Duration};

use firstlight_http::{
    Connection, Hangup, Stream,
    bodyless::{self, HeadTimeout, Service, Then, Unserved},
};
use tokio::time::{Instant, sleep_until};

use self::{
    reply::{Refusal, Reply},
    request::{Method, Request, split_watch},
};
use crate::{config::Version, vm::Vm};

const MAX_HEAD_SIZE: usize = 8 << 10;
/// An idle connection has no time limit. The tap evicts it when it needs the room.
const HEAD_TIMEOUT: HeadTimeout = HeadTimeout::FromStart(Duration::from_secs(10));
/// Reading a larger document takes long enough that other VMs should go first.
const LARGE_DOCUMENT: usize = 8 << 10;

pub async fn serve(vm: &Vm, stream: impl Stream) -> io::Result<()> {
    let connection = Connection::new(stream);
    let unserved = bodyless::serve(&connection, MAX_HEAD_SIZE, HEAD_TIMEOUT, &Guest(vm)).await?;
    let refusal = match unserved {
        None => return Ok(()),
        Some(Unserved::Malformed(httparse::Error::Version)) => Refusal::UnsupportedVersion,
        Some(Unserved::Malformed(httparse::Error::TooManyHeaders)) => Refusal::HeadTooLarge,
        Some(Unserved::TooLarge) => Refusal::HeadTooLarge,
        Some(Unserved::TooSlow) => Refusal::TooSlow,
        Some(_) => Refusal::Malformed,
    };
    let reply = Reply::from(refusal);
    let head = reply.head(1, false).into_bytes();
    bodyless::Reply::new(head, reply.body, Then::Close).send(&connection).await
}

struct Guest<'a>(&'a Vm);

impl Service for Guest<'_> {
    type Request = Request;

    fn accept(&self, head: &httparse::Request<'_, '_>) -> Option<Request> {
        Some(Request::from_head(head))
    }

    async fn answer(&self, request: Request, hangup: &dyn Hangup) -> io::Result<bodyless::Reply> {
        let reply = respond(self.0, &request, hangup.wait()).await.unwrap_or_else(Reply::from);
        let head = reply.head(request.minor_version, request.keep_alive).into_bytes();
        let body = if request.method == Method::Head { Default::default() } else { reply.body };
        // A tap's stream takes what a guest sends after the close, so there is no need to linger.
        let then = if request.keep_alive { Then::KeepAlive } else { Then::Close };
        Ok(bodyless::Reply::new(head, body, then))
    }
}

async fn respond(
    vm: &Vm,
    request: &Request,
    hangs_up: impl Future<Output = ()>,
) -> Result<Reply, Refusal> {
    let path = request.path()?;
    match request.method {
        Method::Head | Method::Other => Err(Refusal::MethodNotAllowed),
        _ if request.has_body => Err(Refusal::Malformed),
        Method::Put => answer::issue_token(request, path, &vm.tokens, Instant::now().into()),
        Method::Get => get(vm, request, path, hangs_up).await,
    }
}

async fn get(
    vm: &Vm,
    request: &Request,
    path: &str,
    hangs_up: impl Future<Output = ()>,
) -> Result<Reply, Refusal> {
    let check_token = || answer::check_token(request, &vm.tokens, Instant::now().into());
    let mut token = check_token();
    match token {
        Ok(()) => {}
        Err(Refusal::NoToken) => vm.rx_no_token.add(1),
        Err(_) => vm.rx_invalid_token.add(1),
    }
    let (path, watch) = split_watch(path)?;
    let mut waiting = watch.is_some();
    let watch = watch.unwrap_or_default();
    let mut last_etag = watch.last_etag.map(str::to_owned);
    let deadline = watch.timeout.map(|timeout| Instant::now() + timeout);
    let mut gives_up = std::pin::pin!(async {
        match deadline {
            Some(deadline) => {
                tokio::select! { () = sleep_until(deadline) => {}, () = hangs_up => {} }
            }
            None => hangs_up.await,
        }
    });

    let mut views = vm.view.subscribe();
    loop {
        let view = views.borrow_and_update().clone();
        if view.version == Version::V2 {
            token?;
        }
        if view.document.size() > LARGE_DOCUMENT {
            tokio::task::yield_now().await;
        }
        let (reply, etag) = answer::read(request, path, &view);
        if !waiting || *last_etag.get_or_insert_with(|| etag.clone()) != etag {
            return Ok(reply);
        }
        drop((reply, view));
        tokio::select! {
            _ = views.changed() => {}
            () = &mut gives_up => waiting = false,
        }
        // A token that has expired meanwhile must not fetch the next secret.
        token = check_token();
    }
}
