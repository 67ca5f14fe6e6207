//! Keeps one replica's memory in step with a database that others write to as well.
//!
//! A thread reads the change log every [`POLL`]. A read that began at time T has seen every commit
//! before T, and lets the replica answer until T + [`LEASE`]. So once a commit is [`LEASE`] old,
//! each replica either knows of it or is not answering; and a write that takes callers away from
//! an instance is acknowledged only then. No replica needs to know of another, no message can be
//! lost, and clocks need only run at about the same rate.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc::{self, RecvTimeoutError},
    },
    time::Duration,
};

use rustix::time::{ClockId, clock_gettime};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::{
    Error, Location,
    database::{Database, Position},
    memory::Memory,
    supervisor::Supervisor,
};

/// Every replica of one database must use the same lease, so a release must never lengthen it.
const LEASE: Duration = Duration::from_millis(200);
/// The lease, and 5% for a clock that runs slow.
const LEASE_ELSEWHERE: Duration = Duration::from_millis(210);
const POLL: Duration = Duration::from_millis(50);
/// A request waits this long for a late renewal, so a hiccup costs time and causes no error.
const GRACE: Duration = Duration::from_secs(2);
const POLL_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(250);

pub(crate) struct Replica {
    lease: Arc<Lease>,
    /// Asks for a read at once. Dropping it ends the thread.
    hurry: mpsc::SyncSender<()>,
    stale_reads: Duration,
}

/// Whether memory may be answered from as it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Freshness {
    Fresh,
    /// Only because the operator prefers an old answer to none.
    Stale,
}

struct Lease {
    /// When the last read that succeeded began.
    renewed: Moment,
    /// When this replica last learnt that an instance lost callers.
    handover: Moment,
    /// Why the last read failed, if it did. Sent after every read.
    failure: watch::Sender<Option<Error>>,
}

/// Unlike `Instant`, this clock goes on while the machine is suspended.
pub(crate) fn now() -> Duration {
    clock_gettime(ClockId::Boottime).try_into().unwrap_or_default()
}

struct Moment(AtomicU64);

impl Moment {
    fn new(time: Duration) -> Self {
        Self(time.as_nanos().try_into().unwrap_or(u64::MAX).into())
    }

    fn get(&self) -> Duration {
        Duration::from_nanos(self.0.load(Ordering::Acquire))
    }

    fn set(&self, time: Duration) {
        self.0.store(Self::new(time).0.into_inner(), Ordering::Release);
    }
}

impl Replica {
    /// `memory` is as of `position`, which was the end of the log at `loaded`.
    pub fn start(
        supervisor: &Supervisor,
        location: Location,
        memory: Arc<Memory>,
        (position, loaded): (Position, Duration),
        stale_reads: Duration,
    ) -> std::io::Result<Self> {
        let (renewed, handover) = (Moment::new(loaded), Moment::new(now()));
        let lease = Arc::new(Lease { renewed, handover, failure: watch::Sender::new(None) });
        let (hurry, hurried) = mpsc::sync_channel(1);
        let follower =
            Follower { location, database: None, memory, position, lease: lease.clone() };
        supervisor.spawn("store-follower", move || follower.run(&hurried))?;
        Ok(Self { lease, hurry, stale_reads })
    }

    /// How old the newest commit that this replica may have missed can be.
    pub fn lag(&self) -> Duration {
        now().saturating_sub(self.lease.renewed.get())
    }

    pub fn holds_lease(&self) -> bool {
        self.lag() < LEASE
    }

    /// For a request that finds the lease run out.
    pub async fn renew(&self) -> Result<Freshness, Error> {
        self.see_commits_before(now().saturating_sub(LEASE)).await
    }

    /// Waits until memory has every commit made before this call.
    pub async fn catch_up(&self) -> Result<Freshness, Error> {
        self.see_commits_before(now()).await
    }

    /// Fails at once while the database is known to be out of reach.
    pub fn check_reachable(&self) -> Result<(), Error> {
        self.lease.failure.borrow().clone().map_or(Ok(()), Err)
    }

    /// Waits until a commit that has just returned may be acknowledged.
    ///
    /// Earlier handovers count too. A write that gives a deleted instance's address to another,
    /// or that repeats a move, changes no owner itself, yet its acknowledgement promises as much.
    pub async fn settle(&self) {
        let committed = now();
        let handovers_are_old = async {
            if self.read_since(committed).await.is_err() {
                return std::future::pending().await;
            }
            let rest = (self.lease.handover.get() + LEASE_ELSEWHERE).saturating_sub(now());
            if !rest.is_zero() {
                sleep(rest).await;
            }
        };
        // By then the lease does it all: on this replica too, whether or not it could catch up.
        _ = timeout(LEASE_ELSEWHERE, handovers_are_old).await;
    }

    async fn see_commits_before(&self, time: Duration) -> Result<Freshness, Error> {
        let late = || Error::Unavailable("this replica is behind the change log".into());
        match timeout(GRACE, self.read_since(time)).await.unwrap_or_else(|_| Err(late())) {
            Ok(()) => Ok(Freshness::Fresh),
            Err(_) if self.lag() < self.stale_reads => Ok(Freshness::Stale),
            Err(error) => Err(error),
        }
    }

    /// Waits for a read of the log that began after `time`.
    async fn read_since(&self, time: Duration) -> Result<(), Error> {
        let mut reads = self.lease.failure.subscribe();
        while self.lease.renewed.get() <= time {
            self.check_reachable()?;
            _ = self.hurry.try_send(());
            reads.changed().await.map_err(|_| Error::Stopped)?;
        }
        Ok(())
    }
}

struct Follower {
    location: Location,
    database: Option<Database>,
    memory: Arc<Memory>,
    position: Position,
    lease: Arc<Lease>,
}

impl Follower {
    fn run(mut self, hurried: &mpsc::Receiver<()>) {
        loop {
            let (began, was_connected) = (now(), self.database.is_some());
            let mut read = self.read();
            // A connection can be lost, or time out during our own pause, with the server fine.
            if read.is_err() && was_connected {
                read = self.read();
            }
            let failure =
                read.map(|()| self.lease.renewed.set(began)).err().map(|error| match error {
                    Error::Unavailable(_) => error,
                    other => Error::Unavailable(other.to_string()),
                });
            match (self.lease.failure.send_replace(failure.clone()), &failure) {
                (None, Some(cause)) => tracing::error!(%cause, "cannot follow the change log"),
                (Some(_), None) => tracing::info!("following the change log again"),
                _ => {}
            }
            let pause = if failure.is_some() { RETRY } else { POLL.saturating_sub(now() - began) };
            if hurried.recv_timeout(pause) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
        }
    }

    fn read(&mut self) -> Result<(), Error> {
        let kept = self.database.take().filter(Database::is_usable);
        let database = kept.map_or_else(|| self.location.reader(POLL_TIMEOUT), Ok)?;
        let has_handover = if let Some((updates, end)) = database.updates_after(self.position)? {
            self.position = end;
            self.memory.publish(&updates)
        } else {
            tracing::warn!("the change log no longer reaches this replica; loading the index anew");
            let (index, end) = self.location.load_index()?;
            self.position = end;
            self.memory.replace(index);
            true
        };
        if has_handover {
            self.lease.handover.set(now());
        }
        self.database = Some(database);
        Ok(())
    }
}
