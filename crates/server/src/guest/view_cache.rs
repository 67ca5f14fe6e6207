//! Rendered views, kept for as long as their record is unchanged and there is room.

use std::{any::Any, hash::Hash, num::NonZeroUsize, sync::Arc, thread};

use firstlight_model::{ByteSize, Record, Revision};
use jiff::Timestamp;
use quick_cache::{Weighter, sync::Cache};
use tokio::sync::Semaphore;
use uuid::Uuid;

use crate::reply::Refusal;

const TYPICAL_VIEW_SIZE: usize = 4096;
/// What an entry costs beside its view.
const ENTRY_SIZE: usize = 256;
/// Up to this many bytes are rendered at once, on the async worker.
pub(super) const QUICK_SIZE: usize = 32 << 10;

/// Something that is rendered from one record.
pub(super) trait View: Any + Send + Sync {
    /// About how many bytes it holds.
    fn size(&self) -> usize;
}

/// With the time too, since a database that fails over may give a revision out twice.
type Version = (Revision, Timestamp);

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

/// `K` tells one instance's views apart.
pub(super) struct ViewCache<K> {
    /// Has several shards for each core, so that readers do not share a lock. But an entry must fit
    /// into its shard.
    small: Cache<(Uuid, K), Entry, BySize>,
    /// Has one shard, for the views that would crowd a shard of `small`.
    large: Cache<(Uuid, K), Entry, BySize>,
    large_from: u64,
    /// For both together.
    capacity: u64,
    /// Leaves half of the cores to the guests whose views are cached.
    render_permits: Arc<Semaphore>,
}

impl<K: Clone + Eq + Hash + Send + Sync + 'static> ViewCache<K> {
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

    pub fn get<V: View>(&self, record: &Record, which: K) -> Option<Arc<V>> {
        let key = (record.instance.id, which);
        let entry = self.small.get(&key).or_else(|| self.large.get(&key))?;
        if entry.version != version(record) {
            return None;
        }
        entry.view.downcast().ok()
    }

    /// Renders a view that [`Self::get`] did not find, and keeps it.
    pub async fn fill<V: View>(
        self: &Arc<Self>,
        record: Arc<Record>,
        which: K,
        render: impl FnOnce(&Record) -> V + Send + 'static,
    ) -> Result<Arc<V>, Refusal> {
        if record.instance.heap_size() <= QUICK_SIZE {
            return Ok(self.insert(&record, which, render(&record)));
        }
        self.fill_off_worker(record, which, render).await
    }

    /// Like [`Self::fill`], for a view that can be slow to render even from a small record.
    pub async fn fill_off_worker<V: View>(
        self: &Arc<Self>,
        record: Arc<Record>,
        which: K,
        render: impl FnOnce(&Record) -> V + Send + 'static,
    ) -> Result<Arc<V>, Refusal> {
        let cache = self.clone();
        self.off_worker(move || {
            // A change wakes all of a record's watchers at once, and the first renders for all.
            let rendered_meanwhile = cache.get(&record, which.clone());
            rendered_meanwhile.unwrap_or_else(|| cache.insert(&record, which, render(&record)))
        })
        .await
    }

    /// Runs slow work on another thread, when its turn comes.
    pub async fn off_worker<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let permit = self.render_permits.clone().acquire_owned().await;
        let permit = permit.map_err(Refusal::internal)?;
        // The task holds the permit, since it goes on when a client leaves.
        let task = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            work()
        });
        task.await.map_err(Refusal::internal)
    }

    fn insert<V: View>(&self, record: &Record, which: K, view: V) -> Arc<V> {
        let view = Arc::new(view);
        // A record that was never stored has no revision by which to tell a stale view.
        if record.revision == 0 {
            return view;
        }
        let key = (record.instance.id, which);
        let size = (ENTRY_SIZE + view.size()) as u64;
        let entry = Entry { version: version(record), size, view: view.clone() };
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

fn version(record: &Record) -> Version {
    (record.revision, record.updated_at)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use firstlight_model::Instance;

    use super::*;

    const CAPACITY: usize = 32 << 20;

    /// A view that claims this size.
    struct Claimed(usize);

    impl View for Claimed {
        fn size(&self) -> usize {
            self.0
        }
    }

    fn record(id: u128, revision: Revision) -> Record {
        Record { instance: Instance::new(Uuid::from_u128(id)), revision, ..Record::default() }
    }

    #[test]
    fn a_view_of_any_size_is_kept_until_its_record_changes() {
        let cache = ViewCache::new(ByteSize(CAPACITY));
        for (revision, size) in (1..).zip([100, 20 << 20, 100, 1 << 20, 200 << 10]) {
            let record = record(1, revision);
            assert!(cache.get::<Claimed>(&record, ()).is_none());
            cache.insert(&record, (), Claimed(size));
            assert_eq!(cache.get::<Claimed>(&record, ()).map(|view| view.0), Some(size));
            assert_eq!(cache.cached_bytes(), (ENTRY_SIZE + size) as u64);
        }
    }

    #[test]
    fn large_and_small_views_share_one_limit() {
        let cache = ViewCache::new(ByteSize(CAPACITY));
        for id in 0..20_000 {
            let size = if id > 10_000 && id % 500 == 0 { 3 << 20 } else { 4000 };
            cache.insert(&record(id, 1), (), Claimed(size));
            // Each shard's limit is rounded up.
            assert!(cache.cached_bytes() <= (CAPACITY + cache.small.num_shards()) as u64);
        }
        assert!(cache.small.len() > 1000 && cache.large.len() > 5);
    }

    #[tokio::test]
    async fn a_large_record_is_rendered_off_the_worker_and_not_by_each_reader() {
        let cache = Arc::new(ViewCache::new(ByteSize(CAPACITY)));
        let mut large = record(1, 1);
        large.instance.userdata = Some(vec![0; 1 << 20].into());
        let (large, renders) = (Arc::new(large), Arc::new(AtomicUsize::new(0)));
        let permits = cache.render_permits.available_permits();
        let worker = thread::current().id();
        let mut readers = tokio::task::JoinSet::new();
        for _ in 0..permits + 50 {
            let (cache, large, renders) = (cache.clone(), large.clone(), renders.clone());
            let render = move |_: &Record| {
                assert_ne!(thread::current().id(), worker);
                Claimed(renders.fetch_add(1, Ordering::Relaxed))
            };
            readers.spawn(async move { cache.fill(large, (), render).await.is_ok() });
        }
        assert!(readers.join_all().await.into_iter().all(|is_ok| is_ok));
        assert!(renders.load(Ordering::Relaxed) <= permits);
    }
}
