//! The guest API: one connection, one request at a time.
//!
//! It uses hyper's parser, httparse, without hyper. The protocol prescribes what a malformed
//! request is told and repeats header names as they were spelled, and hyper allows neither.

mod answer;
mod reply;
mod request;

use std::{future::pending, io, time::Duration};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    time::{Instant, sleep_until, timeout_at},
};

use self::{
    reply::{Refusal, Reply},
    request::{Method, Request, split_watch},
};
use crate::{config::Version, vm::Vm};

const MAX_HEAD_SIZE: usize = 8 << 10;
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// Reading a larger document takes long enough that other VMs should go first.
const LARGE_DOCUMENT: usize = 8 << 10;

pub async fn serve(vm: &Vm, stream: impl AsyncRead + AsyncWrite + Unpin) -> io::Result<()> {
    let mut guest = Guest { stream, unparsed: Vec::with_capacity(512) };
    loop {
        let request = match guest.next_request().await {
            Ok(Some(request)) => request,
            Ok(None) => return Ok(()),
            Err(refusal) => {
                let reply = Reply::from(refusal);
                return guest.send(&reply.head(1, false), &reply.body).await;
            }
        };
        let reply = respond(vm, &request, guest.hangs_up()).await.unwrap_or_else(Reply::from);
        let body = if request.method == Method::Head { &[][..] } else { &reply.body };
        guest.send(&reply.head(request.minor_version, request.keep_alive), body).await?;
        if !request.keep_alive {
            return Ok(());
        }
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

struct Guest<S> {
    stream: S,
    unparsed: Vec<u8>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Guest<S> {
    /// `None` when the guest has closed. Only a request that has begun has a time limit.
    async fn next_request(&mut self) -> Result<Option<Request>, Refusal> {
        if self.unparsed.is_empty() && !self.read_more().await {
            return Ok(None);
        }
        let deadline = Instant::now() + HEAD_TIMEOUT;
        loop {
            if let Some((request, size)) = Request::parse(&self.unparsed)? {
                self.unparsed.drain(..size);
                return Ok(Some(request));
            }
            if self.unparsed.len() == MAX_HEAD_SIZE {
                return Err(Refusal::HeadTooLarge);
            }
            if !timeout_at(deadline, self.read_more()).await.map_err(|_| Refusal::TooSlow)? {
                return Err(Refusal::Malformed);
            }
        }
    }

    /// Ends when the guest closes its side, so that a long poll which it has left frees its place.
    async fn hangs_up(&mut self) {
        while self.unparsed.len() < MAX_HEAD_SIZE {
            if !self.read_more().await {
                return;
            }
        }
        pending().await
    }

    async fn read_more(&mut self) -> bool {
        let room = MAX_HEAD_SIZE - self.unparsed.len();
        let read = (&mut self.stream).take(room as u64).read_buf(&mut self.unparsed).await;
        read.is_ok_and(|count| count > 0)
    }

    async fn send(&mut self, head: &str, body: &[u8]) -> io::Result<()> {
        self.stream.write_all(head.as_bytes()).await?;
        self.stream.write_all(body).await
    }
}
