//! The SQLite engine: one file, which one process writes.

use std::{fs::File, io, path::Path, time::Duration};

use rusqlite::{
    Connection, ErrorCode, OpenFlags, ToSql, ffi, params_from_iter,
    types::{Assign, ValueRef},
};

use crate::{
    Error,
    database::{Engine, Layout, Row, Value, Visit},
    lock,
};

/// Append only: databases in the field were made by these very statements. A database's version
/// is the number of them that it has had.
const MIGRATIONS: [&str; 3] = [
    include_str!("../migrations/sqlite/0001.sql"),
    include_str!("../migrations/sqlite/0002.sql"),
    include_str!("../migrations/sqlite/0003.sql"),
];

/// "FLit", in the file's header.
const APPLICATION_ID: usize = 0x464c_6974;

/// An index page that many writes touch is copied out of the log once for each checkpoint.
const CHECKPOINT_PAGES: usize = 8192;

pub(crate) struct Sqlite(Connection);

impl Sqlite {
    /// Opens the writing connection, and brings the schema up to date.
    pub fn open_writer(path: &Path) -> Result<Self, Error> {
        // Given a file that we may not write, SQLite would silently open it for reading.
        lock::open_private(path)?;
        let sqlite = Self::open(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        let version = sqlite.check_format()?;
        // FULL syncs the log at each commit, so a write also survives a power cut.
        sqlite.0.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY;
             PRAGMA cache_size = -16384; PRAGMA journal_size_limit = 67108864;",
        )?;
        sqlite.0.pragma_update(None, "wal_autocheckpoint", CHECKPOINT_PAGES)?;
        for (done, migration) in MIGRATIONS.iter().enumerate().skip(version) {
            sqlite.begin_write()?;
            sqlite.0.execute_batch(migration)?;
            sqlite.0.pragma_update(None, "application_id", APPLICATION_ID)?;
            sqlite.0.pragma_update(None, "user_version", done + 1)?;
            sqlite.commit()?;
        }
        Ok(sqlite)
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

    /// The file's version, if this release may write to it. Changes nothing.
    fn check_format(&self) -> Result<usize, Error> {
        let number = |sql| self.0.query_row(sql, [], |row| row.get::<_, usize>(0));
        let found = number("PRAGMA user_version")?;
        let is_new = number("SELECT count(*) FROM sqlite_schema")? == 0;
        if !is_new && number("PRAGMA application_id")? != APPLICATION_ID {
            return Err(Error::Foreign);
        }
        if found > MIGRATIONS.len() {
            return Err(Error::TooNew { found, known: MIGRATIONS.len() });
        }
        Ok(found)
    }
}

/// Copies one moment of a SQLite store, which may be in use, into the empty file `target`.
pub fn back_up(store: &Path, target: &Path) -> Result<(), Error> {
    store.metadata().map_err(|error| Error::file(store, error))?;
    let not_text = || Error::file(target, io::Error::other("its name is not UTF-8"));
    let name = target.to_str().ok_or_else(not_text)?;
    let sqlite = Sqlite::open_reader(store)?;
    match sqlite.check_format() {
        // The copy is of every table, whether or not this release knows it.
        Ok(_) | Err(Error::TooNew { .. }) => {}
        Err(error) => return Err(error),
    }
    sqlite.0.execute("VACUUM INTO ?1", [name])?;
    drop_disk_permits(target)?;
    File::open(target).and_then(|file| file.sync_all()).map_err(|error| Error::file(target, error))
}

/// By the time a backup is restored, its attempts may have installed disks that are now in use.
fn drop_disk_permits(copy: &Path) -> Result<(), Error> {
    let copy = Connection::open(copy)?;
    if copy.column_exists(None::<&str>, "instances", "status")? {
        copy.execute(
            "UPDATE instances SET status = json_remove(status, '$.attempt.erase', '$.attempt.claim')
             WHERE json_valid(status) AND (status -> '$.attempt.erase' IS NOT NULL
                                           OR status -> '$.attempt.claim' IS NOT NULL)",
            [],
        )?;
    }
    Ok(())
}

impl Engine for Sqlite {
    fn execute(&self, sql: &'static str, values: &[Value<'_>]) -> Result<(), Error> {
        self.0.prepare_cached(sql)?.execute(params_from_iter(values))?;
        Ok(())
    }

    fn each(&self, sql: &'static str, values: &[Value<'_>], visit: Visit<'_>) -> Result<(), Error> {
        let mut statement = self.0.prepare_cached(sql)?;
        let width = statement.column_count();
        let mut rows = statement.query(params_from_iter(values))?;
        while let Some(row) = rows.next()? {
            let mut columns = Vec::with_capacity(width);
            for column in 0..width {
                columns.push(match row.get_ref(column)? {
                    ValueRef::Integer(number) => Value::Integer(number),
                    ValueRef::Text(text) => {
                        Value::Text(str::from_utf8(text).map_err(Error::damaged)?)
                    }
                    ValueRef::Blob(bytes) => Value::Blob(bytes),
                    ValueRef::Null | ValueRef::Real(_) => Value::Null,
                });
            }
            if !visit(Row(&columns))? {
                break;
            }
        }
        Ok(())
    }

    fn begin_write(&self) -> Result<(), Error> {
        self.execute("BEGIN IMMEDIATE", &[])
    }

    fn begin_snapshot(&self) -> Result<(), Error> {
        self.execute("BEGIN", &[])
    }

    fn commit(&self) -> Result<(), Error> {
        self.execute("COMMIT", &[])
    }

    fn roll_back(&self) {
        // After some errors, such as a full disk, SQLite has already rolled back.
        _ = self.execute("ROLLBACK", &[]);
    }

    fn is_usable(&self) -> bool {
        self.0.is_autocommit()
    }

    fn is_remote(&self) -> bool {
        false
    }

    fn layout(&self) -> Layout {
        Layout::ByAge
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self, parameter: Assign<'_>) -> rusqlite::Result<()> {
        match *self {
            Self::Null => parameter.assign_null(),
            Self::Integer(number) => parameter.assign_int(number),
            Self::Text(text) => parameter.assign_transient_text(text),
            Self::Blob(bytes) => parameter.assign_transient_blob(bytes),
        }
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error() {
            Some(cause) if cause.code == ErrorCode::DiskFull => Self::DiskFull,
            // The log's index could not grow.
            Some(cause) if cause.extended_code.get() == ffi::SQLITE_IOERR_SHMSIZE => Self::DiskFull,
            _ => Self::Database(error.to_string()),
        }
    }
}
