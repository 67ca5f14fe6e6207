//! Sends progress and the log from a thread of its own, so that a slow server never holds up a
//! write.

use std::{
    sync::{
        OnceLock,
        mpsc::{self, RecvTimeoutError},
    },
    thread,
    time::{Duration, Instant},
};

use firstlight_model::install::{Report, ReportState};
use parking_lot::Mutex;

use crate::{
    log::Log,
    server::{Cancelled, Fault, Server},
};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(250);

pub struct Reporter<'a> {
    server: &'a Server,
    log: &'a Log,
    /// A newer one takes its place.
    unsent_progress: Mutex<Option<Report>>,
    /// Held over each request, so that reports arrive in order.
    sender: Mutex<Sender>,
    cancelled: OnceLock<Cancelled>,
}

#[derive(Default)]
struct Sender {
    last_progress: Option<Instant>,
    /// Lines that met an outage.
    unsent_batch: String,
}

impl<'a> Reporter<'a> {
    /// The thread runs for as long as `work` does.
    pub fn during<T>(server: &'a Server, log: &'a Log, work: impl FnOnce(&Self) -> T) -> T {
        let reporter = &Self {
            server,
            log,
            unsent_progress: Mutex::default(),
            sender: Mutex::default(),
            cancelled: OnceLock::new(),
        };
        thread::scope(|scope| {
            let (_at_work, ended) = mpsc::channel::<()>();
            scope.spawn(move || {
                while ended.recv_timeout(POLL_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    reporter.send_what_is_due();
                }
            });
            work(reporter)
        })
    }

    /// Returns at once. The report may be lost.
    pub fn progress(&self, report: Report) {
        *self.unsent_progress.lock() = Some(report);
    }

    /// Whether the server has answered some report so.
    pub fn cancelled(&self) -> Option<&Cancelled> {
        self.cancelled.get()
    }

    /// Returns once the server has acknowledged it. The log goes first, since the server may take
    /// none after an attempt's last report.
    pub fn send(&self, report: &Report) -> anyhow::Result<()> {
        let mut sender = self.sender.lock();
        self.unsent_progress.lock().take();
        self.send_log(&mut sender);
        if report.state == ReportState::Progress {
            thread::sleep(sender.until_progress_is_due());
        }
        let outcome = self.server.report(report, self.log);
        sender.last_progress = Some(Instant::now());
        outcome
    }

    fn send_what_is_due(&self) {
        let mut sender = self.sender.lock();
        if sender.until_progress_is_due().is_zero() {
            let report = self.unsent_progress.lock().take();
            if let Some(report) = report {
                if let Err(Fault::Cancelled(cancelled)) = self.server.report_once(&report) {
                    _ = self.cancelled.set(cancelled);
                }
                sender.last_progress = Some(Instant::now());
            }
        }
        self.send_log(&mut sender);
    }

    fn send_log(&self, sender: &mut Sender) {
        loop {
            if sender.unsent_batch.is_empty() {
                sender.unsent_batch = self.log.take_batch();
            }
            if sender.unsent_batch.is_empty() {
                return;
            }
            match self.server.log_once(&sender.unsent_batch) {
                Err(Fault::Outage(_) | Fault::Busy(_)) => return,
                _ => sender.unsent_batch.clear(),
            }
        }
    }
}

impl Sender {
    fn until_progress_is_due(&self) -> Duration {
        self.last_progress
            .map_or(Duration::ZERO, |last| PROGRESS_INTERVAL.saturating_sub(last.elapsed()))
    }
}
