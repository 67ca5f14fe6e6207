//! Opening the store, and reading from it.

use std::{net::IpAddr, path::Path, sync::Arc};

use firstlight_model::{Key, Mac, Profile, Record, Revision, Tap};
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use quick_cache::{Weighter, sync::Cache};
use tokio::sync::watch;
use uuid::Uuid;

use crate::{
    Claim, Error, Lock, StoredProfile, change::IndexUpdate, index::Index, readers::Readers,
    sqlite::Database, writer::Writer,
};

const ROW_READERS: usize = 4;
const SCAN_READERS: usize = 4;
const TYPICAL_RECORD_SIZE: usize = 4096;
/// A page of large records ends early, so that it fits in memory.
const MAX_PAGE_BYTES: usize = 16 << 20;

pub struct Store {
    memory: Arc<Memory>,
    rows: Arc<Readers>,
    /// Apart from `rows`, so that a slow search or export never holds up a guest.
    pub(crate) scans: Arc<Readers>,
    pub(crate) writer: Writer,
    _lock: Lock,
}

/// What readers share with the writer.
struct Memory {
    index: RwLock<Index>,
    /// An entry counts only while its revision is the index's, so a late insert does no harm.
    cache: Cache<Uuid, Arc<Record>, RecordSize>,
    published: watch::Sender<()>,
    taps_changed: watch::Sender<()>,
    watchers: Mutex<HashMap<Uuid, watch::Sender<()>>>,
}

#[derive(Clone)]
struct RecordSize;

impl Weighter<Uuid, Arc<Record>> for RecordSize {
    fn weight(&self, _: &Uuid, record: &Arc<Record>) -> u64 {
        // Twice the struct stands for the cache's own entry and the allocator's rounding.
        (2 * size_of::<Record>() + record.instance.heap_size()) as u64
    }
}

/// Conditions that a listed instance must all meet.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub name: Option<String>,
    /// Part of the name or of the metadata's `hostname`, in any ASCII case.
    pub search: Option<String>,
    pub tag: Option<String>,
    /// The instance that a caller from here would be taken for.
    pub address: Option<IpAddr>,
    pub mac: Option<Mac>,
}

#[derive(Default)]
pub struct Page {
    pub records: Vec<Record>,
    /// The id at which the next page starts, if there is one.
    pub next: Option<Uuid>,
}

/// Profiles come first.
pub enum Exported {
    Profile(Profile),
    Instance(Box<Record>),
}

impl Store {
    /// Opens or creates the SQLite file, and keeps at most about `cache_size` bytes of records.
    pub fn open(path: &Path, cache_size: usize) -> Result<Self, Error> {
        let lock = Lock::database(path)?;
        let database = Database::open_writer(path)?;
        let entries = (cache_size / TYPICAL_RECORD_SIZE).max(1);
        let memory = Arc::new(Memory {
            index: RwLock::new(database.load_index()?),
            cache: Cache::with_weighter(entries, cache_size as u64, RecordSize),
            published: watch::Sender::new(()),
            taps_changed: watch::Sender::new(()),
            watchers: Mutex::default(),
        });
        let shared = memory.clone();
        let writer = Writer::start(database, move |updates| shared.publish(updates))
            .map_err(|error| Error::file(path, error))?;
        let (rows, scans) = (Readers::new(path, ROW_READERS), Readers::new(path, SCAN_READERS));
        Ok(Self { memory, rows, scans, writer, _lock: lock })
    }

    /// The instance with the longest prefix that holds `ip`.
    pub async fn by_address(&self, ip: IpAddr) -> Result<Option<Arc<Record>>, Error> {
        self.current(|index| index.covering(ip.into())).await
    }

    pub async fn by_mac(&self, mac: Mac) -> Result<Option<Arc<Record>>, Error> {
        self.current(|index| index.owner(&Claim::Mac(mac))).await
    }

    pub async fn by_tap(&self, tap: &Tap) -> Result<Option<Arc<Record>>, Error> {
        let claim = Claim::Tap(tap.clone().into());
        self.current(|index| index.owner(&claim)).await
    }

    /// Each tap of that node, with its instance.
    pub fn taps(&self, node: &str) -> Vec<(String, Uuid)> {
        self.memory.index.read().taps(node)
    }

    /// Wakes when a tap or a MAC changes its owner.
    pub fn taps_changed(&self) -> watch::Receiver<()> {
        self.memory.taps_changed.subscribe()
    }

    pub fn profile(&self, name: &str) -> Option<Arc<StoredProfile>> {
        self.memory.index.read().profiles.get(name).cloned()
    }

    /// In order of name.
    pub fn profiles(&self) -> Vec<Arc<StoredProfile>> {
        self.memory.index.read().profiles.values().cloned().collect()
    }

    pub async fn by_id(&self, id: Uuid) -> Result<Option<Arc<Record>>, Error> {
        self.current(|_| Some(id)).await
    }

    pub async fn by_key(&self, key: &Key) -> Result<Option<Arc<Record>>, Error> {
        let id = match key.clone() {
            Key::Id(id) => Some(id),
            Key::Name(name) => self.rows.read(move |database| database.id_named(&name)).await?,
        };
        self.current(|_| id).await
    }

    /// The record that `identify` picks, at the very revision of the index that it picked from.
    /// A newer row might hold secrets written after the caller's address moved away.
    async fn current(
        &self,
        identify: impl Fn(&Index) -> Option<Uuid>,
    ) -> Result<Option<Arc<Record>>, Error> {
        loop {
            let identified = {
                let index = self.memory.index.read();
                identify(&index).and_then(|id| Some((id, index.revision(id)?)))
            };
            let Some((id, revision)) = identified else { return Ok(None) };
            let cached = self.memory.cache.get(&id).filter(|record| record.revision == revision);
            if cached.is_some() {
                return Ok(cached);
            }
            if let Some(record) = Box::pin(self.load(id, revision)).await? {
                return Ok(Some(record));
            }
        }
    }

    /// Reads that revision's row. If it has been replaced, waits until the index knows.
    async fn load(&self, id: Uuid, revision: Revision) -> Result<Option<Arc<Record>>, Error> {
        let row = self.rows.read(move |database| database.record(id)).await?;
        if let Some(record) = row.filter(|record| record.revision == revision).map(Arc::new) {
            self.memory.cache.insert(id, record.clone());
            return Ok(Some(record));
        }
        let mut published = self.memory.published.subscribe();
        let caught_up =
            published.wait_for(|()| self.memory.index.read().revision(id) != Some(revision));
        // The gap is microseconds, unless some other program has edited the file.
        match tokio::time::timeout(std::time::Duration::from_secs(5), caught_up).await {
            Ok(Ok(_)) => Ok(None),
            _ => Err(Error::OutOfStep(id)),
        }
    }

    /// Up to `limit` matching records, in order of id, starting at `from`.
    pub async fn list(&self, filter: Filter, from: Uuid, limit: usize) -> Result<Page, Error> {
        let owners = {
            let index = self.memory.index.read();
            let by_address = filter.address.map(|ip| index.covering(ip.into()));
            [by_address, filter.mac.map(|mac| index.owner(&Claim::Mac(mac)))]
        };
        let mut range = [from, Uuid::max()];
        for owner in owners.into_iter().flatten() {
            let Some(id) = owner else { return Ok(Page::default()) };
            range = [range[0].max(id), range[1].min(id)];
        }
        self.scans.read(move |database| read_page(database, &filter, range, limit)).await
    }

    /// Hands one consistent snapshot to `visit`, on a thread that may block, until it says stop.
    pub async fn export(
        &self,
        mut visit: impl FnMut(Exported) -> bool + Send + 'static,
    ) -> Result<(), Error> {
        let read = move |database: &Database| {
            let is_wanted = database
                .profiles()?
                .into_iter()
                .all(|stored| visit(Exported::Profile(stored.profile)));
            database.each_record(|record| is_wanted && visit(Exported::Instance(record.into())))
        };
        self.scans.read(|database| database.in_snapshot(read)).await
    }

    /// Starts listening for changes to an instance, or to who owns its addresses.
    pub fn watch(&self, id: Uuid) -> Watch {
        let receiver = self.memory.watchers.lock().entry(id).or_default().subscribe();
        Watch { id, receiver: Some(receiver), memory: self.memory.clone() }
    }

    /// The secret of that name. The first call ever stores `candidate`.
    pub async fn secret(&self, name: &'static str, candidate: Vec<u8>) -> Result<Vec<u8>, Error> {
        let stored = self.writer.write(move |tx| tx.database.secret(name, &candidate)).await?;
        stored.ok_or(Error::Stopped)
    }

    pub fn latest_revision(&self) -> Revision {
        self.memory.index.read().latest
    }

    pub fn instance_count(&self) -> usize {
        self.memory.index.read().len()
    }

    pub fn cached_bytes(&self) -> u64 {
        self.memory.cache.weight()
    }

    /// Fails unless the database can be read and the writer is running.
    pub async fn ping(&self) -> Result<(), Error> {
        self.rows.read(Database::latest_revision).await?;
        if self.writer.is_running() { Ok(()) } else { Err(Error::Stopped) }
    }
}

fn read_page(
    database: &Database,
    filter: &Filter,
    range: [Uuid; 2],
    limit: usize,
) -> Result<Page, Error> {
    let mut ids = Vec::new();
    database.each_match(filter, range, |id| {
        ids.push(id);
        ids.len() <= limit
    })?;
    let (mut records, mut bytes) = (Vec::new(), 0);
    for (position, id) in ids.into_iter().enumerate() {
        if position == limit || bytes >= MAX_PAGE_BYTES {
            return Ok(Page { records, next: Some(id) });
        }
        records.extend(database.record(id)?.inspect(|record| bytes += record.instance.heap_size()));
    }
    Ok(Page { records, next: None })
}

impl Memory {
    fn publish(&self, updates: &[IndexUpdate]) {
        let (mut affected, mut moves_taps) = (Vec::with_capacity(updates.len()), false);
        let mut index = self.index.write();
        for update in updates {
            if let IndexUpdate::Instance { id, gained, released, .. } = update {
                affected.push(*id);
                // A longer prefix takes callers from an instance whose own record stays as it is.
                affected.extend(gained.iter().filter_map(|claim| match claim {
                    Claim::Address(address) => index.covering(*address),
                    _ => None,
                }));
                moves_taps |=
                    gained.iter().chain(released).any(|claim| !matches!(claim, Claim::Address(_)));
            }
            index.apply(update);
        }
        drop(index);
        for update in updates {
            if let IndexUpdate::Instance { id, .. } = update {
                self.cache.remove(id);
            }
        }
        if moves_taps {
            self.taps_changed.send_replace(());
        }
        self.published.send_replace(());
        let watchers = self.watchers.lock();
        affected
            .iter()
            .filter_map(|id| watchers.get(id))
            .for_each(|sender| sender.send_replace(()));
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
