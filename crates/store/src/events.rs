//! Boot events. They are outside the change log, since no index depends on them.

use firstlight_model::Event;

use crate::{Error, Store, writer::Undo};

/// Several whole boots.
const KEPT_PER_SUBJECT: usize = 64;
/// Anyone on the network can make MACs up, so all machines without a record share one bound.
const KEPT_FOR_STRANGERS: usize = 4096;

impl Store {
    pub async fn append_events(&self, events: Vec<Event>) -> Result<(), Error> {
        self.write_unindexed(Undo::WithGroup, move |tx| {
            events
                .iter()
                .try_for_each(|event| tx.database.append_event(event, KEPT_PER_SUBJECT))?;
            tx.database.trim_stranger_events(KEPT_FOR_STRANGERS)
        })
        .await
    }

    /// For each [subject](Event::subject), up to `limit` of its events, newest first.
    pub async fn timelines(
        &self,
        subjects: Vec<String>,
        limit: usize,
    ) -> Result<Vec<Vec<Event>>, Error> {
        self.scan(move |database| {
            subjects.iter().map(|subject| database.events_of(subject, limit)).collect()
        })
        .await
    }

    /// Up to `limit` events in the order stored: those after that number, or else the latest.
    pub async fn events(&self, after: Option<u64>, limit: usize) -> Result<Vec<Event>, Error> {
        self.scan(move |database| match after {
            Some(number) => database.events_after(number, limit),
            None => Ok(database.latest_events(limit)?.into_iter().rev().collect()),
        })
        .await
    }

    /// Every kept event of a machine that had no record, newest first.
    pub async fn stranger_events(&self) -> Result<Vec<Event>, Error> {
        self.scan(|database| database.stranger_events()).await
    }
}
