//! The change log's table.

use firstlight_model::Revision;
use jiff::Timestamp;

use super::{Database, read_id, read_time, read_words, words};
use crate::{
    Error,
    change::{Change, Parts},
};

/// How many changes are kept.
const LOG_LENGTH: Revision = 100_000;

impl Database {
    pub fn latest_revision(&self) -> Result<Revision, Error> {
        let sql = "SELECT revision FROM changes ORDER BY revision DESC LIMIT 1";
        Ok(self.first(sql, [], |row| row.get(0))?.unwrap_or(0))
    }

    pub fn append_change(&self, change: &Change) -> Result<(), Error> {
        self.execute(
            "INSERT INTO changes VALUES (?, 'instance', ?, ?, ?, ?)",
            (
                change.revision,
                change.instance.as_bytes(),
                change.parts.0,
                words(&change.claims),
                change.asked_at.map(Timestamp::as_microsecond),
            ),
        )
    }

    pub fn trim_changes(&self, latest: Revision) -> Result<(), Error> {
        self.execute("DELETE FROM changes WHERE revision <= ?", [latest.saturating_sub(LOG_LENGTH)])
    }

    /// The changes after `revision`, or `None` if some have been trimmed away.
    pub fn changes_after(&self, revision: Revision) -> Result<Option<Vec<Change>>, Error> {
        let mut changes = Vec::new();
        self.each(
            "SELECT revision, iif(subject_kind = 'instance', subject_id, zeroblob(16)), parts, claims,
                    asked_at FROM changes
             WHERE revision > ? ORDER BY revision",
            [revision],
            |row| {
                changes.push(Change {
                    revision: row.get(0)?,
                    instance: read_id(row, 1)?,
                    parts: Parts(row.get(2)?),
                    claims: read_words(row, 3)?,
                    asked_at: read_time(row, 4)?,
                });
                Ok(true)
            },
        )?;
        let is_whole = changes.first().is_none_or(|first| first.revision == revision + 1);
        Ok(is_whole.then_some(changes))
    }
}
