//! The task that moves frames between one interface's socket and its stack.

use std::{
    future::poll_fn,
    hash::{BuildHasher, RandomState},
    io,
    net::Ipv4Addr,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    io::unix::AsyncFd,
    time::{Instant, Sleep},
};

use crate::{
    Counters, Listener,
    kernel::PacketSocket,
    stack::{MAX_FRAME, Stack},
};

/// Frames read before other interfaces have their turn. What a flooding guest sends beyond its
/// share, the kernel drops from that guest's own socket.
const FRAMES_PER_TURN: usize = 16;

pub struct Driver {
    socket: AsyncFd<Arc<PacketSocket>>,
    stack: Stack,
    counters: Arc<Counters>,
    started: Instant,
}

impl Driver {
    pub fn new(
        socket: Arc<PacketSocket>,
        address: Ipv4Addr,
        listener: Listener,
        mtu: usize,
    ) -> io::Result<Self> {
        let seed = RandomState::new().hash_one(address);
        Ok(Self {
            socket: socket.register()?,
            counters: listener.counters.clone(),
            stack: Stack::new(address, listener, mtu, seed),
            started: Instant::now(),
        })
    }

    pub async fn run(mut self: Box<Self>) {
        let mut timer = pin!(None);
        loop {
            poll_fn(|context| self.turn(context, timer.as_mut())).await;
            tokio::task::yield_now().await;
        }
    }

    /// Ready if there is more to do at once.
    fn turn(&mut self, context: &mut Context<'_>, timer: Pin<&mut Option<Sleep>>) -> Poll<()> {
        let now = self.started.elapsed();
        // What this turn wakes, it also attends to. Waking itself would cost a second one.
        self.stack.driver.take();
        let more_frames = self.read_frames(context, now);
        self.stack.poll_tasks(now);
        self.stack.driver.register(context.waker());

        let delay = self.stack.send(now, &mut sender(self.socket.get_ref(), &self.counters));
        let deadline = delay.map(|delay| self.started + now + delay.max(Duration::from_millis(1)));
        let timer_due = wake_by(deadline, timer, context);
        if more_frames || timer_due || self.stack.wants_polling() {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    /// True if more may be waiting.
    fn read_frames(&mut self, context: &mut Context<'_>, now: Duration) -> bool {
        let mut frame = [0; MAX_FRAME];
        let mut send = sender(self.socket.get_ref(), &self.counters);
        for _ in 0..FRAMES_PER_TURN {
            let Poll::Ready(Ok(mut ready)) = self.socket.poll_read_ready(context) else {
                return false;
            };
            // The one error is ENETDOWN, once each time the link goes down. The kernel resumes
            // delivery when it is up again.
            if let Ok(Ok(length)) = ready.try_io(|socket| socket.get_ref().receive(&mut frame)) {
                self.stack.receive(&frame[..length], now, &mut send);
            }
        }
        true
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        let mut send = sender(self.socket.get_ref(), &self.counters);
        self.stack.reset_all(self.started.elapsed(), &mut send);
    }
}

/// A frame that the interface refuses is lost, and TCP sends it again.
fn sender(socket: &PacketSocket, counters: &Counters) -> impl FnMut(&[u8]) {
    |frame| {
        counters.tx_count.add(1);
        match socket.send(frame) {
            Ok(length) => {
                counters.tx_frames.add(1);
                counters.tx_bytes.add(length);
            }
            Err(_) => counters.tx_errors.add(1),
        }
    }
}

/// Sees that the task is woken no later than `deadline`, and says whether that time has come.
/// A timer that is set too early stays: one idle turn costs less than a reset for each segment.
fn wake_by(
    deadline: Option<Instant>,
    mut timer: Pin<&mut Option<Sleep>>,
    context: &mut Context<'_>,
) -> bool {
    let set_for = timer.as_ref().as_pin_ref().filter(|t| !t.is_elapsed()).map(|t| t.deadline());
    match (deadline, set_for) {
        (None, None) => timer.set(None),
        (Some(deadline), _) if set_for.is_none_or(|set_for| deadline < set_for) => {
            timer.set(Some(tokio::time::sleep_until(deadline)));
        }
        _ => {}
    }
    timer.as_pin_mut().is_some_and(|timer| timer.poll(context).is_ready())
}
