//! The table of boot events.

use firstlight_model::Event;
use rusqlite::{Row, params};
use uuid::Uuid;

use super::{Database, damaged, read_time, read_words};
use crate::Error;

macro_rules! select_events {
    ($rest:literal) => {
        concat!(
            "SELECT number, at, step, refused, detail, instance_id, coalesce(mac, ''),
                    coalesce(address, '')
             FROM events ",
            $rest
        )
    };
}

fn read_event(row: &Row<'_>) -> rusqlite::Result<Event> {
    Ok(Event {
        number: row.get(0)?,
        at: read_time(row, 1)?.unwrap_or_default(),
        step: row.get_ref(2)?.as_str()?.parse().map_err(|error| damaged(2, error))?,
        refused: row.get(3)?,
        detail: row.get(4)?,
        instance: row.get::<_, Option<_>>(5)?.map(Uuid::from_bytes),
        mac: read_words(row, 6)?.pop(),
        address: read_words(row, 7)?.pop(),
    })
}

impl Database {
    /// Adds an event, and keeps the newest `keep` of its subject.
    pub fn append_event(&self, event: &Event, keep: usize) -> Result<(), Error> {
        let subject = event.subject();
        self.execute(
            "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)",
            params![
                subject,
                event.at.as_microsecond(),
                event.step.name(),
                event.refused,
                event.detail,
                event.instance.map(Uuid::into_bytes),
                event.mac.map(|mac| mac.to_string()),
                event.address.map(|ip| ip.to_string()),
            ],
        )?;
        self.execute(
            "DELETE FROM events WHERE subject = ?1 AND number <=
                 (SELECT number FROM events WHERE subject = ?1 ORDER BY number DESC LIMIT 1 OFFSET ?2)",
            (subject, keep),
        )
    }

    /// Keeps the newest `keep` events of machines that have no record.
    pub fn trim_stranger_events(&self, keep: usize) -> Result<(), Error> {
        self.execute(
            "DELETE FROM events INDEXED BY stranger_events WHERE instance_id IS NULL AND number <=
                 (SELECT number FROM events INDEXED BY stranger_events WHERE instance_id IS NULL
                  ORDER BY number DESC LIMIT 1 OFFSET ?)",
            [keep],
        )
    }

    pub fn delete_events(&self, subject: &str) -> Result<(), Error> {
        self.execute("DELETE FROM events WHERE subject = ?", [subject])
    }

    /// Newest first.
    pub fn events_of(&self, subject: &str, limit: usize) -> Result<Vec<Event>, Error> {
        self.all(
            select_events!("WHERE subject = ? ORDER BY number DESC LIMIT ?"),
            (subject, limit),
            read_event,
        )
    }

    /// Newest first.
    pub fn latest_events(&self, limit: usize) -> Result<Vec<Event>, Error> {
        self.all(select_events!("ORDER BY number DESC LIMIT ?"), [limit], read_event)
    }

    /// Oldest first.
    pub fn events_after(&self, number: u64, limit: usize) -> Result<Vec<Event>, Error> {
        self.all(
            select_events!("WHERE number > ? ORDER BY number LIMIT ?"),
            (number, limit),
            read_event,
        )
    }

    /// Newest first.
    pub fn stranger_events(&self) -> Result<Vec<Event>, Error> {
        self.all(
            select_events!(
                "INDEXED BY stranger_events WHERE instance_id IS NULL ORDER BY number DESC"
            ),
            [],
            read_event,
        )
    }
}
