//! Format versions. A database's version is the number of migrations that it has had.

use super::Database;
use crate::Error;

/// Append only: databases in the field were made by these very statements.
const MIGRATIONS: [&str; 2] = [
    include_str!("../../migrations/0001_instances.sql"),
    include_str!("../../migrations/0002_boot.sql"),
];

/// "FLit", in the file's header.
const APPLICATION_ID: usize = 0x464c_6974;

impl Database {
    /// The file's version, if this release may write to it. Changes nothing.
    pub(super) fn check_format(&self) -> Result<usize, Error> {
        let found = self.number("PRAGMA user_version")?;
        let is_new = self.number("SELECT count(*) FROM sqlite_schema")? == 0;
        if !is_new && self.number("PRAGMA application_id")? != APPLICATION_ID {
            return Err(Error::Foreign);
        }
        if found > MIGRATIONS.len() {
            return Err(Error::TooNew { found, known: MIGRATIONS.len() });
        }
        Ok(found)
    }

    pub(super) fn migrate_from(&self, version: usize) -> Result<(), Error> {
        for (done, migration) in MIGRATIONS.iter().enumerate().skip(version) {
            self.in_transaction(|| {
                self.0.execute_batch(migration)?;
                self.0.pragma_update(None, "application_id", APPLICATION_ID)?;
                Ok(self.0.pragma_update(None, "user_version", done + 1)?)
            })?;
        }
        Ok(())
    }

    fn number(&self, sql: &str) -> Result<usize, Error> {
        Ok(self.0.query_row(sql, [], |row| row.get(0))?)
    }
}
