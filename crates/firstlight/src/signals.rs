//! What signals mean to a command that serves.

use std::io::{self, IsTerminal};

use tokio::signal::unix::{Signal, SignalKind, signal};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Request {
    Stop,
    Reload,
}

/// Catches SIGHUP. Made first of all, since a reload may be asked of a process that is still
/// starting, and would otherwise kill it.
pub struct Hangups {
    signal: Signal,
    had_terminal: bool,
}

/// Also catches SIGTERM and SIGINT, which until then end the process at once.
pub struct Signals {
    hangups: Hangups,
    terminate: Signal,
    interrupt: Signal,
}

impl Hangups {
    pub fn catch() -> io::Result<Self> {
        Ok(Self { signal: signal(SignalKind::hangup())?, had_terminal: has_terminal() })
    }

    pub fn and_stop_signals(self) -> io::Result<Signals> {
        let terminate = signal(SignalKind::terminate())?;
        let interrupt = signal(SignalKind::interrupt())?;
        Ok(Signals { hangups: self, terminate, interrupt })
    }
}

impl Signals {
    pub async fn next(&mut self) -> Request {
        tokio::select! {
            _ = self.terminate.recv() => Request::Stop,
            _ = self.interrupt.recv() => Request::Stop,
            _ = self.hangups.signal.recv() => {
                // A DHCP server must not live on, unseen, behind a terminal that has been closed.
                if self.hangups.had_terminal && !has_terminal() {
                    Request::Stop
                } else {
                    Request::Reload
                }
            }
        }
    }

    /// For a process that has nothing to read again.
    pub async fn stop(&mut self) {
        while self.next().await == Request::Reload {
            tracing::info!("got SIGHUP, and has nothing to reload");
        }
    }
}

/// A terminal that has hung up fails this test. `nohup` takes it away from standard error.
fn has_terminal() -> bool {
    io::stderr().is_terminal()
}
