//! What a process holds of the store: the index, a cache of records, and who waits for a change.

use std::sync::Arc;

use firstlight_model::{Objects, Record, Revision, StoredInstance};
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use quick_cache::{OptionsBuilder, Weighter, sync::Cache};
use tokio::sync::watch;
use uuid::Uuid;

use crate::{Claim, change::IndexUpdate, index::Index};

const TYPICAL_RECORD_SIZE: usize = 4096;

pub(crate) struct Memory {
    pub index: RwLock<Index>,
    /// Changed and read only under the index's lock, so each entry is at the index's revision.
    cache: Cache<Uuid, StoredInstance, RecordSize>,
    pub published: watch::Sender<()>,
    pub taps_changed: watch::Sender<()>,
    watchers: Mutex<HashMap<Uuid, watch::Sender<()>>>,
}

pub(crate) enum Found {
    Cached(StoredInstance),
    Stored(Uuid, Revision),
}

#[derive(Clone)]
struct RecordSize;

impl Weighter<Uuid, StoredInstance> for RecordSize {
    fn weight(&self, _: &Uuid, stored: &StoredInstance) -> u64 {
        // Twice the struct stands for the cache's own entry and the allocator's rounding.
        (2 * size_of::<Record>() + stored.heap_size()) as u64
    }
}

/// One shard, since a record larger than its shard is never cached. More would gain little: every
/// read shares the index's lock as it is.
fn new_cache(size: usize) -> Cache<Uuid, StoredInstance, RecordSize> {
    let entries = (size / TYPICAL_RECORD_SIZE).max(1);
    let mut options = OptionsBuilder::new();
    options.shards(1).estimated_items_capacity(entries).weight_capacity(size as u64);
    let options = options.build().expect("both capacities are set");
    Cache::with_options(options, RecordSize, Default::default(), Default::default())
}

impl Memory {
    pub fn new(index: Index, cache_size: usize) -> Arc<Self> {
        Arc::new(Self {
            index: RwLock::new(index),
            cache: new_cache(cache_size),
            published: watch::Sender::new(()),
            taps_changed: watch::Sender::new(()),
            watchers: Mutex::default(),
        })
    }

    /// The instance that `identify` picks, if there is one, and the resources of that moment.
    pub fn find(
        &self,
        identify: impl FnOnce(&Index) -> Option<Uuid>,
    ) -> Option<(Found, Arc<Objects>)> {
        let index = self.index.read();
        let id = identify(&index)?;
        let found = match self.cache.get(&id) {
            Some(stored) => Found::Cached(stored),
            None => Found::Stored(id, index.revision(id)?),
        };
        Some((found, index.objects.clone()))
    }

    pub fn objects(&self) -> Arc<Objects> {
        self.index.read().objects.clone()
    }

    /// Caches a record, unless it has been replaced since it was read.
    pub fn keep(&self, stored: &StoredInstance) {
        let (index, id) = (self.index.read(), stored.instance().id);
        if index.revision(id) == Some(stored.record.revision) {
            self.cache.insert(id, stored.clone());
        }
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cache.weight()
    }

    /// Applies committed changes, all at once. Returns whether an instance lost callers by them, or a
    /// resource changed: a group may have lost members, which must not get its secrets any more.
    pub fn publish(&self, updates: &[IndexUpdate]) -> bool {
        if updates.is_empty() {
            return false;
        }
        let mut affected = Vec::with_capacity(updates.len());
        let (mut moves_taps, mut has_handover) = (false, false);
        let mut index = self.index.write();
        for update in updates {
            if let IndexUpdate::Instance { id, gained, released, deleted, .. } = update {
                self.cache.remove(id);
                affected.push(*id);
                // A longer prefix takes callers from an instance whose own record stays as it is.
                let covering = gained.iter().filter_map(|claim| match claim {
                    Claim::Address(address) => index.covering(*address),
                    _ => None,
                });
                for loser in covering.filter(|loser| loser != id) {
                    affected.push(loser);
                    has_handover = true;
                }
                has_handover |= *deleted || !released.is_empty();
                moves_taps |=
                    gained.iter().chain(released).any(|claim| !matches!(claim, Claim::Address(_)));
            }
            index.apply(update);
        }
        drop(index);
        if moves_taps {
            self.taps_changed.send_replace(());
        }
        self.published.send_replace(());
        let watchers = self.watchers.lock();
        if updates.iter().any(|update| matches!(update, IndexUpdate::Object { .. })) {
            watchers.values().for_each(|sender| sender.send_replace(()));
            return true;
        }
        affected
            .iter()
            .filter_map(|id| watchers.get(id))
            .for_each(|sender| sender.send_replace(()));
        has_handover
    }

    /// Starts over from a new index, when the changes that lead to it are not known.
    pub fn replace(&self, index: Index) {
        let mut current = self.index.write();
        let old = std::mem::replace(&mut *current, index);
        self.cache.clear();
        drop(current);
        self.taps_changed.send_replace(());
        self.published.send_replace(());
        self.watchers.lock().values().for_each(|sender| sender.send_replace(()));
        drop(old);
    }

    pub fn watch(self: &Arc<Self>, id: Uuid) -> Watch {
        let receiver = self.watchers.lock().entry(id).or_default().subscribe();
        Watch { id, receiver: Some(receiver), memory: self.clone() }
    }
}

pub struct Watch {
    id: Uuid,
    receiver: Option<watch::Receiver<()>>,
    memory: Arc<Memory>,
}

impl Watch {
    /// Waits for a change since this was made, or last returned.
    pub async fn changed(&mut self) {
        if let Some(receiver) = &mut self.receiver {
            // The sender lives for as long as any receiver does.
            _ = receiver.changed().await;
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut watchers = self.memory.watchers.lock();
        self.receiver = None;
        if watchers.get(&self.id).is_some_and(|sender| sender.receiver_count() == 0) {
            watchers.remove(&self.id);
        }
    }
}

#[cfg(test)]
mod tests {
    use firstlight_model::Instance;

    use super::*;

    #[test]
    fn a_record_may_take_most_of_the_cache() {
        let cache = new_cache(4 << 20);
        let instance = Instance { userdata: Some(vec![0; 3 << 20].into()), ..Instance::default() };
        cache.insert(instance.id, Record { instance, ..Record::default() }.into());
        assert_eq!(cache.len(), 1);
    }

    #[test]
    fn a_record_that_was_replaced_is_never_found_in_the_cache() {
        let (memory, id) = (Memory::new(Index::default(), 1 << 20), Uuid::max());
        let write = |revision| {
            let (gained, released) = (Vec::new(), Vec::new());
            memory.publish(&[IndexUpdate::Instance {
                revision,
                id,
                deleted: false,
                gained,
                released,
            }]);
            StoredInstance::from(Record {
                instance: Instance::new(id),
                revision,
                ..Record::default()
            })
        };
        let first = write(1);
        memory.keep(&first);
        assert!(matches!(memory.find(|_| Some(id)), Some((Found::Cached(_), _))));
        write(2);
        // As a reader does that was slow to return with its row.
        memory.keep(&first);
        assert!(matches!(memory.find(|_| Some(id)), Some((Found::Stored(_, 2), _))));
    }
}
