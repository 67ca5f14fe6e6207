//! The table of boot events.

use std::sync::LazyLock;

use firstlight_model::{Event, Step};
use uuid::Uuid;

use super::{Database, Row, values, words};
use crate::Error;

/// The first parameter of [`select_events`].
static KNOWN_STEPS: LazyLock<String> = LazyLock::new(|| format!(" {} ", words(Step::ALL)));

/// The database leaves out a later release's steps. If we did, a whole page of them would look
/// like the end, and nobody who follows the events would get past it.
macro_rules! select_events {
    ($index:literal, $rest:literal) => {
        concat!(
            "SELECT number, at, step, refused, detail, instance_id, mac, address FROM events ",
            $index,
            " WHERE instr(?1, ' ' || step || ' ') > 0 ",
            $rest
        )
    };
    ($rest:literal) => {
        select_events!("", $rest)
    };
}

fn read_event(row: Row<'_>) -> Result<Event, Error> {
    Ok(Event {
        number: row.get(0)?,
        at: row.get(1)?,
        step: row.parse(2)?,
        refused: row.get(3)?,
        detail: row.get(4)?,
        instance: row.get(5)?,
        mac: row.known_words(6)?.pop(),
        address: row.known_words(7)?.pop(),
    })
}

impl Database {
    pub fn append_event(&self, event: &Event) -> Result<(), Error> {
        self.execute(
            "INSERT INTO events (subject, at, step, refused, detail, instance_id, mac, address)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)",
            values![
                event.subject(),
                event.at,
                event.step.name(),
                event.refused,
                event.detail,
                event.instance,
                event.mac.map(|mac| mac.to_string()),
                event.address.map(|ip| ip.to_string()),
            ],
        )
    }

    /// Keeps the newest `keep` events of that subject.
    pub fn trim_events(&self, subject: &str, keep: usize) -> Result<(), Error> {
        self.execute(
            "DELETE FROM events WHERE subject = ?1 AND number <=
                 (SELECT number FROM events WHERE subject = ?1 ORDER BY number DESC LIMIT 1 OFFSET ?2)",
            values![subject, keep],
        )
    }

    /// Keeps the newest `keep` events of machines that have no record.
    pub fn trim_stranger_events(&self, keep: usize) -> Result<(), Error> {
        self.execute(
            "DELETE FROM events INDEXED BY stranger_events WHERE instance_id IS NULL AND number <=
                 (SELECT number FROM events INDEXED BY stranger_events WHERE instance_id IS NULL
                  ORDER BY number DESC LIMIT 1 OFFSET ?1)",
            values![keep],
        )
    }

    pub fn delete_events(&self, subject: &str) -> Result<(), Error> {
        self.execute("DELETE FROM events WHERE subject = ?1", values![subject])
    }

    /// The log is read only for an instance that does not exist, which is rare.
    pub fn delete_events_if_deleted(&self, id: Uuid) -> Result<(), Error> {
        self.execute(
            "DELETE FROM events WHERE subject = ?1 AND
                 CASE WHEN EXISTS (SELECT 1 FROM instances WHERE id = ?2) THEN FALSE
                 ELSE (SELECT deleted FROM changes WHERE instance_id = ?2
                       ORDER BY revision DESC LIMIT 1) END",
            values![id.to_string(), id],
        )
    }

    /// Newest first.
    pub fn events_of(&self, subject: &str, limit: usize) -> Result<Vec<Event>, Error> {
        let sql = select_events!("AND subject = ?2 ORDER BY number DESC LIMIT ?3");
        self.all(sql, values![*KNOWN_STEPS, subject, limit], read_event)
    }

    /// Newest first.
    pub fn latest_events(&self, limit: usize) -> Result<Vec<Event>, Error> {
        let sql = select_events!("ORDER BY number DESC LIMIT ?2");
        self.all(sql, values![*KNOWN_STEPS, limit], read_event)
    }

    /// Oldest first.
    pub fn events_after(&self, number: u64, limit: usize) -> Result<Vec<Event>, Error> {
        let sql = select_events!("AND number > ?2 ORDER BY number LIMIT ?3");
        self.all(sql, values![*KNOWN_STEPS, number, limit], read_event)
    }

    /// Newest first.
    pub fn stranger_events(&self) -> Result<Vec<Event>, Error> {
        let sql = select_events!(
            "INDEXED BY stranger_events",
            "AND instance_id IS NULL ORDER BY number DESC"
        );
        self.all(sql, values![*KNOWN_STEPS], read_event)
    }
}
