//! The thread that writes. Writes that arrive during one sync share the next.

use std::{
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use tokio::sync::oneshot;

use crate::{
    Error, Location, change::IndexUpdate, database::Database, memory::Memory, owners::Owners,
    supervisor::Supervisor, transaction::Transaction,
};

/// How long a database server may stay silent during a write.
pub(crate) const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// Bounds how long the first write of a group waits for the rest to be run.
const MAX_GROUP: usize = 256;
/// A commit costs as much as several writes. So after a group of `BUSY_GROUP`, the next waits
/// while writes keep coming, a `PAUSE` at a time, until it has `GOOD_GROUP`.
const BUSY_GROUP: usize = 4;
const GOOD_GROUP: usize = 32;
const PAUSE: Duration = Duration::from_micros(500);
const MAX_PAUSES: usize = 16;

/// What is undone if a write fails.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Undo {
    /// This write alone, at the cost of a savepoint.
    Alone,
    /// Its whole group. For a write that nothing but the database's own fault can fail.
    WithGroup,
}

pub(crate) struct Writer {
    jobs: Option<mpsc::Sender<Box<dyn Job>>>,
    thread: Option<JoinHandle<()>>,
    holds_file: bool,
}

impl Writer {
    /// `memory` is given if no other process writes. It learns of each group after it is durable,
    /// and before it is acknowledged.
    pub fn start(
        supervisor: &Supervisor,
        location: Location,
        mut database: Database,
        memory: Option<Arc<Memory>>,
    ) -> std::io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Box<dyn Job>>();
        let holds_file = matches!(location, Location::Sqlite(_));
        let thread = supervisor.spawn("store-writer", move || {
            let mut is_busy = false;
            let mut last_failure = None;
            while let Ok(first) = queue.recv() {
                let mut connected = Ok(());
                if !database.is_usable() {
                    connected = location.writer(WRITE_TIMEOUT).map(|new| database = new);
                }
                let mut group = gather(first, &queue, is_busy);
                is_busy = group.len() >= BUSY_GROUP;
                let committed =
                    connected.and_then(|()| commit(&database, memory.as_deref(), &mut group));
                let committed =
                    committed.map(|updates| memory.iter().for_each(|it| _ = it.publish(&updates)));
                // Callers are told only to try again, and they do, so each cause is logged once.
                let failure = committed.as_ref().err().map(Error::to_string);
                if failure.is_some() && failure != last_failure {
                    tracing::error!(cause = failure, "cannot write");
                }
                last_failure = failure;
                group.into_iter().for_each(|job| job.finish(committed.clone()));
            }
        })?;
        Ok(Self { jobs: Some(jobs), thread: Some(thread), holds_file })
    }

    pub async fn write<T: Send + 'static>(
        &self,
        undo: Undo,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, replied) = oneshot::channel();
        let job = Write { undo, work: Some(work), result: Err(Error::Stopped), reply };
        let sent = self.jobs.as_ref().map(|jobs| jobs.send(Box::new(job)).is_ok());
        if sent == Some(true) {
            replied.await.unwrap_or(Err(Error::Stopped))
        } else {
            Err(Error::Stopped)
        }
    }
}

/// Waits for queued writes, so that a file is closed before its lock is released.
impl Drop for Writer {
    fn drop(&mut self) {
        self.jobs = None;
        if let Some(thread) = self.thread.take().filter(|_| self.holds_file) {
            // A panic there has been printed already.
            _ = thread.join();
        }
    }
}

fn gather<T>(first: T, queue: &mpsc::Receiver<T>, is_busy: bool) -> Vec<T> {
    let mut group = vec![first];
    group.extend(queue.try_iter().take(MAX_GROUP - 1));
    let mut pauses = if is_busy { MAX_PAUSES } else { 0 };
    while pauses > 0 && group.len() < GOOD_GROUP {
        // Waiting on the queue would switch threads for each write.
        thread::sleep(PAUSE);
        let before = group.len();
        group.extend(queue.try_iter().take(MAX_GROUP - before));
        pauses = if group.len() > before { pauses - 1 } else { 0 };
    }
    group
}

fn commit(
    database: &Database,
    memory: Option<&Memory>,
    group: &mut [Box<dyn Job>],
) -> Result<Vec<IndexUpdate>, Error> {
    database.in_transaction(|| {
        let before = database.end_of_log()?.revision;
        let mut latest = before;
        let mut updates = Vec::new();
        let mut owners = memory.map(|memory| Owners::new(&memory.index));
        for job in group {
            let mut transaction = Transaction::new(database, owners, latest);
            let undo = job.undo();
            let mut run = || Ok(job.run(&mut transaction)? && !transaction.dry_run);
            let is_kept = match undo {
                Undo::Alone => database.in_savepoint(run)?,
                Undo::WithGroup => run()?,
            };
            owners = transaction.owners;
            owners.iter_mut().for_each(|owners| owners.end_write(is_kept));
            if is_kept {
                latest = transaction.latest;
                updates.append(&mut transaction.updates);
            }
        }
        database.trim_changes(before, latest)?;
        Ok(updates)
    })
}

trait Job: Send {
    fn undo(&self) -> Undo;
    /// Whether the write succeeded. An error is the database's own, and fails the whole group.
    fn run(&mut self, transaction: &mut Transaction<'_>) -> Result<bool, Error>;
    fn finish(self: Box<Self>, committed: Result<(), Error>);
}

struct Write<F, T> {
    undo: Undo,
    work: Option<F>,
    result: Result<T, Error>,
    reply: oneshot::Sender<Result<T, Error>>,
}

impl<F, T> Job for Write<F, T>
where
    F: FnOnce(&mut Transaction<'_>) -> Result<T, Error> + Send,
    T: Send,
{
    fn undo(&self) -> Undo {
        self.undo
    }

    fn run(&mut self, transaction: &mut Transaction<'_>) -> Result<bool, Error> {
        if let Some(work) = self.work.take() {
            self.result = work(transaction);
        }
        match &self.result {
            Err(error) if error.is_fault() || self.undo == Undo::WithGroup => Err(error.clone()),
            result => Ok(result.is_ok()),
        }
    }

    fn finish(self: Box<Self>, committed: Result<(), Error>) {
        // The caller may have gone; the write stands all the same.
        _ = self.reply.send(committed.and(self.result));
    }
}
