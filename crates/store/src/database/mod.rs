//! The SQL statements, written once for both engines unless their [`Layout`] differs. The rules
//! about writes live above this.
//!
//! A later release may have added columns, tables, keys of a profile, and kinds of claim, log row
//! or event. So each statement names its columns, and a reader passes over what it does not know.

mod claims;
mod events;
mod installer_logs;
mod log;
mod objects;
mod prefetch;
mod records;
mod retired_macs;
mod scan;
mod search;
mod value;

use std::cell::RefCell;

use firstlight_model::Record;
pub use installer_logs::LogBatch;
pub(crate) use log::Position;
use prefetch::Prefetched;
pub(crate) use records::NewColumns;
use serde_json::Map;
pub(crate) use value::{Row, Value, values};

use crate::Error;

/// Takes a row, and says whether it wants the next.
pub(crate) type Visit<'a> = &'a mut dyn FnMut(Row<'_>) -> Result<bool, Error>;

/// How the tables of instances, claims and tags are indexed.
pub(crate) enum Layout {
    /// Each has its natural key, which writers that share a database need.
    ByKey,
    /// Claims and tags are in order of their instance's `created_at`, so that new rows share a
    /// page, and the one index of ids is not unique.
    ByAge,
}

/// One connection. Statements are in SQLite's spelling, with numbered parameters.
pub(crate) trait Engine: Send {
    /// May return before the statement has run. Its failure then fails a later call.
    fn execute(&self, sql: &'static str, values: &[Value<'_>]) -> Result<(), Error>;
    fn each(&self, sql: &'static str, values: &[Value<'_>], visit: Visit<'_>) -> Result<(), Error>;
    /// Starts a transaction, once no other writer has one.
    fn begin_write(&self) -> Result<(), Error>;
    /// Starts a transaction whose reads all see the same moment.
    fn begin_snapshot(&self) -> Result<(), Error>;
    fn commit(&self) -> Result<(), Error>;
    /// Ends the transaction, or failing that makes the connection unusable.
    fn roll_back(&self);
    fn is_usable(&self) -> bool;
    /// Whether each read costs a round trip.
    fn is_remote(&self) -> bool;
    fn layout(&self) -> Layout;
}

pub(crate) struct Database {
    engine: Box<dyn Engine>,
    prefetched: RefCell<Prefetched>,
}

impl Database {
    pub fn new(engine: impl Engine + 'static) -> Self {
        Self { engine: Box::new(engine), prefetched: RefCell::default() }
    }

    pub fn is_usable(&self) -> bool {
        self.engine.is_usable()
    }

    /// Runs `work` in a transaction, which is committed only if it succeeds.
    pub fn in_transaction<T>(&self, work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        let done = self.engine.begin_write().and_then(|()| work());
        done.and_then(|value| self.engine.commit().map(|()| value))
            .inspect_err(|_| self.engine.roll_back())
    }

    /// Runs reads that all see the same moment.
    pub fn in_snapshot<T>(&self, work: impl FnOnce(&Self) -> Result<T, Error>) -> Result<T, Error> {
        let result = self.engine.begin_snapshot().and_then(|()| work(self));
        self.engine.roll_back();
        result
    }

    /// Runs `work` inside the open transaction, and undoes it unless it says to keep it.
    pub fn in_savepoint(&self, work: impl FnOnce() -> Result<bool, Error>) -> Result<bool, Error> {
        self.execute("SAVEPOINT one_write", &[])?;
        let keep = work();
        self.prefetched.take();
        let keep = keep?;
        if !keep {
            self.execute("ROLLBACK TO one_write", &[])?;
        }
        self.execute("RELEASE one_write", &[]).map(|()| keep)
    }

    pub fn secret(&self, name: &str) -> Result<Option<Vec<u8>>, Error> {
        let sql = "SELECT value FROM secrets WHERE name = ?1";
        self.one(sql, values![name], |row| row.get::<&[u8]>(0).map(Vec::from))
    }

    /// Does nothing if there is a secret of that name.
    pub fn add_secret(&self, name: &str, value: &[u8]) -> Result<(), Error> {
        let sql = "INSERT INTO secrets (name, value) VALUES (?1, ?2) ON CONFLICT DO NOTHING";
        self.execute(sql, values![name, value])
    }

    fn execute(&self, sql: &'static str, values: &[Value<'_>]) -> Result<(), Error> {
        self.engine.execute(sql, values)
    }

    /// For one claim or tag of `owner`. The parameters are `key`, the id and, if the layout has
    /// it, `created_at`.
    fn execute_for(&self, owner: &Record, sql: &'static str, key: &str) -> Result<(), Error> {
        match self.engine.layout() {
            Layout::ByKey => self.execute(sql, values![key, owner.instance.id]),
            Layout::ByAge => self.execute(sql, values![key, owner.instance.id, owner.created_at]),
        }
    }

    fn each(
        &self,
        sql: &'static str,
        values: &[Value<'_>],
        mut visit: impl FnMut(Row<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        self.engine.each(sql, values, &mut |row| visit(row).map(|()| true))
    }

    fn all<T>(
        &self,
        sql: &'static str,
        values: &[Value<'_>],
        read: fn(Row<'_>) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        let mut found = Vec::new();
        self.each(sql, values, |row| read(row).map(|value| found.push(value))).map(|()| found)
    }

    /// For a statement that gives at most one row.
    fn one<T>(
        &self,
        sql: &'static str,
        values: &[Value<'_>],
        read: fn(Row<'_>) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        let mut found = None;
        self.each(sql, values, |row| read(row).map(|value| found = Some(value))).map(|()| found)
    }
}

fn words<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ")
}

/// `new` as JSON, with those keys of the `stored` object that are not `known`. Whoever wrote `new`
/// could neither see nor name them, and so did not mean to remove them. Empty if there is no key.
fn with_later_keys(
    mut new: Map<String, serde_json::Value>,
    stored: Option<String>,
    known: &[&str],
) -> String {
    let stored: Map<_, _> = serde_json::from_str(&stored.unwrap_or_default()).unwrap_or_default();
    new.extend(stored.into_iter().filter(|(key, _)| !known.contains(&key.as_str())));
    if new.is_empty() { String::new() } else { serde_json::Value::from(new).to_string() }
}
