//! The tables of instances, and of what they claim.

use bytes::Bytes;
use firstlight_model::{Boot, Declared, Instance, JsonText, Record, Tap};
use jiff::Timestamp;
use rusqlite::{Row, params};
use uuid::Uuid;

use super::{Database, read_id, read_time, read_words, words};
use crate::{Claim, Error, Filter, index::Index};

macro_rules! select_records {
    ($rest:literal) => {
        concat!(
            "SELECT id, name, revision, created_at, updated_at, phoned_home_at,
                    metadata_fetched_at, userdata_fetched_at, require_token, addresses, macs,
                    metadata, userdata, vendordata, network_config, network_data, tap_node,
                    tap_name, boot_profile, boot_once, boot_spent, declared_profile, declared_spent
             FROM instances ",
            $rest
        )
    };
}

fn read_record(row: &Row<'_>) -> rusqlite::Result<Record> {
    let bytes = |column| row.get::<_, Option<Vec<u8>>>(column).map(|blob| blob.map(Bytes::from));
    let json = |column| bytes(column).map(|blob| blob.map(JsonText::from_stored));
    let text = |column| row.get::<_, Option<String>>(column);
    let (once, spent, declared_spent) = (row.get(19)?, row.get(20)?, row.get(22)?);
    Ok(Record {
        declared_boot: text(21)?.map(|profile| Declared { profile, spent: declared_spent }),
        revision: row.get(2)?,
        created_at: read_time(row, 3)?.unwrap_or_default(),
        updated_at: read_time(row, 4)?.unwrap_or_default(),
        phoned_home_at: read_time(row, 5)?,
        fetched_at: [read_time(row, 6)?, read_time(row, 7)?],
        instance: Instance {
            id: read_id(row, 0)?,
            name: row.get(1)?,
            require_token: row.get(8)?,
            addresses: read_words(row, 9)?,
            macs: read_words(row, 10)?,
            metadata: json(11)?,
            userdata: bytes(12)?,
            vendordata: bytes(13)?,
            network_config: json(14)?,
            network_data: json(15)?,
            tap: text(16)?.zip(text(17)?).map(|(node, name)| Tap { node, name }),
            boot: text(18)?.map(|profile| Boot { profile, once, spent }),
        },
    })
}

fn json_bytes(text: Option<&JsonText>) -> Option<&[u8]> {
    text.map(|text| text.bytes().as_ref())
}

impl Database {
    pub fn record(&self, id: Uuid) -> Result<Option<Record>, Error> {
        self.first(select_records!("WHERE id = ?"), [id.as_bytes()], read_record)
    }

    pub fn id_named(&self, name: &str) -> Result<Option<Uuid>, Error> {
        self.first("SELECT id FROM instances WHERE name = ?", [name], |row| read_id(row, 0))
    }

    pub fn owner(&self, claim: &Claim) -> Result<Option<Uuid>, Error> {
        let sql = "SELECT instance_id FROM claims WHERE claim = ?";
        self.first(sql, [claim.to_string()], |row| read_id(row, 0))
    }

    /// Visits one snapshot of all records, by name and then by id, until `visit` returns false.
    pub fn each_record(&self, mut visit: impl FnMut(Record) -> bool) -> Result<(), Error> {
        // The sort takes row numbers alone, so that it does not carry the documents along.
        let order = "SELECT rowid FROM instances INDEXED BY instance_labels ORDER BY name, id";
        let mut failure = Ok(());
        self.each(order, [], |row| {
            let rowid: i64 = row.get(0)?;
            match self.first(select_records!("WHERE rowid = ?"), [rowid], read_record) {
                Ok(record) => Ok(record.is_none_or(&mut visit)),
                Err(error) => {
                    failure = Err(error);
                    Ok(false)
                }
            }
        })?;
        failure
    }

    /// Visits, in order, the ids from `first` to `last` that match the filter's text conditions.
    pub fn each_match(
        &self,
        filter: &Filter,
        [first, last]: [Uuid; 2],
        mut visit: impl FnMut(Uuid) -> bool,
    ) -> Result<(), Error> {
        self.each(
            "SELECT id FROM instances INDEXED BY instance_labels
             WHERE id BETWEEN ?1 AND ?2
               AND (?3 IS NULL OR name = ?3)
               AND (?4 IS NULL OR instr(lower(name), lower(?4)) OR instr(lower(hostname), lower(?4)))
               AND (?5 IS NULL OR EXISTS (SELECT 1 FROM tags WHERE tag = ?5 AND instance_id = id))
             ORDER BY id",
            (first.as_bytes(), last.as_bytes(), &filter.name, &filter.search, &filter.tag),
            |row| read_id(row, 0).map(&mut visit),
        )
    }

    pub fn load_index(&self) -> Result<Index, Error> {
        let mut index = Index::default();
        index.latest = self.latest_revision()?;
        self.each("SELECT id, revision FROM instances INDEXED BY instance_labels", [], |row| {
            index.set_revision(read_id(row, 0)?, row.get(1)?);
            Ok(true)
        })?;
        self.each("SELECT claim, instance_id FROM claims", [], |row| {
            let owner = read_id(row, 1)?;
            read_words(row, 0)?.iter().for_each(|claim| index.claim(claim, owner));
            Ok(true)
        })?;
        self.profiles()?.into_iter().for_each(|stored| index.set_profile(stored));
        Ok(index)
    }

    pub fn put_record(&self, record: &Record, old: Option<&Instance>) -> Result<(), Error> {
        let instance = &record.instance;
        let (hostname, tags) = instance.hostname_and_tags();
        if old.is_none_or(|old| old.metadata != instance.metadata) {
            old.map_or(Ok(()), |old| self.delete_tags(old))?;
            for tag in tags {
                let sql = "INSERT INTO tags VALUES (?, ?) ON CONFLICT DO NOTHING";
                self.execute(sql, (tag, instance.id.as_bytes()))?;
            }
        }
        self.execute(
            "INSERT INTO instances (
                 id, name, revision, created_at, updated_at, phoned_home_at, metadata_fetched_at,
                 userdata_fetched_at, require_token, hostname, addresses, macs, metadata, userdata,
                 vendordata, network_config, network_data, tap_node, tap_name, boot_profile,
                 boot_once, boot_spent, declared_profile, declared_spent)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16, ?17,
                     ?18, ?19, ?20, ?21, ?22, ?23, ?24)
             ON CONFLICT (id) DO UPDATE SET
                 name = ?2, revision = ?3, updated_at = ?5, phoned_home_at = ?6,
                 metadata_fetched_at = ?7, userdata_fetched_at = ?8, require_token = ?9,
                 hostname = ?10, addresses = ?11, macs = ?12, metadata = ?13, userdata = ?14,
                 vendordata = ?15, network_config = ?16, network_data = ?17, tap_node = ?18,
                 tap_name = ?19, boot_profile = ?20, boot_once = ?21, boot_spent = ?22,
                 declared_profile = ?23, declared_spent = ?24",
            params![
                instance.id.as_bytes(),
                instance.name,
                record.revision,
                record.created_at.as_microsecond(),
                record.updated_at.as_microsecond(),
                record.phoned_home_at.map(Timestamp::as_microsecond),
                record.fetched_at[0].map(Timestamp::as_microsecond),
                record.fetched_at[1].map(Timestamp::as_microsecond),
                instance.require_token,
                hostname,
                words(&instance.addresses),
                words(&instance.macs),
                json_bytes(instance.metadata.as_ref()),
                instance.userdata.as_deref(),
                instance.vendordata.as_deref(),
                json_bytes(instance.network_config.as_ref()),
                json_bytes(instance.network_data.as_ref()),
                instance.tap.as_ref().map(|tap| &tap.node),
                instance.tap.as_ref().map(|tap| &tap.name),
                instance.boot.as_ref().map(|boot| &boot.profile),
                instance.boot.as_ref().is_some_and(|boot| boot.once),
                instance.boot.as_ref().is_some_and(|boot| boot.spent),
                record.declared_boot.as_ref().map(|declared| &declared.profile),
                record.declared_boot.as_ref().is_some_and(|declared| declared.spent),
            ],
        )
    }

    pub fn delete_record(&self, instance: &Instance) -> Result<(), Error> {
        self.delete_tags(instance)?;
        self.execute("DELETE FROM instances WHERE id = ?", [instance.id.as_bytes()])
    }

    /// Frees a name for the rest of the transaction, which must then write that instance.
    pub fn clear_name(&self, id: Uuid) -> Result<(), Error> {
        self.execute("UPDATE instances SET name = NULL WHERE id = ?", [id.as_bytes()])
    }

    pub fn put_claim(&self, claim: &Claim, owner: Uuid) -> Result<(), Error> {
        self.execute("INSERT INTO claims VALUES (?, ?)", (claim.to_string(), owner.as_bytes()))
    }

    pub fn delete_claim(&self, claim: &Claim) -> Result<(), Error> {
        self.execute("DELETE FROM claims WHERE claim = ?", [claim.to_string()])
    }

    fn delete_tags(&self, instance: &Instance) -> Result<(), Error> {
        let sql = "DELETE FROM tags WHERE tag = ? AND instance_id = ?";
        let (_, tags) = instance.hostname_and_tags();
        tags.iter().try_for_each(|tag| self.execute(sql, (tag, instance.id.as_bytes())))
    }
}
