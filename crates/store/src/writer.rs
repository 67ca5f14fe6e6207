//! The thread that writes. Writes that arrive during one sync share the next.

use std::{
    sync::{Arc, mpsc},
    thread::{self, JoinHandle},
    time::Duration,
};

use tokio::sync::oneshot;

use crate::{
    Error, Location, change::IndexUpdate, database::Database, memory::Memory,
    transaction::Transaction,
};

/// How long a database server may stay silent during a write.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);
/// Bounds how long the first write of a group waits for the rest to be run.
const MAX_GROUP: usize = 256;

pub(crate) struct Writer {
    jobs: Option<mpsc::Sender<Box<dyn Job>>>,
    thread: Option<JoinHandle<()>>,
    holds_file: bool,
}

impl Writer {
    /// `memory` learns of each group after it is durable, and before it is acknowledged.
    pub fn start(
        location: Location,
        mut database: Database,
        memory: Option<Arc<Memory>>,
    ) -> std::io::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Box<dyn Job>>();
        let holds_file = matches!(location, Location::Sqlite(_));
        let thread = thread::Builder::new().name("store-writer".into()).spawn(move || {
            while let Ok(first) = queue.recv() {
                let mut connected = Ok(());
                if !database.is_usable() {
                    connected = location.writer(PATIENCE).map(|new| database = new);
                }
                let mut group = vec![first];
                group.extend(queue.try_iter().take(MAX_GROUP - 1));
                let committed = connected.and_then(|()| commit(&database, &mut group));
                let committed =
                    committed.map(|updates| memory.iter().for_each(|it| _ = it.publish(&updates)));
                group.into_iter().for_each(|job| job.finish(committed.clone()));
            }
        })?;
        Ok(Self { jobs: Some(jobs), thread: Some(thread), holds_file })
    }

    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, replied) = oneshot::channel();
        let job = Write { work: Some(work), result: Err(Error::Stopped), reply };
        let sent = self.jobs.as_ref().map(|jobs| jobs.send(Box::new(job)).is_ok());
        if sent == Some(true) {
            replied.await.unwrap_or(Err(Error::Stopped))
        } else {
            Err(Error::Stopped)
        }
    }

    pub fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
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

fn commit(database: &Database, group: &mut [Box<dyn Job>]) -> Result<Vec<IndexUpdate>, Error> {
    database.in_transaction(|| {
        let before = database.end_of_log()?.revision;
        let mut latest = before;
        let mut updates = Vec::new();
        for job in group {
            let mut transaction = Transaction::new(database, latest);
            if database.in_savepoint(|| Ok(job.run(&mut transaction)? && !transaction.dry_run))? {
                latest = transaction.latest;
                updates.append(&mut transaction.updates);
            }
        }
        database.trim_changes(before, latest)?;
        Ok(updates)
    })
}

trait Job: Send {
    /// Whether the write succeeded. An error is the database's own, and fails the whole group.
    fn run(&mut self, transaction: &mut Transaction<'_>) -> Result<bool, Error>;
    fn finish(self: Box<Self>, committed: Result<(), Error>);
}

struct Write<F, T> {
    work: Option<F>,
    result: Result<T, Error>,
    reply: oneshot::Sender<Result<T, Error>>,
}

impl<F, T> Job for Write<F, T>
where
    F: FnOnce(&mut Transaction<'_>) -> Result<T, Error> + Send,
    T: Send,
{
    fn run(&mut self, transaction: &mut Transaction<'_>) -> Result<bool, Error> {
        if let Some(work) = self.work.take() {
            self.result = work(transaction);
        }
        match &self.result {
            Err(error) if error.is_fault() => Err(error.clone()),
            result => Ok(result.is_ok()),
        }
    }

    fn finish(self: Box<Self>, committed: Result<(), Error>) {
        // The caller may have gone; the write stands all the same.
        _ = self.reply.send(committed.and(self.result));
    }
}
