//! A bounded pool of reading connections.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::{Error, Location, database::Database};

pub(crate) struct Readers {
    location: Location,
    patience: Duration,
    idle: Mutex<Vec<Database>>,
    permits: Arc<Semaphore>,
}

impl Readers {
    pub fn new(location: &Location, most: usize, patience: Duration) -> Arc<Self> {
        let permits = Arc::new(Semaphore::new(most));
        Arc::new(Self { location: location.clone(), patience, idle: Mutex::default(), permits })
    }

    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Database) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let permit = self.permits.clone().acquire_owned().await.map_err(|_| Error::Stopped)?;
        let pool = self.clone();
        let task = tokio::task::spawn_blocking(move || {
            let idle = std::iter::from_fn(|| pool.idle.lock().pop()).find(Database::is_usable);
            let database = idle.map_or_else(|| pool.location.reader(pool.patience), Ok)?;
            let result = work(&database);
            pool.idle.lock().push(database);
            drop(permit);
            result
        });
        task.await.map_err(|_| Error::Stopped)?
    }
}
