//! Machines' timelines. Events are stored in batches, away from the request path.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hash, Hasher},
    net::IpAddr,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use firstlight_model::{Event, Instance, Mac, Step};
use firstlight_store::Store;
use jiff::Timestamp;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use serde::Serialize;
use tokio::sync::Notify;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::{attempt::Reported, error::Error, upstream::Who};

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
/// A guest may be refused for this many different reasons in one such time, and have each noted.
const MAX_REASONS: usize = 4;
/// Bounds the reads for an instance with a great many MACs or addresses.
const MAX_OTHER_SUBJECTS: usize = 16;
const MAX_EVENTS_READ: usize = 1000;
/// A report is stored as a read of userdata whose detail starts so, since the release before
/// reports fails on a step that it does not know.
const REPORT_MARK: &str = "reported ";

/// What one guest has done lately.
#[derive(Default)]
struct Seen {
    /// For each of a guest's steps, when it was last served.
    served: [Option<Instant>; 3],
    /// A hash of each refusal's step and reason, and when it last happened.
    refused: Vec<(u64, Instant)>,
}

type LastSeen = Arc<Mutex<Seen>>;

/// One step of one machine's boot. It holds no userdata, token, ticket or sealed URL.
#[derive(Clone, Debug, Serialize, ToSchema)]
#[schema(as = Event)]
pub struct ShownEvent {
    /// Grows with each stored event.
    pub number: u64,
    #[schema(value_type = String, format = DateTime)]
    pub at: Timestamp,
    #[schema(example = "kernel")]
    pub step: &'static str,
    pub refused: bool,
    /// What was served or reported, or why not.
    pub detail: String,
    /// Null for a machine that has no record.
    pub instance: Option<Uuid>,
    #[schema(value_type = Option<String>)]
    pub mac: Option<Mac>,
    #[schema(value_type = Option<String>)]
    pub address: Option<IpAddr>,
}

impl From<Event> for ShownEvent {
    fn from(event: Event) -> Self {
        let Event { number, at, step, refused, detail, instance, mac, address } = event;
        let (step, detail) = match detail.strip_prefix(REPORT_MARK) {
            Some(report) if step == Step::Userdata => ("report", report.to_owned()),
            _ => (step.name(), detail),
        };
        Self { number, at, step, refused, detail, instance, mac, address }
    }
}

pub struct Timeline {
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

impl Timeline {
    pub(crate) fn start(store: Option<Arc<Store>>, dropped: prometheus::IntCounter) -> Arc<Self> {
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

    pub(crate) fn note_report(&self, instance: Uuid, reported: Reported, message: &str) {
        let colon = if message.is_empty() { "" } else { ": " };
        let detail = format!("{REPORT_MARK}{reported}{colon}{message}");
        let event = Event::new(Timestamp::now(), Step::Userdata, detail);
        self.note(Event { instance: Some(instance), ..event });
    }

    /// Whether a guest's request starts something, rather than going on with it. `refusal` is the
    /// reason, if it was turned down.
    pub fn is_news(&self, who: Who, step: Step, refusal: Option<&str>, now: Instant) -> bool {
        let Ok(seen) = self
            .seen
            .get_or_insert_with(&who, || Ok::<_, std::convert::Infallible>(LastSeen::default()));
        let mut seen = seen.lock();
        let is_old = |last: Instant| now.duration_since(last) > QUIET;
        let Some(reason) = refusal else {
            let slot = (step as usize).saturating_sub(Step::Metadata as usize);
            return seen.served[slot].replace(now).is_none_or(is_old);
        };
        let mut hasher = DefaultHasher::new();
        (step, reason).hash(&mut hasher);
        let hash = hasher.finish();
        seen.refused.retain(|(_, last)| !is_old(*last));
        if let Some((_, last)) = seen.refused.iter_mut().find(|(known, _)| *known == hash) {
            *last = now;
            return false;
        }
        let has_room = seen.refused.len() < MAX_REASONS;
        seen.refused.extend(has_room.then_some((hash, now)));
        has_room
    }

    /// An instance's events in order of time, with those from before its MACs were known.
    pub async fn of_instance(&self, instance: &Instance) -> Result<Vec<Event>, Error> {
        let macs = instance.macs.iter().take(MAX_OTHER_SUBJECTS).map(Mac::to_string);
        self.of_subjects(macs.chain([instance.id.to_string()]).collect()).await
    }

    /// What happened at its addresses to a caller that was not taken for it.
    pub(crate) async fn at_addresses(&self, instance: &Instance) -> Result<Vec<Event>, Error> {
        let addresses = instance.addresses.iter().filter_map(|address| address.single());
        self.of_subjects(addresses.take(MAX_OTHER_SUBJECTS).map(|ip| ip.to_string()).collect())
            .await
    }

    /// Replicas store their batches in turn, so the order of storing is not the order of time.
    pub(crate) async fn of_subjects(&self, subjects: Vec<String>) -> Result<Vec<Event>, Error> {
        let Some(store) = &self.store else { return Ok(Vec::new()) };
        let mut events = store.timelines(subjects, MAX_EVENTS_READ).await?.concat();
        events.sort_by_key(|event| (event.at, event.number));
        Ok(events)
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

async fn store_batches(events: Weak<Timeline>, arrived: Arc<Notify>) {
    loop {
        arrived.notified().await;
        tokio::time::sleep(BATCH_DELAY).await;
        let Some(events) = events.upgrade() else { return };
        events.flush().await;
    }
}

#[cfg(test)]
mod tests {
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
