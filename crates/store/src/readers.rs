//! A bounded pool of reading connections.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::{Error, sqlite::Database};

pub(crate) struct Readers {
    path: PathBuf,
    idle: Mutex<Vec<Database>>,
    permits: Arc<Semaphore>,
}

impl Readers {
    pub fn new(path: &Path, most: usize) -> Arc<Self> {
        let permits = Arc::new(Semaphore::new(most));
        Arc::new(Self { path: path.to_owned(), idle: Mutex::default(), permits })
    }

    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Database) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let permit = self.permits.clone().acquire_owned().await.map_err(|_| Error::Stopped)?;
        let pool = self.clone();
        let task = tokio::task::spawn_blocking(move || {
            let idle = pool.idle.lock().pop();
            let database = idle.map_or_else(|| Database::open_reader(&pool.path), Ok)?;
            let result = work(&database);
            pool.idle.lock().push(database);
            drop(permit);
            result
        });
        task.await.map_err(|_| Error::Stopped)?
    }
}
