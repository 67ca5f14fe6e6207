//! Rendered views, kept for as long as their record is unchanged and there is room.

use std::{any::Any, num::NonZeroUsize, sync::Arc, thread};

use firstlight_dialects::{Dialect, gce::Format};
use firstlight_model::{ByteSize, Revision};
use jiff::Timestamp;
use quick_cache::{Weighter, sync::Cache};
use tokio::sync::Semaphore;
use uuid::Uuid;

use crate::error::Error;

const TYPICAL_VIEW_SIZE: usize = 4096;
/// What an entry costs beside its view.
const ENTRY_SIZE: usize = 256;
/// Up to this many bytes are rendered at once, on the async worker.
pub(crate) const QUICK_SIZE: usize = 32 << 10;

/// Something that is rendered from one record.
pub(crate) trait View: Any + Send + Sync {
    /// About how many bytes it holds.
    fn size(&self) -> usize;
}

/// Tells one instance's views apart.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Which {
    /// The record with its groups, from which the others are rendered.
    Merged,
    Tree(Dialect),
    /// The metadata with its templated fields.
    Metadata,
    PhoneHome,
    Gce,
    /// The path has single slashes, and none at either end.
    GceAnswer(String, Format),
}

/// What a view was rendered from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Version {
    pub revision: Revision,
    /// A database that fails over may give a revision out twice.
    pub updated_at: Timestamp,
    /// Stands for whatever went into it besides the record.
    pub serial: u64,
}

/// Where one view is kept.
#[derive(Clone)]
pub(crate) struct Slot {
    pub id: Uuid,
    pub which: Which,
    pub version: Version,
}

#[derive(Clone)]
struct Entry {
    version: Version,
    size: u64,
    view: Arc<dyn Any + Send + Sync>,
}

#[derive(Clone)]
struct BySize;

impl<K> Weighter<K, Entry> for BySize {
    fn weight(&self, _: &K, entry: &Entry) -> u64 {
        entry.size
    }
}

pub(crate) struct ViewCache {
    /// Has several shards for each core, so that readers do not share a lock. But an entry must fit
    /// into its shard.
    small: Cache<(Uuid, Which), Entry, BySize>,
    /// Has one shard, for the views that would crowd a shard of `small`.
    large: Cache<(Uuid, Which), Entry, BySize>,
    large_from: u64,
    /// For both together.
    capacity: u64,
    /// Leaves half of the cores to the guests whose views are cached.
    render_permits: Arc<Semaphore>,
}

impl ViewCache {
    pub fn new(size: ByteSize) -> Self {
        let capacity = size.0 as u64;
        let small = Cache::with_weighter((size.0 / TYPICAL_VIEW_SIZE).max(1), capacity, BySize);
        // quick_cache makes no more shards than leave 32 entries for each, so this has one.
        let large = Cache::with_weighter(32, capacity / 4 * 3, BySize);
        let cores = thread::available_parallelism().map_or(1, NonZeroUsize::get);
        Self {
            // Half of a shard, when `large` is full and leaves `small` a quarter of its size.
            large_from: small.shard_capacity() / 8,
            small,
            large,
            capacity,
            render_permits: Arc::new(Semaphore::new(cores.div_ceil(2))),
        }
    }

    pub fn cached_bytes(&self) -> u64 {
        self.small.weight() + self.large.weight()
    }

    pub fn get<V: View>(&self, slot: &Slot) -> Option<Arc<V>> {
        let key = (slot.id, slot.which.clone());
        let entry = self.small.get(&key).or_else(|| self.large.get(&key))?;
        if entry.version != slot.version {
            return None;
        }
        entry.view.downcast().ok()
    }

    /// Renders a view that [`Self::get`] did not find, from `size` bytes, and keeps it.
    pub async fn fill<V: View>(
        self: &Arc<Self>,
        slot: Slot,
        size: usize,
        render: impl FnOnce() -> V + Send + 'static,
    ) -> Result<Arc<V>, Error> {
        if size <= QUICK_SIZE {
            return Ok(self.insert(slot, render()));
        }
        let cache = self.clone();
        // A change wakes all of a record's watchers at once, and the first renders for all.
        self.off_worker(move || cache.get(&slot).unwrap_or_else(|| cache.insert(slot, render())))
            .await
    }

    /// Runs slow work on another thread, when its turn comes.
    pub async fn off_worker<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Error> {
        let permit = self.render_permits.clone().acquire_owned().await;
        let permit = permit.map_err(Error::internal)?;
        // The task holds the permit, since it goes on when a client leaves.
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            work()
        });
        task.await.map_err(Error::internal)
    }

    pub fn insert<V: View>(&self, slot: Slot, view: V) -> Arc<V> {
        let view = Arc::new(view);
        // A record that was never stored has no revision by which to tell a stale view.
        if slot.version.revision == 0 {
            return view;
        }
        let key = (slot.id, slot.which);
        let size = (ENTRY_SIZE + view.size()) as u64;
        let entry = Entry { version: slot.version, size, view: view.clone() };
        if size >= self.large_from {
            self.small.remove(&key);
            self.large.insert(key, entry);
        } else {
            let was_large = self.large.contains_key(&key) && self.large.remove(&key).is_some();
            self.small.insert(key, entry);
            if !was_large {
                return view;
            }
        }
        self.small.set_capacity(self.capacity.saturating_sub(self.large.weight()));
        view
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    const CAPACITY: usize = 32 << 20;

    /// A view that claims this size.
    struct Claimed(usize);

    impl View for Claimed {
        fn size(&self) -> usize {
            self.0
        }
    }

    fn slot(id: u128, revision: Revision) -> Slot {
        let version = Version { revision, updated_at: Timestamp::UNIX_EPOCH, serial: 0 };
        Slot { id: Uuid::from_u128(id), which: Which::Gce, version }
    }

    #[test]
    fn a_view_of_any_size_is_kept_until_its_record_changes() {
        let cache = ViewCache::new(ByteSize(CAPACITY));
        for (revision, size) in (1..).zip([100, 20 << 20, 100, 1 << 20, 200 << 10]) {
            let slot = slot(1, revision);
            assert!(cache.get::<Claimed>(&slot).is_none());
            cache.insert(slot.clone(), Claimed(size));
            assert_eq!(cache.get::<Claimed>(&slot).map(|view| view.0), Some(size));
            assert_eq!(cache.cached_bytes(), (ENTRY_SIZE + size) as u64);
        }
    }

    #[test]
    fn large_and_small_views_share_one_limit() {
        let cache = ViewCache::new(ByteSize(CAPACITY));
        for id in 0..20_000 {
            let size = if id > 10_000 && id % 500 == 0 { 3 << 20 } else { 4000 };
            cache.insert(slot(id, 1), Claimed(size));
            // Each shard's limit is rounded up.
            assert!(cache.cached_bytes() <= (CAPACITY + cache.small.num_shards()) as u64);
        }
        assert!(cache.small.len() > 1000 && cache.large.len() > 5);
    }

    #[tokio::test]
    async fn a_large_record_is_rendered_off_the_worker_and_not_by_each_reader() {
        let cache = Arc::new(ViewCache::new(ByteSize(CAPACITY)));
        let renders = Arc::new(AtomicUsize::new(0));
        let permits = cache.render_permits.available_permits();
        let worker = thread::current().id();
        let mut readers = tokio::task::JoinSet::new();
        for _ in 0..permits + 50 {
            let (cache, renders) = (cache.clone(), renders.clone());
            let render = move || {
                assert_ne!(thread::current().id(), worker);
                Claimed(renders.fetch_add(1, Ordering::Relaxed))
            };
            readers.spawn(async move { cache.fill(slot(1, 1), 1 << 20, render).await.is_ok() });
        }
        assert!(readers.join_all().await.into_iter().all(|is_ok| is_ok));
        assert!(renders.load(Ordering::Relaxed) <= permits);
    }
}
