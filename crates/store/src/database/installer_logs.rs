//! The table of what installers have logged.

use jiff::Timestamp;
use uuid::Uuid;

use super::{Database, values};
use crate::Error;

/// The lines that came in one request.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LogBatch {
    /// Grows with each stored batch.
    pub number: u64,
    pub attempt: u64,
    pub at: Timestamp,
    pub lines: String,
}

impl Database {
    /// Stores nothing for an instance that has been deleted meanwhile.
    pub fn append_log(
        &self,
        id: Uuid,
        attempt: u64,
        at: Timestamp,
        lines: &str,
    ) -> Result<(), Error> {
        self.execute(
            "INSERT INTO logs (instance_id, attempt, at, lines)
             SELECT id, ?2, ?3, ?4 FROM instances WHERE id = ?1",
            values![id, attempt, at, lines],
        )
    }

    /// Keeps the newest `keep` batches of that instance.
    pub fn trim_log(&self, id: Uuid, keep: usize) -> Result<(), Error> {
        self.execute(
            "DELETE FROM logs WHERE instance_id = ?1 AND number <=
                 (SELECT number FROM logs WHERE instance_id = ?1 ORDER BY number DESC LIMIT 1 OFFSET ?2)",
            values![id, keep],
        )
    }

    pub fn delete_log(&self, id: Uuid) -> Result<(), Error> {
        self.execute("DELETE FROM logs WHERE instance_id = ?1", values![id])
    }

    /// Oldest first.
    pub fn log_after(&self, id: Uuid, number: u64) -> Result<Vec<LogBatch>, Error> {
        let sql = "SELECT number, attempt, at, lines FROM logs
                   WHERE instance_id = ?1 AND number > ?2 ORDER BY number";
        self.all(sql, values![id, number], |row| {
            Ok(LogBatch {
                number: row.get(0)?,
                attempt: row.get(1)?,
                at: row.get(2)?,
                lines: row.get(3)?,
            })
        })
    }
}
