//! Opening the store, and finding one record in it.

use std::{
    net::IpAddr,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use firstlight_model::{Key, Mac, Objects, Record, ResourceKind, Revision, StoredInstance, Tap};
use tokio::sync::watch;
use uuid::Uuid;

use crate::{
    Claim, Error, Location, Lock, StoredProfile, Watch,
    database::Database,
    index::Index,
    memory::{Found, Memory},
    readers::Readers,
    replica::{self, Freshness, Replica},
    supervisor::Supervisor,
    transaction::Transaction,
    writer::{self, Undo, Writer},
};

const ROW_READERS: usize = 4;
const SCAN_READERS: usize = 4;
const EXPORT_READERS: usize = 4;
/// How long a database server may stay silent, when asked for one row and for many.
const ROW_TIMEOUT: Duration = Duration::from_secs(5);
const SCAN_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Store {
    pub(crate) memory: Arc<Memory>,
    rows: Arc<Readers>,
    /// Apart from `rows`, so that a slow search never holds up a guest.
    scans: Arc<Readers>,
    /// Apart from both, since an export keeps its connection for as long as its client takes.
    pub(crate) exports: Arc<Readers>,
    supervisor: Supervisor,
    writer: Writer,
    failed_writes: AtomicU64,
    /// Set if others write to the database too. If not, the lock sees to that.
    replica: Option<Replica>,
    _lock: Option<Lock>,
}

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// About how many bytes of records to keep in memory.
    pub cache_size: usize,
    /// How long a replica that is cut off from the database may go on answering from memory.
    pub stale_reads: Duration,
}

/// How to find one instance.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Lookup<'a> {
    /// The one with the longest prefix that holds this address.
    Address(IpAddr),
    Mac(Mac),
    Id(Uuid),
    /// This sees every acknowledged write, on whichever replica it was made.
    Key(&'a Key),
}

/// An instance, and the resources as they were at its revision or later.
type Snapshot = (StoredInstance, Arc<Objects>);

fn record_of(found: Option<Snapshot>) -> Option<Arc<Record>> {
    found.map(|(stored, _)| stored.record)
}

impl Store {
    /// Opens or creates the SQLite file, and keeps at most about `cache_size` bytes of records.
    pub fn open(path: &Path, cache_size: usize) -> Result<Self, Error> {
        Self::start(Location::Sqlite(path.to_owned()), Options { cache_size, ..Options::default() })
    }

    /// Opens the store on either engine, and makes or migrates its tables.
    pub async fn open_at(location: Location, options: Options) -> Result<Self, Error> {
        let opened = tokio::task::spawn_blocking(move || Self::start(location, options));
        opened.await.map_err(|_| Error::Stopped)?
    }

    fn start(location: Location, options: Options) -> Result<Self, Error> {
        let lock = match &location {
            Location::Sqlite(path) => Some(Lock::database(path)?),
            Location::Postgres(_) => None,
        };
        let database = location.writer(writer::WRITE_TIMEOUT)?;
        let loaded = replica::now();
        let (index, position) = location.load_index()?;
        let memory = Memory::new(index, options.cache_size);
        let no_thread = |error| Error::Database(format!("cannot start a thread: {error}"));
        let supervisor = Supervisor::default();
        let follow = || {
            Replica::start(
                &supervisor,
                location.clone(),
                memory.clone(),
                (position, loaded),
                options.stale_reads,
            )
        };
        let replica = lock.is_none().then(follow).transpose().map_err(no_thread)?;
        // A replica learns of its own writes as it does of others': from the log.
        let publish_to = lock.is_some().then(|| memory.clone());
        Ok(Self {
            writer: Writer::start(&supervisor, location.clone(), database, publish_to)
                .map_err(no_thread)?,
            rows: Readers::new(&location, ROW_READERS, ROW_TIMEOUT),
            scans: Readers::new(&location, SCAN_READERS, SCAN_TIMEOUT),
            exports: Readers::new(&location, EXPORT_READERS, SCAN_TIMEOUT),
            supervisor,
            memory,
            failed_writes: AtomicU64::new(0),
            replica,
            _lock: lock,
        })
    }

    /// Returns once the write is durable, this process knows of it, and no replica can answer as
    /// if an address still had an earlier owner.
    pub(crate) async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.write_with(Undo::Alone, work).await
    }

    pub(crate) async fn write_with<T: Send + 'static>(
        &self,
        undo: Undo,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let result = self.write_unindexed(undo, work).await;
        // A refusal is settled too: "no such instance" acknowledges a delete as well as "done".
        if let Some(replica) = &self.replica
            && !result.as_ref().is_err_and(Error::is_fault)
        {
            replica.settle().await;
        }
        result
    }

    /// For what no replica holds in memory.
    pub(crate) async fn write_unindexed<T: Send + 'static>(
        &self,
        undo: Undo,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let result = match self.check_reachable() {
            Ok(()) => self.writer.write(undo, work).await,
            Err(error) => Err(error),
        };
        self.failed_writes.fetch_add(result.as_ref().is_err_and(Error::is_fault).into(), Relaxed);
        result
    }

    pub(crate) async fn scan<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.check_reachable()?;
        self.scans.read(work).await
    }

    async fn read_row<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.check_reachable()?;
        self.rows.read(work).await
    }

    pub(crate) fn check_reachable(&self) -> Result<(), Error> {
        self.replica.as_ref().map_or(Ok(()), Replica::check_reachable)
    }

    /// Waits until memory has every write that any replica has acknowledged. Without this, it may
    /// lack the last 200 ms of those that take no caller from an instance.
    pub async fn catch_up(&self) -> Result<(), Error> {
        let Some(replica) = &self.replica else { return Ok(()) };
        replica.catch_up().await.map(drop)
    }

    /// The instance with the longest prefix that holds `ip`.
    pub async fn by_address(&self, ip: IpAddr) -> Result<Option<Arc<Record>>, Error> {
        self.find(Lookup::Address(ip)).await.map(record_of)
    }

    pub async fn by_mac(&self, mac: Mac) -> Result<Option<Arc<Record>>, Error> {
        self.find(Lookup::Mac(mac)).await.map(record_of)
    }

    pub async fn by_tap(&self, tap: &Tap) -> Result<Option<Arc<Record>>, Error> {
        let claim = Claim::Tap(tap.clone().into());
        self.current(|index| index.owner(&claim)).await.map(record_of)
    }

    /// Each tap of that node, with its instance.
    pub fn taps(&self, node: &str) -> Vec<(String, Uuid)> {
        self.memory.index.read().taps(node)
    }

    /// Wakes when a tap or a MAC changes its owner.
    pub fn taps_changed(&self) -> watch::Receiver<()> {
        self.memory.taps_changed.subscribe()
    }

    /// Every resource. Without [`Self::catch_up`], another replica's last change may be missing.
    pub fn objects(&self) -> Arc<Objects> {
        self.memory.objects()
    }

    pub fn profile(&self, name: &str) -> Option<Arc<StoredProfile>> {
        let kind = ResourceKind::profile().singular;
        StoredProfile::of(self.objects().find(kind, name)?).map(Arc::new)
    }

    /// In order of name.
    pub fn profiles(&self) -> Vec<Arc<StoredProfile>> {
        self.objects().iter().filter_map(StoredProfile::of).map(Arc::new).collect()
    }

    pub async fn by_id(&self, id: Uuid) -> Result<Option<Arc<Record>>, Error> {
        self.find(Lookup::Id(id)).await.map(record_of)
    }

    /// Sees every acknowledged write, on whichever replica it was made.
    pub async fn by_key(&self, key: &Key) -> Result<Option<Arc<Record>>, Error> {
        self.find(Lookup::Key(key)).await.map(record_of)
    }

    /// A whole instance, and the resources of the same moment.
    pub async fn find(
        &self,
        lookup: Lookup<'_>,
    ) -> Result<Option<(StoredInstance, Arc<Objects>)>, Error> {
        let identify = |index: &Index| match lookup {
            Lookup::Address(ip) => index.covering(ip.into()),
            Lookup::Mac(mac) => index.owner(&Claim::Mac(mac)),
            Lookup::Id(id) => Some(id),
            Lookup::Key(_) => None,
        };
        if let Lookup::Key(key) = lookup {
            return Box::pin(self.find_latest(key.clone())).await;
        }
        match (self.current(identify).await?, lookup) {
            // Whoever knows the id may have it from another replica, a moment ago.
            (None, Lookup::Id(id)) if self.replica.is_some() => {
                Box::pin(self.find_latest(Key::Id(id))).await
            }
            (found, _) => Ok(found),
        }
    }

    async fn find_latest(&self, key: Key) -> Result<Option<Snapshot>, Error> {
        let id = match key {
            Key::Id(id) => Some(id),
            Key::Name(name) => self.read_row(move |database| database.id_named(&name)).await?,
        };
        self.catch_up().await?;
        self.current(|_| id).await
    }

    /// The record that `identify` picks, at the very revision of the index that it picked from.
    /// A newer row might hold secrets written after the caller's address moved away.
    async fn current(
        &self,
        identify: impl Fn(&Index) -> Option<Uuid>,
    ) -> Result<Option<Snapshot>, Error> {
        loop {
            let freshness = match &self.replica {
                Some(replica) if !replica.holds_lease() => Box::pin(replica.renew()).await?,
                _ => Freshness::Fresh,
            };
            let (id, revision, objects) = match self.memory.find(&identify) {
                Some((Found::Cached(stored), objects)) => return Ok(Some((stored, objects))),
                Some((Found::Stored(id, revision), objects)) => (id, revision, objects),
                None if freshness == Freshness::Fresh => return Ok(None),
                // The caller may be new. It would try again after a 503, but not after a 404.
                None => {
                    return Err(Error::Unavailable(
                        "this replica may not know of the caller".into(),
                    ));
                }
            };
            if let Some(stored) = Box::pin(self.load(id, revision)).await? {
                return Ok(Some((stored, objects)));
            }
        }
    }

    /// Reads that revision's row. If it has been replaced, waits until the index knows.
    async fn load(&self, id: Uuid, revision: Revision) -> Result<Option<StoredInstance>, Error> {
        let memory = self.memory.clone();
        let read = move |database: &Database| {
            // Of many requests that missed the cache together, only the first few read the row.
            if let Some((Found::Cached(stored), _)) = memory.find(|_| Some(id)) {
                return Ok(Some(stored));
            }
            Ok(database.stored(id)?.inspect(|stored| memory.keep(stored)))
        };
        let row = self.read_row(read).await?;
        if let Some(stored) = row.filter(|stored| stored.record.revision == revision) {
            return Ok(Some(stored));
        }
        if let Some(replica) = &self.replica {
            let is_fresh = replica.catch_up().await? == Freshness::Fresh;
            if !is_fresh {
                return Err(Error::Unavailable("this replica is behind the change log".into()));
            }
        }
        let mut published = self.memory.published.subscribe();
        let caught_up =
            published.wait_for(|()| self.memory.index.read().revision(id) != Some(revision));
        // The gap is microseconds, unless some other program has edited the database.
        match tokio::time::timeout(Duration::from_secs(5), caught_up).await {
            Ok(Ok(_)) => Ok(None),
            _ => Err(Error::OutOfStep(id)),
        }
    }

    /// Starts listening for changes to an instance, to who owns its addresses, or to any resource.
    pub fn watch(&self, id: Uuid) -> Watch {
        self.memory.watch(id)
    }

    /// The secret of that name. The first call ever stores `candidate`.
    pub async fn secret(&self, name: &'static str, candidate: Vec<u8>) -> Result<Vec<u8>, Error> {
        // Reading first lets a server start on a database that takes no writes.
        if let Some(stored) = self.read_row(move |database| database.secret(name)).await? {
            return Ok(stored);
        }
        let add = move |tx: &mut Transaction<'_>| {
            tx.database.add_secret(name, &candidate)?;
            tx.database.secret(name)
        };
        let stored = self.write_unindexed(Undo::WithGroup, add).await?;
        stored.ok_or(Error::Stopped)
    }

    /// Whether a caller from this address is taken for some instance, as far as memory knows.
    pub fn has_address(&self, ip: IpAddr) -> bool {
        self.memory.index.read().covering(ip.into()).is_some()
    }

    pub fn latest_revision(&self) -> Revision {
        self.memory.index.read().latest
    }

    pub fn instance_count(&self) -> usize {
        self.memory.index.read().len()
    }

    pub fn cached_bytes(&self) -> u64 {
        self.memory.cached_bytes()
    }

    /// How long ago this replica last read the change log. Zero if nobody else writes.
    pub fn lag(&self) -> Duration {
        self.replica.as_ref().map_or(Duration::ZERO, Replica::lag)
    }

    /// Writes that failed for no fault of their own, since the start.
    pub fn failed_writes(&self) -> u64 {
        self.failed_writes.load(Relaxed)
    }

    /// Fails unless guests can be answered and the writer is running.
    pub async fn ping(&self) -> Result<(), Error> {
        match &self.replica {
            Some(replica) => _ = replica.renew().await?,
            None => _ = self.read_row(Database::end_of_log).await?,
        }
        if self.supervisor.has_failed() { Err(Error::Stopped) } else { Ok(()) }
    }

    /// Waits until the thread that writes, or the one that follows the change log, has panicked,
    /// and gives its name. Neither is started again, so a server should then exit.
    pub fn failure(&self) -> impl Future<Output = &'static str> + Send + use<> {
        self.supervisor.failure()
    }
}
