//! Passes over many instances.

use firstlight_model::{Reference, ResourceKind, StoredInstance};
use uuid::Uuid;

use super::{
    Database,
    objects::is_profile,
    records::{read_stored, select_records},
    values,
};
use crate::Error;

impl Database {
    /// Visits all until `visit` returns false: those without a name by id, then by name.
    pub fn each_in_order(
        &self,
        mut visit: impl FnMut(StoredInstance) -> bool,
    ) -> Result<(), Error> {
        // Each walks an index, since a sort would carry the documents along.
        let unnamed = select_records!("INDEXED BY instance_labels WHERE name IS NULL ORDER BY id");
        let mut is_wanted = true;
        for sql in [unnamed, select_records!("WHERE name IS NOT NULL ORDER BY name")] {
            if is_wanted {
                self.engine.each(sql, &[], &mut |row| {
                    is_wanted = visit(read_stored(row)?);
                    Ok(is_wanted)
                })?;
            }
        }
        Ok(())
    }

    /// As [`Self::each_in_order`], in whichever order is quickest, and only inside a write.
    pub fn scan(
        &self,
        only_with_additions: bool,
        mut visit: impl FnMut(StoredInstance) -> bool,
    ) -> Result<(), Error> {
        if !self.engine.is_remote() {
            let sql = select_records!("WHERE NOT ?1 OR additions IS NOT NULL");
            let values = values![only_with_additions];
            return self.engine.each(sql, values, &mut |row| Ok(visit(read_stored(row)?)));
        }
        // A cursor reads the table in its own order, which is far quicker than pages by id.
        let declare = if only_with_additions {
            concat!(
                "DECLARE scan NO SCROLL CURSOR FOR ",
                select_records!("WHERE additions IS NOT NULL")
            )
        } else {
            concat!("DECLARE scan NO SCROLL CURSOR FOR ", select_records!(""))
        };
        self.execute(declare, &[])?;
        let fetched = self.fetch_all(visit);
        let closed = self.execute("CLOSE scan", &[]);
        fetched.and(closed)
    }

    fn fetch_all(&self, mut visit: impl FnMut(StoredInstance) -> bool) -> Result<(), Error> {
        let mut wants_more = true;
        while std::mem::take(&mut wants_more) {
            let mut is_wanted = true;
            // Other replicas end a write whose one statement waits for its client for five seconds.
            // Each page is read to its end, which leaves the connection ready for more.
            self.each("FETCH 1000 FROM scan", &[], |row| {
                is_wanted = is_wanted && visit(read_stored(row)?);
                wants_more = is_wanted;
                Ok(())
            })?;
        }
        Ok(())
    }

    pub fn labels(&self) -> Result<Vec<(Uuid, Option<String>)>, Error> {
        let sql = "SELECT id, name FROM instances INDEXED BY instance_labels";
        self.all(sql, &[], |row| Ok((row.get(0)?, row.get(1)?)))
    }

    /// Some instance that names the resource, and the field in which it does.
    pub fn instance_naming(
        &self,
        kind: &ResourceKind,
        name: &str,
    ) -> Result<Option<(StoredInstance, Reference)>, Error> {
        let mut found = None;
        let mut visit = |stored: StoredInstance| {
            let mut references = stored.additions().references(stored.instance()).into_iter();
            let reference = references.find(|it| it.kind == kind.singular && it.name == name);
            found = reference.map(|reference| (stored, reference));
            found.is_none()
        };
        if is_profile(kind) {
            let sql = select_records!("WHERE boot_profile = ?1 LIMIT 1");
            self.one(sql, values![name], read_stored)?.map(visit);
        } else {
            self.scan(true, &mut visit)?;
        }
        Ok(found)
    }
}
