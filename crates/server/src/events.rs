//! Collects boot events, and stores them in batches, away from the request path.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use firstlight_model::{Event, Step};
use firstlight_store::Store;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::sync::Notify;

use crate::records::Who;

/// Events wait this long for others to share their write.
const BATCH_DELAY: Duration = Duration::from_millis(200);
/// With the delay, this bounds the load that a flood can put on the database.
const MAX_BATCH: usize = 1000;
/// Machines without a record get only this much of a batch, so that they crowd out nobody.
const MAX_BATCH_FOR_STRANGERS: usize = 100;
/// Nor does one machine crowd out the others. This is more than a boot has steps.
const MAX_BATCH_PER_SUBJECT: usize = 32;
const MAX_DETAIL_LENGTH: usize = 500;
/// One crawl is dozens of requests, and an agent polls. Reads with no longer pause are one event.
const QUIET: Duration = Duration::from_secs(300);
const MAX_REMEMBERED_GUESTS: usize = 131_072;

/// For each of a guest's steps, served and refused: when it last happened.
type LastSeen = Arc<Mutex<[[Option<Instant>; 2]; 3]>>;

pub(crate) struct Events {
    store: Option<Arc<Store>>,
    waiting: Mutex<Batch>,
    arrived: Arc<Notify>,
    seen: Cache<Who, LastSeen>,
    dropped: prometheus::IntCounter,
}

#[derive(Default)]
struct Batch {
    events: Vec<Event>,
    counts_by_subject: HashMap<String, usize>,
}

impl Batch {
    /// Returns false if there is no room for the event.
    fn add(&mut self, event: Event) -> bool {
        let limit = if event.instance.is_some() { MAX_BATCH } else { MAX_BATCH_FOR_STRANGERS };
        if self.events.len() >= limit {
            return false;
        }
        let count = self.counts_by_subject.entry(event.subject()).or_default();
        if *count >= MAX_BATCH_PER_SUBJECT {
            return false;
        }
        *count += 1;
        self.events.push(event);
        true
    }
}

impl Events {
    pub fn start(store: Option<Arc<Store>>, dropped: prometheus::IntCounter) -> Arc<Self> {
        let (waiting, arrived, seen) =
            (Mutex::default(), Arc::<Notify>::default(), Cache::new(MAX_REMEMBERED_GUESTS));
        let events = Arc::new(Self { store, waiting, arrived: arrived.clone(), seen, dropped });
        tokio::spawn(store_batches(Arc::downgrade(&events), arrived));
        events
    }

    /// Never waits. The detail must hold no userdata, token, ticket or sealed URL.
    pub fn note(&self, mut event: Event) {
        // A machine that netboots is about to read everything anew.
        if let Some(id) = event.instance.filter(|_| event.step < Step::Metadata) {
            self.seen.remove(&Who::Id(id));
        }
        event.detail.truncate(event.detail.floor_char_boundary(MAX_DETAIL_LENGTH));
        event.detail = event.detail.replace(char::is_control, " ");
        if self.waiting.lock().add(event) {
            self.arrived.notify_one();
        } else {
            self.dropped.inc();
        }
    }

    /// Whether a guest's request starts something, rather than going on with it.
    pub fn is_news(&self, who: Who, step: Step, refused: bool, now: Instant) -> bool {
        let Ok(seen) = self
            .seen
            .get_or_insert_with(&who, || Ok::<_, std::convert::Infallible>(LastSeen::default()));
        let slot = (step as usize).saturating_sub(Step::Metadata as usize);
        let mut seen = seen.lock();
        seen[slot][usize::from(refused)]
            .replace(now)
            .is_none_or(|last| now.duration_since(last) > QUIET)
    }

    pub async fn flush(&self) {
        let batch = std::mem::take(&mut *self.waiting.lock()).events;
        let count = batch.len() as u64;
        if let Some(store) = self.store.as_ref().filter(|_| count > 0)
            && let Err(cause) = store.append_events(batch).await
        {
            self.dropped.inc_by(count);
            tracing::warn!(%cause, count, "cannot store boot events");
        }
    }
}

async fn store_batches(events: Weak<Events>, arrived: Arc<Notify>) {
    loop {
        arrived.notified().await;
        tokio::time::sleep(BATCH_DELAY).await;
        let Some(events) = events.upgrade() else { return };
        events.flush().await;
    }
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;

    #[test]
    fn one_machines_flood_leaves_room_for_others() {
        let event = |id| Event {
            instance: Some(Uuid::from_u128(id)),
            ..Event::new(jiff::Timestamp::UNIX_EPOCH, Step::Dhcp, "")
        };
        let mut batch = Batch::default();
        let kept = (0..2 * MAX_BATCH).filter(|_| batch.add(event(1))).count();
        assert_eq!(kept, MAX_BATCH_PER_SUBJECT);
        assert!(batch.add(event(2)));
    }
}
