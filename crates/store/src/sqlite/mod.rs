//! Every SQL statement. The rules about writes live above this module.

mod events;
mod log;
mod profiles;
mod records;
mod schema;

use std::{fmt::Display, path::Path, str::FromStr, time::Duration};

use jiff::Timestamp;
use rusqlite::{Connection, OpenFlags, Params, Row, types::Type};

use crate::{Error, lock};

/// One connection.
pub(crate) struct Database(Connection);

impl Database {
    /// Opens the writing connection, and brings the schema up to date.
    pub fn open_writer(path: &Path) -> Result<Self, Error> {
        // SQLite gives its other files the mode of this one.
        lock::open_private(path)?;
        let database = Self::open(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        let version = database.check_format()?;
        // FULL syncs the log at each commit, so a write also survives a power cut.
        database.0.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY;
             PRAGMA cache_size = -16384; PRAGMA journal_size_limit = 67108864;",
        )?;
        database.migrate_from(version)?;
        Ok(database)
    }

    pub fn open_reader(path: &Path) -> Result<Self, Error> {
        Self::open(path, OpenFlags::SQLITE_OPEN_READ_ONLY)
    }

    fn open(path: &Path, access: OpenFlags) -> Result<Self, Error> {
        let connection =
            Connection::open_with_flags(path, access | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        connection.busy_timeout(Duration::from_secs(5))?;
        connection.set_prepared_statement_cache_capacity(64);
        Ok(Self(connection))
    }

    /// Runs `work` in a transaction, which is committed only if it succeeds.
    pub fn in_transaction<T>(&self, work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        self.execute("BEGIN IMMEDIATE", [])?;
        let result = work().and_then(|value| self.execute("COMMIT", []).map(|()| value));
        // After some errors, such as a full disk, SQLite has already rolled back.
        if !self.0.is_autocommit() {
            self.execute("ROLLBACK", [])?;
        }
        result
    }

    /// Runs reads that all see the same moment.
    pub fn in_snapshot(&self, work: impl FnOnce(&Self) -> Result<(), Error>) -> Result<(), Error> {
        self.execute("BEGIN", [])?;
        let result = work(self);
        self.execute("ROLLBACK", []).and(result)
    }

    /// Runs `work` inside the open transaction, and undoes it unless it says to keep it.
    pub fn in_savepoint(&self, work: impl FnOnce() -> Result<bool, Error>) -> Result<bool, Error> {
        self.execute("SAVEPOINT one_write", [])?;
        let keep = work()?;
        if !keep {
            self.execute("ROLLBACK TO one_write", [])?;
        }
        self.execute("RELEASE one_write", []).map(|()| keep)
    }

    /// The secret of that name, which becomes `candidate` if there is none yet.
    pub fn secret(&self, name: &str, candidate: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        self.execute(
            "INSERT INTO secrets VALUES (?, ?) ON CONFLICT DO NOTHING",
            (name, candidate),
        )?;
        self.first("SELECT value FROM secrets WHERE name = ?", [name], |row| row.get(0))
    }

    fn execute(&self, sql: &str, params: impl Params) -> Result<(), Error> {
        self.0.prepare_cached(sql)?.execute(params)?;
        Ok(())
    }

    /// Hands each row to `visit`, until that returns false.
    fn each(
        &self,
        sql: &str,
        params: impl Params,
        mut visit: impl FnMut(&Row<'_>) -> rusqlite::Result<bool>,
    ) -> Result<(), Error> {
        let mut statement = self.0.prepare_cached(sql)?;
        let mut rows = statement.query(params)?;
        while let Some(row) = rows.next()? {
            if !visit(row)? {
                break;
            }
        }
        Ok(())
    }

    fn all<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: fn(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>, Error> {
        Ok(self.0.prepare_cached(sql)?.query_map(params, read)?.collect::<Result<_, _>>()?)
    }

    fn first<T>(
        &self,
        sql: &str,
        params: impl Params,
        read: fn(&Row<'_>) -> rusqlite::Result<T>,
    ) -> Result<Option<T>, Error> {
        let mut found = None;
        self.each(sql, params, |row| read(row).map(|value| found = Some(value)).map(|()| false))?;
        Ok(found)
    }
}

fn words<T: Display>(items: &[T]) -> String {
    items.iter().map(T::to_string).collect::<Vec<_>>().join(" ")
}

fn read_words<T>(row: &Row<'_>, column: usize) -> rusqlite::Result<Vec<T>>
where
    T: FromStr<Err: std::error::Error + Send + Sync + 'static>,
{
    let words = row.get_ref(column)?.as_str()?.split_ascii_whitespace();
    words.map(|word| word.parse().map_err(|error| damaged(column, error))).collect()
}

fn read_time(row: &Row<'_>, column: usize) -> rusqlite::Result<Option<Timestamp>> {
    let micros: Option<i64> = row.get(column)?;
    micros.map(Timestamp::from_microsecond).transpose().map_err(|error| damaged(column, error))
}

fn read_id(row: &Row<'_>, column: usize) -> rusqlite::Result<uuid::Uuid> {
    row.get(column).map(uuid::Uuid::from_bytes)
}

fn damaged(
    column: usize,
    cause: impl std::error::Error + Send + Sync + 'static,
) -> rusqlite::Error {
    rusqlite::Error::FromSqlConversionFailure(column, Type::Text, Box::new(cause))
}
