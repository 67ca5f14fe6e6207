//! Kea's lease file, which is a log: a lease gets a new row at each renewal, and at its end.
//! <https://kea.readthedocs.io/en/latest/arm/dhcp4-srv.html#memfile-basic-storage-for-leases>

use std::collections::{HashMap, HashSet};

use super::rows::Row;

/// The positions of the columns that tell which rows count.
pub struct LeaseLog {
    address: usize,
    lifetime: usize,
    state: Option<usize>,
}

impl LeaseLog {
    /// `None` for the headings of any other table.
    pub fn of(headings: &Row) -> Option<Self> {
        let position = |name: &str| headings.cells.iter().position(|cell| cell == name);
        position("subnet_id")?;
        Some(Self {
            address: position("address")?,
            lifetime: position("valid_lifetime")?,
            state: position("state"),
        })
    }

    /// The lines that a later row for the same address has replaced.
    pub fn replaced_lines(&self, rows: impl Iterator<Item = Row>) -> HashSet<usize> {
        let mut latest = HashMap::new();
        rows.filter_map(|row| latest.insert(row.cell(self.address).to_owned(), row.line)).collect()
    }

    /// Kea deletes a lease by giving it no lifetime. A state other than 0 is one of declined,
    /// expired and released.
    pub fn has_ended(&self, row: &Row) -> bool {
        let state = self.state.map_or("", |position| row.cell(position));
        row.cell(self.lifetime) == "0" || !matches!(state, "" | "0")
    }
}
