//! Reads Hollow's own database, on CockroachDB or PostgreSQL, and changes nothing in it.

use std::{collections::BTreeMap, time::Duration};

use firstlight_model::{Address, Instance, JsonText};
use uuid::Uuid;

use crate::{Error, PostgresUrl, database::Row, postgres::Connection};

const READ_TIMEOUT: Duration = Duration::from_secs(600);

/// One snapshot of it. Its methods block, and must not be called from an async task.
pub struct HollowDatabase {
    connection: Connection,
    addresses: BTreeMap<Uuid, Vec<Address>>,
    /// How many instances there are, with a document or an address.
    pub instances: usize,
    pub overlaps: Vec<Overlap>,
}

/// Two instances' entries that hold the same caller. Hollow served it either one's data.
#[derive(Debug, PartialEq, Eq)]
pub struct Overlap {
    /// The longer prefix, or of two equal ones the one written last. It gets those callers.
    pub winner: (Address, Uuid),
    /// If it is equal to the winner's, it is left out.
    pub loser: (Address, Uuid),
}

impl HollowDatabase {
    pub fn open(url: &PostgresUrl) -> Result<Self, Error> {
        let connection = Connection::open(url, READ_TIMEOUT)?;
        connection.script("BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY")?;
        let mut entries = Vec::new();
        connection.each(
            "SELECT address::text, instance_id FROM instance_ip_addresses
             WHERE address IS NOT NULL AND instance_id IS NOT NULL ORDER BY updated_at DESC, id",
            &[],
            &mut |row| {
                let address = Address::parse_truncating(row.get(0)?).map_err(Error::damaged)?;
                entries.push((address, row.get(1)?));
                Ok(true)
            },
        )?;
        let mut instances = 0;
        connection.each(
            "SELECT count(*) FROM (
                 SELECT id FROM instance_metadata UNION SELECT id FROM instance_userdata
                 UNION SELECT instance_id FROM instance_ip_addresses WHERE instance_id IS NOT NULL
             ) AS ids",
            &[],
            &mut |row| {
                instances = row.get(0)?;
                Ok(true)
            },
        )?;
        let (addresses, overlaps) = settle(entries);
        Ok(Self { connection, addresses, instances, overlaps })
    }

    /// Hands each instance to `visit`, until that returns false.
    pub fn read(mut self, mut visit: impl FnMut(Instance) -> bool) -> Result<(), Error> {
        let mut is_wanted = true;
        self.connection.each(
            "SELECT coalesce(m.id, u.id), m.metadata::text, u.id IS NOT NULL, u.userdata
             FROM instance_metadata AS m FULL JOIN instance_userdata AS u ON m.id = u.id",
            &[],
            &mut |row| {
                let mut instance = read_documents(row)?;
                instance.addresses = self.addresses.remove(&instance.id).unwrap_or_default();
                is_wanted = visit(instance);
                Ok(is_wanted)
            },
        )?;
        // Without these, their callers would fall to whoever has a shorter prefix.
        for (id, addresses) in self.addresses {
            is_wanted = is_wanted && visit(Instance { addresses, ..Instance::new(id) });
        }
        Ok(())
    }
}

fn read_documents(row: Row<'_>) -> Result<Instance, Error> {
    let mut instance = Instance::new(row.get(0)?);
    if let Some(text) = row.get::<Option<&str>>(1)? {
        let unreadable =
            |error| Error::damaged(format!("the metadata of {}: {error}", instance.id));
        instance.metadata = Some(JsonText::new(&serde_json::from_str(text).map_err(unreadable)?));
    }
    // Hollow serves a row whose userdata is null as an empty document.
    let userdata = row.get::<Option<_>>(3)?.unwrap_or_default();
    instance.userdata = row.get::<bool>(2)?.then_some(userdata);
    Ok(instance)
}

/// Gives each prefix to one instance. `entries` are newest first.
fn settle(mut entries: Vec<(Address, Uuid)>) -> (BTreeMap<Uuid, Vec<Address>>, Vec<Overlap>) {
    // A prefix then comes just before those inside it, and equal ones keep their order.
    entries.sort_by_key(|(address, _)| *address);
    let (mut owned, mut overlaps) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    let mut around: Vec<(Address, Uuid)> = Vec::new();
    for entry @ (address, id) in entries {
        around.retain(|(outer, _)| outer.overlaps(&address));
        let addresses = owned.entry(id).or_default();
        let outer = around.last().copied();
        if let Some(newer) = outer.filter(|outer| outer.0 == address) {
            overlaps.extend((newer.1 != id).then_some(Overlap { winner: newer, loser: entry }));
            continue;
        }
        let loser = outer.filter(|outer| outer.1 != id);
        overlaps.extend(loser.map(|loser| Overlap { winner: entry, loser }));
        addresses.push(address);
        around.push(entry);
    }
    (owned, overlaps)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_overlap_names_the_nearest_prefix_of_another_instance() {
        let entry = |text, id| (Address::parse_truncating(text).unwrap(), Uuid::from_u128(id));
        let [host, new, old, wide, own, apart] = [
            entry("10.0.0.5", 1),
            entry("10.0.0.3/28", 2),
            entry("10.0.0.4/28", 3),
            entry("10.0.0.0/8", 4),
            entry("10.9.0.0/16", 4),
            entry("::/0", 5),
        ];
        let (owned, overlaps) = settle(vec![host, new, old, wide, own, apart]);
        let pairs: Vec<_> = overlaps.iter().map(|it| (it.winner, it.loser)).collect();
        assert_eq!(pairs, [(new, wide), (new, old), (host, new)]);
        assert_eq!((&owned[&old.1], &owned[&wide.1]), (&vec![], &vec![wide.0, own.0]));
    }
}
