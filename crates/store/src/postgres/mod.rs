//! The PostgreSQL engine: one schema, which any number of replicas share.
//!
//! Writers take turns, under one advisory lock. So revisions have no gaps and become visible in
//! their order, and the store's rules see no other write between their reads and their writes.

mod chain;
mod codec;
mod connect;
mod connection;
mod conninfo;
mod defaults;
mod tls;
mod url;
mod verifier;

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

pub(crate) use connection::Connection;
pub use url::PostgresUrl;

use crate::{
    Error, StoredProfile,
    database::{Database, Engine, Layout, Value, Visit, values},
};

/// Append only. The previous release must still be able to read after each, since its replicas
/// serve guests until they are replaced.
const MIGRATIONS: [&str; 2] = [
    include_str!("../../migrations/postgres/0001.sql"),
    include_str!("../../migrations/postgres/0002.sql"),
];

/// "FLit".
const WRITERS_LOCK: u64 = 0x464c_6974;
/// Another replica may be applying a large manifest.
const LONGEST_TURN: Duration = Duration::from_secs(300);
const INSPECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// Our settings, for a `SESSION` or, if `LOCAL`, for one transaction. The planner would take a table
/// that one transaction is filling for an empty one, and scan it whole for each row.
fn settings(scope: &str) -> String {
    format!(
        "SET {scope} search_path = firstlight; SET {scope} enable_seqscan = off;
         SET {scope} jit = off; SET {scope} lock_timeout = '1s'; SET {scope} statement_timeout = 0"
    )
}

/// `off` is the only `synchronous_commit` that loses acknowledged writes.
fn write_settings(is_local: bool) -> String {
    format!(
        "SELECT set_config('synchronous_commit', 'on', {is_local})
             WHERE current_setting('synchronous_commit') = 'off';
         SELECT set_config(name, 'lz4', {is_local}) FROM pg_settings
             WHERE name = 'default_toast_compression' AND 'lz4' = ANY (enumvals)"
    )
}

/// A replica that is paused or cut off during its turn would keep the lock for good. Ending its
/// session undoes its transaction, none of which it has acknowledged.
const END_STALLED_TURN: &str = "
    SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND granted AND classid = 0 AND objid::bigint = ?1
      AND datname = current_database() AND wait_event_type = 'Client'
      AND state_change < clock_timestamp() - interval '5 seconds'";

/// The stored profiles, or `None` if the tables have yet to be made or migrated. Changes nothing.
pub async fn inspect_postgres(url: PostgresUrl) -> Result<Option<Vec<StoredProfile>>, Error> {
    let inspect = move || -> Result<_, Error> {
        let postgres = Postgres::connect(&url, INSPECTION_TIMEOUT)?;
        let is_current = postgres.version()? == Some(MIGRATIONS.len());
        if !is_current {
            return Ok(None);
        }
        Ok(Some(Database::new(postgres).objects()?.iter().filter_map(StoredProfile::of).collect()))
    };
    tokio::task::spawn_blocking(inspect).await.map_err(|_| Error::Stopped)?
}

pub(crate) struct Postgres {
    connection: Connection,
    is_in_transaction: Cell<bool>,
}

impl Postgres {
    /// Each call fails once the server has been silent for `timeout`.
    pub fn connect(url: &PostgresUrl, timeout: Duration) -> Result<Self, Error> {
        let connection = Connection::open_for_store(url, timeout)?;
        if !connection.shares_session() {
            connection.script(&format!("{}; {}", settings("SESSION"), write_settings(false)))?;
        }
        Ok(Self { connection, is_in_transaction: false.into() })
    }

    /// Brings the schema up to date. Of replicas that start together, the first does it for all.
    pub fn migrate(&self) -> Result<(), Error> {
        if self.version()? == Some(MIGRATIONS.len()) {
            return Ok(());
        }
        self.take_turn()?;
        self.connection.script("SET LOCAL lock_timeout = 0")?;
        let version = self.version()?;
        if version.is_none() {
            self.connection.script("CREATE SCHEMA firstlight")?;
        }
        for migration in MIGRATIONS.iter().skip(version.unwrap_or(0)) {
            self.connection.script(migration)?;
        }
        self.execute("UPDATE format SET version = ?1", values![MIGRATIONS.len()])?;
        self.commit()
    }

    /// The database's version, if this release may write to it. `None` without our schema.
    fn version(&self) -> Result<Option<usize>, Error> {
        let sql = "SELECT count(relname), count(*) FILTER (WHERE relname = 'format')
                   FROM pg_namespace LEFT JOIN pg_class ON relnamespace = pg_namespace.oid
                   WHERE nspname = 'firstlight' GROUP BY nspname";
        let mut counts: Option<(usize, usize)> = None;
        self.each(sql, &[], &mut |row| {
            counts = Some((row.get(0)?, row.get(1)?));
            Ok(true)
        })?;
        match counts {
            None => Ok(None),
            Some((0, _)) => Ok(Some(0)),
            Some((_, 0)) => Err(Error::Foreign),
            Some(_) => self.known_version().map(Some),
        }
    }

    fn known_version(&self) -> Result<usize, Error> {
        let (mut found, known) = (0, MIGRATIONS.len());
        self.each("SELECT version FROM format", &[], &mut |row| {
            found = row.get(0)?;
            Ok(true)
        })?;
        if found > known { Err(Error::TooNew { found, known }) } else { Ok(found) }
    }

    /// The statements that start a transaction with these modes.
    fn begin(&self, modes: &str) -> String {
        if self.connection.shares_session() {
            format!("BEGIN {modes}; {}", settings("LOCAL"))
        } else {
            format!("BEGIN {modes}")
        }
    }

    fn take_turn(&self) -> Result<(), Error> {
        let started = Instant::now();
        let mut lock = self.begin("ISOLATION LEVEL READ COMMITTED");
        if self.connection.shares_session() {
            lock += &format!("; {}", write_settings(true));
        }
        lock += &format!("; SELECT pg_advisory_xact_lock({WRITERS_LOCK})");
        loop {
            self.is_in_transaction.set(true);
            if self.connection.script_unless_locked(&lock)? {
                return Ok(());
            }
            self.connection.script("ROLLBACK")?;
            self.is_in_transaction.set(false);
            self.each(END_STALLED_TURN, values![WRITERS_LOCK], &mut |_| {
                tracing::warn!("ended the database session of a replica that stalled in a write");
                Ok(true)
            })?;
            if started.elapsed() > LONGEST_TURN {
                return Err(Error::Unavailable("another replica's write does not end".into()));
            }
        }
    }
}

impl Engine for Postgres {
    fn execute(&self, sql: &'static str, values: &[Value<'_>]) -> Result<(), Error> {
        self.connection.send(sql, values)
    }

    fn each(&self, sql: &'static str, values: &[Value<'_>], visit: Visit<'_>) -> Result<(), Error> {
        if self.is_in_transaction.get() || !self.connection.shares_session() {
            return self.connection.each(sql, values, visit);
        }
        self.is_in_transaction.set(true);
        let begun = self.connection.script(&self.begin("ISOLATION LEVEL READ COMMITTED"));
        let read = begun.and_then(|()| self.connection.each(sql, values, visit));
        self.roll_back();
        read
    }

    fn begin_write(&self) -> Result<(), Error> {
        self.take_turn()?;
        // A newer replica may have migrated the database since this one started.
        self.known_version().map(drop)
    }

    fn begin_snapshot(&self) -> Result<(), Error> {
        self.is_in_transaction.set(true);
        self.connection.script(&self.begin("ISOLATION LEVEL REPEATABLE READ READ ONLY"))
    }

    fn commit(&self) -> Result<(), Error> {
        self.connection.script("COMMIT").map(|()| self.is_in_transaction.set(false))
    }

    fn roll_back(&self) {
        self.is_in_transaction.set(self.connection.script("ROLLBACK").is_err());
    }

    fn is_usable(&self) -> bool {
        !self.is_in_transaction.get() && self.connection.is_usable()
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn layout(&self) -> Layout {
        Layout::ByKey
    }
}
