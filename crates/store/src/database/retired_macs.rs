//! The table of MACs that installed machines no longer have.

use std::collections::HashMap;

use firstlight_model::Mac;
use jiff::Timestamp;

use super::{Database, Row, values};
use crate::Error;

/// For more MACs than this, reading the whole table costs less than a query for each.
const MAX_SINGLE_LOOKUPS: usize = 16;

fn read_row(row: Row<'_>) -> Result<(Mac, String), Error> {
    Ok((row.parse(0)?, row.get(1)?))
}

impl Database {
    pub fn retire_mac(&self, mac: Mac, instance: &str, now: Timestamp) -> Result<(), Error> {
        self.execute(
            "INSERT INTO retired_macs (mac, instance, retired_at) VALUES (?1, ?2, ?3)
             ON CONFLICT (mac) DO UPDATE SET instance = ?2, retired_at = ?3",
            values![mac.to_string(), instance, now],
        )
    }

    pub fn forget_macs_retired_before(&self, time: Timestamp) -> Result<(), Error> {
        self.execute("DELETE FROM retired_macs WHERE retired_at < ?1", values![time])
    }

    /// The instance that had each of these MACs that is retired. It may hold others too.
    pub fn retired_macs(&self, macs: &[Mac]) -> Result<HashMap<Mac, String>, Error> {
        if macs.len() > MAX_SINGLE_LOOKUPS {
            let all = self.all("SELECT mac, instance FROM retired_macs", &[], read_row)?;
            return Ok(all.into_iter().collect());
        }
        let sql = "SELECT mac, instance FROM retired_macs WHERE mac = ?1";
        let find = |mac: &Mac| self.one(sql, values![mac.to_string()], read_row).transpose();
        macs.iter().filter_map(find).collect()
    }
}
