//! One TCP connection, and the service's task for it.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Wake, Waker},
    time::Duration,
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use smoltcp::{
    iface::{Interface, PollResult},
    socket::tcp::{Socket, SocketBuffer, State},
    time::Instant,
    wire::TcpSeqNumber,
};

use super::{
    device::Device,
    frame::{PORT, Peer},
    stream::{Shared, Stream},
};
use crate::{Service, Task};

pub const RECEIVE_BUFFER: usize = 4 << 10;
/// Also the most that is in flight. smoltcp repairs one loss in a window without a timeout, so on
/// a link with next to no delay a small window is the faster one.
const SEND_BUFFER: usize = 16 << 10;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Probes find the connections that a guest forgot when it rebooted.
const KEEP_ALIVE: Duration = Duration::from_secs(60);
const PEER_TIMEOUT: Duration = Duration::from_secs(150);
const IDLE_BEFORE_EVICTION: Duration = Duration::from_secs(10);

/// smoltcp waits at least a second to retransmit, as the Internet needs. Its clock runs this much
/// faster than ours, which makes that 100 ms: still above a Linux guest's usual delayed ACK.
const CLOCK_RATE: u32 = 10;

pub fn tcp_time(now: Duration) -> Instant {
    Instant::ZERO + tcp_duration(now)
}

fn tcp_duration(duration: Duration) -> smoltcp::time::Duration {
    (duration * CLOCK_RATE).into()
}

/// Says that a task wants polling, and wakes the driver to do it.
struct Signal {
    raised: AtomicBool,
    driver: Arc<AtomicWaker>,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.raised.store(true, SeqCst);
        self.driver.wake();
    }
}

enum Phase {
    Handshake,
    Serving(Task),
    Served,
}

pub struct Connection {
    pub peer: Peer,
    /// Tells a repeated SYN from that of a guest which has started again on the same port.
    pub opened_with: TcpSeqNumber,
    shared: Arc<Mutex<Shared>>,
    signal: Arc<Signal>,
    phase: Phase,
    active_at: Duration,
    /// smoltcp or the task panicked. That must not take the interface's other connections along.
    broken: bool,
}

impl Connection {
    pub fn new(peer: Peer, syn: TcpSeqNumber, driver: &Arc<AtomicWaker>, now: Duration) -> Self {
        let buffer = |size| SocketBuffer::new(vec![0; size]);
        let mut socket = Socket::new(buffer(RECEIVE_BUFFER), buffer(SEND_BUFFER));
        socket.set_nagle_enabled(false);
        socket.set_ack_delay(None);
        socket.set_timeout(Some(tcp_duration(HANDSHAKE_TIMEOUT)));
        socket.set_keep_alive(Some(tcp_duration(KEEP_ALIVE)));
        let broken = socket.listen(PORT).is_err();
        Self {
            peer,
            opened_with: syn,
            shared: Arc::new(Mutex::new(Shared::new(socket))),
            signal: Arc::new(Signal { raised: AtomicBool::new(false), driver: driver.clone() }),
            phase: Phase::Handshake,
            active_at: now,
            broken,
        }
    }

    /// Takes the device's inbound packet, and starts the service if that ends the handshake.
    pub fn receive(
        &mut self,
        interface: &mut Interface,
        device: &mut Device<'_>,
        service: &Arc<dyn Service>,
        now: Duration,
    ) {
        let mut shared = self.shared.lock();
        contain(&mut self.broken, || {
            interface.poll_ingress_single(tcp_time(now), device, &mut shared.sockets)
        });
        let socket = shared.socket();
        if matches!(self.phase, Phase::Handshake) && socket.may_send() {
            socket.set_timeout(Some(tcp_duration(PEER_TIMEOUT)));
            drop(shared);
            let (shared, driver) = (self.shared.clone(), self.signal.driver.clone());
            let stream = Stream { shared, driver, peer: self.peer.address };
            self.phase = Phase::Serving(service.clone().serve(stream));
            self.signal.raised.store(true, SeqCst);
        }
    }

    pub fn wants_polling(&self) -> bool {
        matches!(self.phase, Phase::Serving(_)) && self.signal.raised.load(SeqCst)
    }

    pub fn poll_task(&mut self, now: Duration) {
        let Phase::Serving(task) = &mut self.phase else { return };
        self.signal.raised.store(false, SeqCst);
        self.active_at = now;
        let waker = Waker::from(self.signal.clone());
        let poll = || task.as_mut().poll(&mut Context::from_waker(&waker));
        if contain(&mut self.broken, poll).is_none_or(|poll| poll.is_ready()) {
            self.phase = Phase::Served;
        }
    }

    /// Sends what is due, and returns how long it is until more will be.
    pub fn send(
        &mut self,
        interface: &mut Interface,
        device: &mut Device<'_>,
        now: Duration,
    ) -> Option<Duration> {
        let mut shared = self.shared.lock();
        device.hop_limit = device.hop_limit.min(shared.hop_limit);
        // Nobody will read it, and the guest cannot close until we have taken it.
        while shared.stream_dropped && shared.socket().can_recv() {
            _ = shared.socket().recv(|data| (data.len(), ()));
        }
        let (sockets, now) = (&mut shared.sockets, tcp_time(now));
        let delay = contain(&mut self.broken, || {
            while interface.poll_egress(now, device, sockets) != PollResult::None {}
            interface.poll_delay(now, sockets)
        });
        Some(Duration::from(delay??) / CLOCK_RATE)
    }

    pub fn reset(&mut self, interface: &mut Interface, device: &mut Device<'_>, now: Duration) {
        self.shared.lock().socket().abort();
        self.send(interface, device, now);
    }

    /// TIME-WAIT guards against old segments, which a link of one hop does not hold back. A socket
    /// is back to listening after a bad SYN, or a reset in its handshake.
    pub fn has_ended(&self) -> bool {
        let state = self.shared.lock().socket().state();
        self.broken || matches!(state, State::Closed | State::TimeWait | State::Listen)
    }

    /// Since when it has been of no use, if it may make room for a new connection. A long poll
    /// never does.
    pub fn spare_since(&self, now: Duration) -> Option<Duration> {
        let mut shared = self.shared.lock();
        let spare = match shared.socket().state() {
            State::FinWait2 => true,
            State::Established if shared.reply_owed => false,
            _ => now >= self.active_at + IDLE_BEFORE_EVICTION,
        };
        spare.then_some(self.active_at)
    }
}

fn contain<T>(broken: &mut bool, work: impl FnOnce() -> T) -> Option<T> {
    let result = catch_unwind(AssertUnwindSafe(work)).ok();
    *broken |= result.is_none();
    result
}
