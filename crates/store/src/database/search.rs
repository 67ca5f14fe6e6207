//! Searches for instances, and the table of tags that they use.

use firstlight_model::{Key, Record};
use uuid::Uuid;

use super::{Database, Layout, values};
use crate::{Error, Filter};

/// Searches see this much of a host name or a tag, since PostgreSQL bounds an index's entries.
const MAX_LABEL_LENGTH: usize = 1024;

macro_rules! select_matches {
    ($database:ident, $rest:literal) => {
        match $database.engine.layout() {
            Layout::ByKey => select_matches!("", $rest),
            Layout::ByAge => select_matches!("AND created_at = instances.created_at", $rest),
        }
    };
    ($tag_place:literal, $rest:literal) => {
        concat!(
            "SELECT id FROM instances INDEXED BY instance_labels
             WHERE id BETWEEN ?1 AND ?2
               AND (CAST(?3 AS TEXT) IS NULL OR name = ?3)
               AND (CAST(?4 AS TEXT) IS NULL
                    OR instr(lower(name), ?4) > 0 OR instr(lower(hostname), ?4) > 0)
               AND (CAST(?5 AS TEXT) IS NULL
                    OR EXISTS (SELECT 1 FROM tags WHERE tag = ?5 AND instance_id = id ",
            $tag_place,
            ")) ",
            $rest
        )
    };
}

pub(super) fn label(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_LABEL_LENGTH)]
}

impl Database {
    /// The first `limit` ids that match the filter's text conditions, in its order, starting at
    /// `from`. Only ids from `first` to `last` count.
    pub fn matches(
        &self,
        filter: &Filter,
        [first, last]: [Uuid; 2],
        from: Uuid,
        limit: usize,
    ) -> Result<Vec<Uuid>, Error> {
        let (search, tag) = (
            filter.search.as_deref().map(str::to_ascii_lowercase),
            filter.tag.as_deref().map(label),
        );
        if !filter.by_name {
            let first = first.max(from);
            let values = values![first, last, filter.name, search, tag, limit];
            return self
                .all(select_matches!(self, "ORDER BY id LIMIT ?6"), values, |row| row.get(0));
        }
        let start = match self.record(from)? {
            Some(record) => record.instance.name,
            None if from.is_nil() => None,
            None => return Err(Error::NotFound(Key::Id(from))),
        };
        self.all(
            select_matches!(
                self,
                "AND (coalesce(name, ''), id) >= (CAST(?7 AS TEXT), ?8)
                 ORDER BY coalesce(name, ''), id LIMIT ?6"
            ),
            values![first, last, filter.name, search, tag, limit, start.unwrap_or_default(), from],
            |row| row.get(0),
        )
    }

    pub(super) fn replace_tags(
        &self,
        record: &Record,
        old: &[String],
        new: &[String],
    ) -> Result<(), Error> {
        if old == new {
            return Ok(());
        }
        let (delete, insert) = match self.engine.layout() {
            Layout::ByKey => (
                "DELETE FROM tags WHERE tag = ?1 AND instance_id = ?2",
                "INSERT INTO tags (tag, instance_id) VALUES (?1, ?2) ON CONFLICT DO NOTHING",
            ),
            Layout::ByAge => (
                "DELETE FROM tags WHERE tag = ?1 AND instance_id = ?2 AND created_at = ?3",
                "INSERT INTO tags (tag, instance_id, created_at) VALUES (?1, ?2, ?3)
                 ON CONFLICT DO NOTHING",
            ),
        };
        old.iter().try_for_each(|tag| self.execute_for(record, delete, label(tag)))?;
        new.iter().try_for_each(|tag| self.execute_for(record, insert, label(tag)))
    }
}
