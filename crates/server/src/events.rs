//! Collects boot events, and stores them in batches, away from the request path.

use std::{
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
const MAX_DETAIL_LENGTH: usize = 500;
/// One crawl is dozens of requests, and an agent polls. Reads with no longer pause are one event.
const QUIET: Duration = Duration::from_secs(300);
const MAX_REMEMBERED_GUESTS: usize = 131_072;

/// For each of a guest's steps, served and refused: when it last happened.
type LastSeen = Arc<Mutex<[[Option<Instant>; 2]; 3]>>;

pub(crate) struct Events {
    store: Option<Arc<Store>>,
    waiting: Mutex<Vec<Event>>,
    arrived: Arc<Notify>,
    seen: Cache<Who, LastSeen>,
    dropped: prometheus::IntCounter,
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
        let mut waiting = self.waiting.lock();
        if waiting.len()
            < if event.instance.is_some() { MAX_BATCH } else { MAX_BATCH_FOR_STRANGERS }
        {
            waiting.push(event);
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
        let batch = std::mem::take(&mut *self.waiting.lock());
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
