//! A bounded pool of reading connections.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::{Error, Location, database::Database};

pub(crate) struct Readers {
    location: Location,
    timeout: Duration,
    idle: Mutex<Vec<Database>>,
    permits: Arc<Semaphore>,
    waiting: AtomicUsize,
}

/// Counts a read as waiting until it has a connection, or its caller gives up.
struct Waiting<'a>(&'a AtomicUsize);

impl<'a> Waiting<'a> {
    fn new(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Readers {
    pub fn new(location: &Location, size: usize, timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            location: location.clone(),
            timeout,
            idle: Mutex::default(),
            permits: Arc::new(Semaphore::new(size)),
            waiting: AtomicUsize::new(0),
        })
    }

    /// Whether some read waits because every connection is in use.
    pub fn is_contended(&self) -> bool {
        self.waiting.load(Relaxed) > 0 && self.permits.available_permits() == 0
    }

    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Database) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let waiting = Waiting::new(&self.waiting);
        let permit = self.permits.clone().acquire_owned().await.map_err(|_| Error::Stopped)?;
        drop(waiting);
        let pool = self.clone();
        let task = tokio::task::spawn_blocking(move || {
            let idle = std::iter::from_fn(|| pool.idle.lock().pop()).find(Database::is_usable);
            let database = idle.map_or_else(|| pool.location.reader(pool.timeout), Ok)?;
            let result = work(&database);
            pool.idle.lock().push(database);
            drop(permit);
            result
        });
        task.await.map_err(|_| Error::Stopped)?
    }
}
