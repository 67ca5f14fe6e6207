//! Our own loop, for requests that have no body. It uses hyper's parser, httparse.
//!
//! It exists for two reasons. Guests' reads cost less CPU here than under hyper, and an idle watcher
//! far less memory: `scripts/bench loops` measures both. And Firecracker's MMDS prescribes what a
//! malformed request is told, and repeats header names as they were spelled, which hyper cannot do.

use std::{
    io,
    mem::MaybeUninit,
    pin::{Pin, pin},
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, future::poll_fn};
use tokio::time::{Instant, Sleep};

use crate::{Connection, Hangup, Stream};

/// The most header lines in one request.
pub const MAX_HEADERS: usize = 64;
/// A larger reply may still be in the kernel when we close, where a reset would destroy it.
const SENT_AT_ONCE: usize = 8 << 10;

/// Reads requests from their heads, and answers them.
pub trait Service: Sync {
    type Request: Send;

    /// `None` ends the loop, and leaves the request unread.
    fn accept(&self, head: &httparse::Request<'_, '_>) -> Option<Self::Request>;

    fn answer(
        &self,
        request: Self::Request,
        hangup: &dyn Hangup,
    ) -> impl Future<Output = io::Result<Reply>> + Send;
}

/// A reply as it goes on the wire.
pub struct Reply {
    head: Vec<u8>,
    body: Bytes,
    then: Then,
}

/// What becomes of the connection after a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Then {
    KeepAlive,
    Close,
}

/// The time for a request's head to arrive.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum HeadTimeout {
    None,
    /// Counted from the last reply, so that it also ends an idle connection.
    FromIdle(Duration),
    /// Counted from the request's first byte.
    FromStart(Duration),
}

/// Why the loop stopped at a request. Its bytes are still unread.
#[derive(Debug)]
#[non_exhaustive]
pub enum Unserved {
    /// The service did not accept it.
    Declined,
    Malformed(httparse::Error),
    TooLarge,
    TooSlow,
    /// The client closed its sending side in the middle of it.
    Cut,
}

impl Reply {
    /// `head` ends with its blank line.
    pub fn new(head: Vec<u8>, body: Bytes, then: Then) -> Self {
        Self { head, body, then }
    }

    /// Also closes the connection, if that is what the reply calls for.
    pub async fn send(self, connection: &Connection<impl Stream>) -> io::Result<()> {
        let is_large = self.body.len() > SENT_AT_ONCE;
        connection.send(&self.head, self.body).await?;
        if self.then == Then::KeepAlive {
            return Ok(());
        }
        connection.shut_down().await?;
        let has_unread = !connection.unread().is_empty();
        if has_unread || is_large {
            connection.linger().await;
        }
        Ok(())
    }
}

/// Returns `None` once the connection has ended.
pub async fn serve<T: Service>(
    connection: &Connection<impl Stream>,
    max_head_size: usize,
    timeout: HeadTimeout,
    service: &T,
) -> io::Result<Option<Unserved>> {
    let mut alarm = Alarm { sleep: pin!(None), deadline: None };
    let mut stopping = pin!(connection.stopping.cancelled());
    loop {
        alarm.deadline = match timeout {
            HeadTimeout::FromIdle(timeout) => Instant::now().checked_add(timeout),
            _ => None,
        };
        let mut searched = 0;
        let mut room = max_head_size;
        let exchange = loop {
            room = room.saturating_sub(skip_blank_lines(&mut connection.unread()));
            match take_head(&mut connection.unread(), searched, room, service) {
                // Boxed, so that an idle connection does not hold this state.
                Ok(Some(request)) => break Box::pin(exchange(connection, service, request)),
                Ok(None) => {}
                Err(unserved) => return Ok(Some(unserved)),
            }
            searched = connection.unread().len();
            let is_idle = searched == 0;
            if let (HeadTimeout::FromStart(timeout), false, None) =
                (timeout, is_idle, alarm.deadline)
            {
                alarm.deadline = Instant::now().checked_add(timeout);
            }
            let wake = poll_fn(|context| match connection.poll_fill(context) {
                Poll::Ready(count) => Poll::Ready(count.map(Wake::Read)),
                _ if alarm.poll(context).is_ready() => Poll::Ready(Ok(Wake::Late)),
                _ if is_idle => stopping.poll_unpin(context).map(|()| Ok(Wake::Stopping)),
                _ => Poll::Pending,
            });
            match wake.await? {
                Wake::Read(1..) => {}
                _ if is_idle => return connection.shut_down().await.map(|()| None),
                Wake::Read(_) => return Ok(Some(Unserved::Cut)),
                Wake::Late | Wake::Stopping => return Ok(Some(Unserved::TooSlow)),
            }
        };
        if exchange.await? != Then::KeepAlive {
            return Ok(None);
        }
    }
}

enum Wake {
    Read(usize),
    Late,
    Stopping,
}

async fn exchange<T: Service>(
    connection: &Connection<impl Stream>,
    service: &T,
    request: T::Request,
) -> io::Result<Then> {
    let reply = service.answer(request, connection).await?;
    let then = reply.then;
    reply.send(connection).await.map(|()| then)
}

/// Some clients end a request with a line too many: RFC 9112, section 2.2. Returns their size,
/// which counts towards the next head's, so that a flood of them ends.
fn skip_blank_lines(input: &mut Vec<u8>) -> usize {
    let mut rest = input.as_slice();
    while let [b'\r', b'\n', after @ ..] | [b'\n', after @ ..] = rest {
        rest = after;
    }
    let size = input.len() - rest.len();
    input.drain(..size);
    size
}

/// Takes a whole head off the front of `input`, whose first `searched` bytes held none.
fn take_head<T: Service>(
    input: &mut Vec<u8>,
    searched: usize,
    max_size: usize,
    service: &T,
) -> Result<Option<T::Request>, Unserved> {
    // A head that trickles in is parsed at its start and at its end, not at every byte.
    let is_worth_parsing = searched == 0 || has_blank_line(&input[searched.saturating_sub(2)..]);
    if is_worth_parsing && !input.is_empty() {
        let mut headers = [const { MaybeUninit::uninit() }; MAX_HEADERS];
        let mut head = httparse::Request::new(&mut []);
        let status = head.parse_with_uninit_headers(input, &mut headers);
        if let httparse::Status::Complete(size) = status.map_err(Unserved::Malformed)? {
            if size > max_size {
                return Err(Unserved::TooLarge);
            }
            let request = service.accept(&head).ok_or(Unserved::Declined)?;
            input.drain(..size);
            return Ok(Some(request));
        }
    }
    if input.len() >= max_size { Err(Unserved::TooLarge) } else { Ok(None) }
}

fn has_blank_line(bytes: &[u8]) -> bool {
    let has = |end: &[u8]| bytes.windows(end.len()).any(|window| window == end);
    has(b"\n\r\n") || has(b"\n\n")
}

/// A timer whose deadline moves with each request. Moving a real one takes a lock, so that is
/// done only when it rings too early.
struct Alarm<'a> {
    sleep: Pin<&'a mut Option<Sleep>>,
    deadline: Option<Instant>,
}

impl Alarm<'_> {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let Some(deadline) = self.deadline else { return Poll::Pending };
        loop {
            if let Some(mut sleep) = self.sleep.as_mut().as_pin_mut() {
                std::task::ready!(sleep.poll_unpin(context));
                if sleep.deadline() >= deadline {
                    return Poll::Ready(());
                }
            }
            self.sleep.set(Some(tokio::time::sleep_until(deadline)));
        }
    }
}
