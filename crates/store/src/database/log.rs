//! The change log's table.

use firstlight_model::{ResourceKind, Revision};
use jiff::Timestamp;

use super::{Database, Row, objects, values, words};
use crate::{
    Error,
    change::{Change, IndexUpdate, Parts},
};

/// How many changes are kept.
const LOG_LENGTH: Revision = 100_000;

/// One entry of the log. Its time tells it from another with the same number, which a database
/// hands out after it was restored from a backup, or failed over to a standby that lagged.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Position {
    pub revision: Revision,
    made_at: Timestamp,
}

fn read_position(row: Row<'_>) -> Result<Position, Error> {
    Ok(Position { revision: row.get(0)?, made_at: row.get(1)? })
}

fn read_update(row: Row<'_>) -> Result<IndexUpdate, Error> {
    let revision = row.get(0)?;
    let deleted: bool = row.get(3)?;
    if let Some(id) = row.get(2)? {
        let gained = row.known_words(4)?;
        let released = row.known_words(5)?;
        return Ok(IndexUpdate::Instance { revision, id, deleted, gained, released });
    }
    let Some(name) = row.get::<Option<String>>(6)? else {
        return Ok(IndexUpdate::Unknown { revision });
    };
    let (kind, name) = match name.split_once('/') {
        Some((kind, name)) => (ResourceKind::named(kind), name),
        None => (Some(ResourceKind::profile()), name.as_str()),
    };
    let Some(kind) = kind else { return Ok(IndexUpdate::Unknown { revision }) };
    let parts = [row.get(7)?, row.get(8)?];
    let object = if parts == [None; 2] { None } else { objects::decode(kind, name, parts) };
    if object.is_none() && !deleted {
        return Ok(IndexUpdate::Unknown { revision });
    }
    Ok(IndexUpdate::Object { revision, kind, name: name.to_owned(), object })
}

impl Database {
    pub fn end_of_log(&self) -> Result<Position, Error> {
        let sql = "SELECT revision, made_at FROM changes ORDER BY revision DESC LIMIT 1";
        Ok(self.one(sql, &[], read_position)?.unwrap_or_default())
    }

    /// `change` is what the write spoke for, if it was to an instance. A resource must be stored
    /// before it is logged.
    pub fn append_change(
        &self,
        made_at: Timestamp,
        update: &IndexUpdate,
        change: Option<&Change>,
    ) -> Result<(), Error> {
        match update {
            IndexUpdate::Instance { revision, id, deleted, gained, released } => self.execute(
                "INSERT INTO changes (revision, made_at, instance_id, deleted, parts, claims,
                                      gained, released, asked_at)
                 VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)",
                values![
                    revision,
                    made_at,
                    id,
                    deleted,
                    change.map_or(0, |change| change.parts.0),
                    words(change.iter().flat_map(|change| &change.claims)),
                    words(gained),
                    words(released),
                    change.and_then(|change| change.asked_at),
                ],
            ),
            // The stored body, which has the keys that only a later release knows.
            IndexUpdate::Object { revision, kind, name, object } if objects::is_profile(kind) => {
                self.execute(
                    "INSERT INTO changes (revision, made_at, deleted, parts, claims, gained,
                                          released, profile_name, profile_body, object_body)
                     VALUES (?1, ?2, ?3, 0, '', '', '', ?4,
                             (SELECT body FROM profiles WHERE name = ?4),
                             (SELECT additions FROM profiles WHERE name = ?4))",
                    values![revision, made_at, object.is_none(), name],
                )
            }
            // The release before groups follows the log only through rows that it can read.
            IndexUpdate::Object { revision, kind, name, .. } => self.execute(
                "INSERT INTO changes (revision, made_at, deleted, parts, claims, gained, released,
                                      profile_name, object_body)
                 VALUES (?1, ?2, TRUE, 0, '', '', '', ?3,
                         (SELECT body FROM objects WHERE kind = ?4 AND name = ?5))",
                values![
                    revision,
                    made_at,
                    format!("{}/{name}", kind.singular),
                    kind.singular,
                    name
                ],
            ),
            IndexUpdate::Unknown { .. } => Ok(()),
        }
    }

    /// Drops what the changes after `before`, up to `latest`, have pushed out of the log.
    pub fn trim_changes(&self, before: Revision, latest: Revision) -> Result<(), Error> {
        let [from, to] = [before, latest].map(|revision| revision.saturating_sub(LOG_LENGTH));
        if from == to {
            return Ok(());
        }
        // The lower bound spares PostgreSQL a walk over rows that await their vacuum.
        let sql = "DELETE FROM changes WHERE revision > ?1 AND revision <= ?2";
        self.execute(sql, values![from, to])
    }

    /// The changes to instances after `revision`, or `None` if some have been trimmed away.
    pub fn changes_after(&self, revision: Revision) -> Result<Option<Vec<Change>>, Error> {
        let (mut changes, mut first) = (Vec::new(), None);
        self.each(
            "SELECT revision, instance_id, parts, claims, asked_at FROM changes
             WHERE revision > ?1 ORDER BY revision",
            values![revision],
            |row| {
                first.get_or_insert(row.get::<Revision>(0)?);
                if let Some(instance) = row.get(1)? {
                    let (parts, claims) = (Parts::from_stored(row.get(2)?), row.known_words(3)?);
                    changes.push(Change { instance, parts, claims, asked_at: row.get(4)? });
                }
                Ok(())
            },
        )?;
        Ok(first.is_none_or(|first| first == revision + 1).then_some(changes))
    }

    /// What came after `position`, and the new end. `None` if the log no longer holds `position`.
    pub fn updates_after(
        &self,
        position: Position,
    ) -> Result<Option<(Vec<IndexUpdate>, Position)>, Error> {
        let (mut updates, mut end) = (Vec::new(), position);
        let (mut has_position, mut is_unbroken) = (position.revision == 0, true);
        self.each(
            "SELECT revision, made_at, instance_id, deleted, gained, released, profile_name,
                    profile_body, object_body
             FROM changes WHERE revision >= ?1 ORDER BY revision",
            values![position.revision],
            |row| {
                let entry = read_position(row)?;
                if entry == position {
                    has_position = true;
                } else if is_unbroken && entry.revision == end.revision + 1 {
                    updates.push(read_update(row)?);
                    end = entry;
                } else {
                    is_unbroken = false;
                }
                Ok(())
            },
        )?;
        Ok((has_position && is_unbroken).then_some((updates, end)))
    }
}
