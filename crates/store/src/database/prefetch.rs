//! Reads ahead for a manifest, which would otherwise cost several round trips for each instance.

use firstlight_model::{InstanceSpec, StoredInstance};
use foldhash::HashMap;
use uuid::Uuid;

use super::{
    Database,
    records::{read_stored, select_records},
    values, words,
};
use crate::{Claim, Error};

/// Answers that hold until the end of one write. Each statement that could change one removes it.
#[derive(Default)]
pub(super) struct Prefetched {
    pub records: HashMap<Uuid, Option<StoredInstance>>,
    pub names: HashMap<String, Option<Uuid>>,
    pub owners: HashMap<Claim, Option<Uuid>>,
}

impl Database {
    /// Learns what writing these specs will ask, in place of what was prefetched before.
    pub fn prefetch(&self, specs: &[&InstanceSpec]) -> Result<(), Error> {
        if !self.engine.is_remote() {
            return Ok(());
        }
        let mut known = Prefetched::default();
        for spec in specs {
            known.records.extend(spec.id.map(|id| (id, None)));
            known.names.extend(spec.instance.name.clone().map(|name| (name, None)));
            known.owners.extend(Claim::all_of(&spec.instance).into_iter().map(|it| (it, None)));
        }
        self.each(
            "SELECT name, id FROM instances WHERE name = ANY (string_to_array(?1, ' '))",
            values![words(known.names.keys())],
            |row| {
                known.names.insert(row.get(0)?, Some(row.get(1)?));
                known.records.insert(row.get(1)?, None);
                Ok(())
            },
        )?;
        self.each(
            select_records!("WHERE id = ANY (string_to_array(?1, ' ')::uuid[])"),
            values![words(known.records.keys())],
            |row| read_stored(row).map(|it| _ = known.records.insert(it.instance().id, Some(it))),
        )?;
        self.each(
            "SELECT claim, instance_id FROM claims WHERE claim = ANY (string_to_array(?1, ' '))",
            values![words(known.owners.keys())],
            |row| {
                known.owners.insert(row.parse(0)?, Some(row.get(1)?));
                Ok(())
            },
        )?;
        self.prefetched.replace(known);
        Ok(())
    }
}
