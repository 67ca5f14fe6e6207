//! What installers log. Like boot events, it is outside the change log.

use uuid::Uuid;

use crate::{Error, LogBatch, Store, writer::Undo};

/// Several installs' worth. A guest writes these, so they must be bounded.
const KEPT_BATCHES: usize = 128;

impl Store {
    pub async fn append_log(&self, id: Uuid, attempt: u64, lines: String) -> Result<(), Error> {
        self.write_unindexed(Undo::WithGroup, move |tx| {
            tx.database.append_log(id, attempt, tx.now, &lines)?;
            tx.database.trim_log(id, KEPT_BATCHES)
        })
        .await
    }

    /// An instance's batches after that number, oldest first.
    pub async fn log(&self, id: Uuid, after: u64) -> Result<Vec<LogBatch>, Error> {
        self.scan(move |database| database.log_after(id, after)).await
    }
}
