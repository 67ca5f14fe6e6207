//! Boot events. They are outside the change log, since no index depends on them.

use std::collections::BTreeMap;

use firstlight_model::Event;

use crate::{Error, Store, writer::Undo};

/// Several whole boots.
const KEPT_PER_SUBJECT: usize = 64;
/// Anyone on the network can make MACs up, so all machines without a record share one bound.
const KEPT_FOR_STRANGERS: usize = 4096;

impl Store {
    /// Events wait to be stored, so one may outlive its instance. Such an event is dropped.
    pub async fn append_events(&self, events: Vec<Event>) -> Result<(), Error> {
        self.write_unindexed(Undo::WithGroup, move |tx| {
            let mut subjects = BTreeMap::new();
            for event in &events {
                tx.database.append_event(event)?;
                subjects.insert(event.subject(), event.instance);
            }
            for (subject, instance) in subjects {
                tx.database.trim_events(&subject, KEPT_PER_SUBJECT)?;
                if let Some(id) = instance {
                    tx.database.delete_events_if_deleted(id)?;
                }
            }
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
