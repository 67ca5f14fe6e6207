//! The table of boot events.

use firstlight_model::Event;

use super::{Database, Row, values};
use crate::Error;

macro_rules! select_events {
    ($rest:literal) => {
        concat!(
            "SELECT number, at, step, refused, detail, instance_id, mac, address FROM events ",
            $rest
        )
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
        mac: row.words(6)?.pop(),
        address: row.words(7)?.pop(),
    })
}

impl Database {
    /// Adds an event, and keeps the newest `keep` of its subject.
    pub fn append_event(&self, event: &Event, keep: usize) -> Result<(), Error> {
        let subject = event.subject();
        self.execute(
            "INSERT INTO events (subject, at, step, refused, detail, instance_id, mac, address)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)",
            values![
                subject,
                event.at,
                event.step.name(),
                event.refused,
                event.detail,
                event.instance,
                event.mac.map(|mac| mac.to_string()),
                event.address.map(|ip| ip.to_string()),
            ],
        )?;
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

    /// Newest first.
    pub fn events_of(&self, subject: &str, limit: usize) -> Result<Vec<Event>, Error> {
        let sql = select_events!("WHERE subject = ?1 ORDER BY number DESC LIMIT ?2");
        self.all(sql, values![subject, limit], read_event)
    }

    /// Newest first.
    pub fn latest_events(&self, limit: usize) -> Result<Vec<Event>, Error> {
        self.all(select_events!("ORDER BY number DESC LIMIT ?1"), values![limit], read_event)
    }

    /// Oldest first.
    pub fn events_after(&self, number: u64, limit: usize) -> Result<Vec<Event>, Error> {
        let sql = select_events!("WHERE number > ?1 ORDER BY number LIMIT ?2");
        self.all(sql, values![number, limit], read_event)
    }

    /// Newest first.
    pub fn stranger_events(&self) -> Result<Vec<Event>, Error> {
        let sql = select_events!(
            "INDEXED BY stranger_events WHERE instance_id IS NULL ORDER BY number DESC"
        );
        self.all(sql, &[], read_event)
    }
}
