//! Where a store keeps its data.

use std::{fmt, path::PathBuf, str::FromStr, time::Duration};

use crate::{
    Error, PostgresUrl,
    database::{Database, Position},
    index::Index,
    postgres::Postgres,
    sqlite::Sqlite,
};

/// Counting ten million rows is silent for a while.
const LOAD_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(PostgresUrl),
}

impl Location {
    /// `timeout` is how long a database server may stay silent.
    pub(crate) fn reader(&self, timeout: Duration) -> Result<Database, Error> {
        match self {
            Self::Sqlite(path) => Sqlite::open_reader(path).map(Database::new),
            Self::Postgres(url) => Postgres::connect(url, timeout).map(Database::new),
        }
    }

    pub(crate) fn load_index(&self) -> Result<(Index, Position), Error> {
        self.reader(LOAD_TIMEOUT)?.load_index()
    }

    /// Also brings the schema up to date.
    pub(crate) fn writer(&self, timeout: Duration) -> Result<Database, Error> {
        match self {
            Self::Sqlite(path) => Sqlite::open_writer(path).map(Database::new),
            Self::Postgres(url) => {
                let postgres = Postgres::connect(url, timeout)?;
                postgres.migrate().map(|()| Database::new(postgres))
            }
        }
    }
}

impl FromStr for Location {
    /// Never quotes the text, which may hold a password.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.strip_prefix("sqlite://").or_else(|| text.strip_prefix("sqlite:")) {
            Some(path) if !path.is_empty() && !path.starts_with(':') => {
                Ok(Self::Sqlite(path.into()))
            }
            None if PostgresUrl::is_one(text) => text.parse().map(Self::Postgres),
            _ => Err("expected sqlite:PATH or postgres://USER:PASSWORD@HOST:PORT/DATABASE".into()),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(f),
            Self::Postgres(url) => url.fmt(f),
        }
    }
}
