//! The table of instances.

use std::sync::Arc;

use firstlight_model::{
    Additions, Boot, Declared, Instance, JsonText, Record, Revision, StoredInstance, Tap,
};
use serde_json::json;
use uuid::Uuid;

use super::{
    Database, Layout, Position, Row, Value, search::label, values, with_later_keys, words,
};
use crate::{Error, index::Index};

macro_rules! select_records {
    ($rest:literal) => {
        concat!(
            "SELECT id, name, revision, created_at, updated_at, phoned_home_at,
                    metadata_fetched_at, userdata_fetched_at, require_token, addresses, macs,
                    metadata, userdata, vendordata, network_config, network_data, tap_node,
                    tap_name, boot_profile, boot_once, boot_spent, declared_profile, declared_spent,
                    etag, status, additions
             FROM instances ",
            $rest
        )
    };
}
pub(super) use select_records;

const KNOWN_COLUMNS: usize = 27;

const INSERT_RECORD: &str = "
    INSERT INTO instances (
        id, name, revision, created_at, updated_at, phoned_home_at, metadata_fetched_at,
        userdata_fetched_at, require_token, hostname, addresses, macs, metadata, userdata,
        vendordata, network_config, network_data, tap_node, tap_name, boot_profile, boot_once,
        boot_spent, declared_profile, declared_spent, etag, status, additions)
    VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15, ?16, ?17, ?18, ?19,
            ?20, ?21, ?22, ?23, ?24, ?25, nullif(?26, ''), nullif(?27, ''))";

/// For the instance whose id is the first parameter.
macro_rules! update_record {
    ($database:ident, $changes:literal) => {
        match $database.engine.layout() {
            Layout::ByKey => concat!("UPDATE instances SET ", $changes, " WHERE id = ?1"),
            // Unless SQLite knows that only one row can match, it keeps a journal for each
            // statement, which makes a large apply twice as slow.
            Layout::ByAge => concat!(
                "UPDATE instances SET ",
                $changes,
                " WHERE rowid = (SELECT rowid FROM instances WHERE id = ?1)"
            ),
        }
    };
}

/// What a write does to the columns that a [`Record`] has no room for. `None` leaves one as it is.
#[derive(Default)]
pub(crate) struct NewColumns {
    /// Set for a write of the status alone.
    pub kept_etag: Option<Revision>,
    /// Empty for none.
    pub status: Option<String>,
    pub additions: Option<Additions>,
}

impl NewColumns {
    pub fn changes(old: Option<&StoredInstance>, new: &StoredInstance) -> Self {
        let status = new.status.as_ref().map_or(&[][..], |status| status.bytes());
        let has_new_additions = old.is_none_or(|old| old.additions() != new.additions());
        Self {
            kept_etag: None,
            status: Some(String::from_utf8_lossy(status).into_owned()),
            additions: has_new_additions.then(|| new.additions().clone()),
        }
    }
}

pub(super) fn read_stored(row: Row<'_>) -> Result<StoredInstance, Error> {
    let mut stored = StoredInstance::from(read_record(row)?);
    stored.etag = row.get::<Option<Revision>>(23)?.unwrap_or(stored.etag);
    stored.status = row.get::<Option<String>>(24)?.map(|text| JsonText::from_stored(text.into()));
    if let Some(text) = row.get(25)? {
        stored.set_additions(serde_json::from_str(text).unwrap_or_default());
    }
    Ok(stored)
}

fn read_record(row: Row<'_>) -> Result<Record, Error> {
    let text = |column| row.get::<Option<String>>(column);
    let (once, spent, declared_spent) = (row.get(19)?, row.get(20)?, row.get(22)?);
    Ok(Record {
        declared_boot: text(21)?.map(|profile| Declared { profile, spent: declared_spent }),
        revision: row.get(2)?,
        created_at: row.get(3)?,
        updated_at: row.get(4)?,
        phoned_home_at: row.get(5)?,
        fetched_at: [row.get(6)?, row.get(7)?],
        instance: Instance {
            id: row.get(0)?,
            name: row.get(1)?,
            require_token: row.get(8)?,
            addresses: row.known_words(9)?,
            macs: row.known_words(10)?,
            metadata: row.get(11)?,
            userdata: row.get(12)?,
            vendordata: row.get(13)?,
            network_config: row.get(14)?,
            network_data: row.get(15)?,
            tap: text(16)?.zip(text(17)?).map(|(node, name)| Tap { node, name }),
            boot: text(18)?.map(|profile| Boot { profile, once, spent }),
        },
    })
}

impl Database {
    pub fn record(&self, id: Uuid) -> Result<Option<Record>, Error> {
        Ok(self.stored(id)?.map(|stored| Arc::unwrap_or_clone(stored.record)))
    }

    pub fn stored(&self, id: Uuid) -> Result<Option<StoredInstance>, Error> {
        if let Some(known) = self.prefetched.borrow().records.get(&id) {
            return Ok(known.clone());
        }
        self.one(select_records!("WHERE id = ?1"), values![id], read_stored)
    }

    pub fn id_named(&self, name: &str) -> Result<Option<Uuid>, Error> {
        if let Some(known) = self.prefetched.borrow().names.get(name) {
            return Ok(*known);
        }
        self.one("SELECT id FROM instances WHERE name = ?1", values![name], |row| row.get(0))
    }

    /// The index as of one moment, and where the log stood then.
    pub fn load_index(&self) -> Result<(Index, Position), Error> {
        self.in_snapshot(|database| {
            let position = database.end_of_log()?;
            // A table that grew as it filled would for a moment be in memory twice.
            let sql = "SELECT (SELECT count(*) FROM instances), count(*) FILTER (WHERE NOT is_mac),
                              count(*) FILTER (WHERE is_mac)
                       FROM (SELECT claim LIKE '__:__:__:__:__:__' AS is_mac FROM claims) AS kinds";
            let sized =
                |row: Row<'_>| Ok(Index::with_capacity(row.get(0)?, row.get(1)?, row.get(2)?));
            let mut index = database.one(sql, &[], sized)?.unwrap_or_default();
            index.latest = position.revision;
            let sql = "SELECT id, revision FROM instances INDEXED BY instance_labels";
            database.each(sql, &[], |row| {
                index.set_revision(row.get(0)?, row.get(1)?);
                Ok(())
            })?;
            database.each("SELECT claim, instance_id FROM claims", &[], |row| {
                if let Ok(claim) = row.get::<&str>(0)?.parse() {
                    index.claim(&claim, row.get(1)?);
                }
                Ok(())
            })?;
            index.objects = Arc::new(database.objects()?);
            Ok((index, position))
        })
    }

    /// `old` is what is stored now under the same id.
    pub fn put_record(
        &self,
        record: &Record,
        old: Option<&Instance>,
        columns: &NewColumns,
    ) -> Result<(), Error> {
        let instance = &record.instance;
        let additions = match &columns.additions {
            Some(additions) => Some(self.additions_text(additions, old)?),
            None => None,
        };
        old.into_iter().chain([instance]).for_each(|instance| self.forget(instance));
        let (hostname, tags) = instance.hostname_and_tags();
        if old.is_none_or(|old| old.metadata != instance.metadata) {
            let old_tags = old.map(|old| old.hostname_and_tags().1).unwrap_or_default();
            self.replace_tags(record, &old_tags, &tags)?;
        }
        let (tap, boot) = (instance.tap.as_ref(), instance.boot.as_ref());
        let declared = record.declared_boot.as_ref();
        // A list that stays as it is keeps the words that this release cannot read.
        let has_new_addresses = old.is_none_or(|old| old.addresses != instance.addresses);
        let has_new_macs = old.is_none_or(|old| old.macs != instance.macs);
        let update = update_record!(
            self,
            "name = ?2, revision = ?3, created_at = ?4, updated_at = ?5, phoned_home_at = ?6,
             metadata_fetched_at = ?7, userdata_fetched_at = ?8, require_token = ?9,
             hostname = ?10, addresses = coalesce(?11, addresses), macs = coalesce(?12, macs),
             metadata = ?13, userdata = ?14,
             vendordata = ?15, network_config = ?16, network_data = ?17, tap_node = ?18,
             tap_name = ?19, boot_profile = ?20, boot_once = ?21, boot_spent = ?22,
             declared_profile = ?23, declared_spent = ?24, etag = ?25,
             status = nullif(coalesce(?26, status), ''),
             additions = nullif(coalesce(?27, additions), '')"
        );
        self.execute(
            if old.is_some() { update } else { INSERT_RECORD },
            values![
                instance.id,
                instance.name,
                record.revision,
                record.created_at,
                record.updated_at,
                record.phoned_home_at,
                record.fetched_at[0],
                record.fetched_at[1],
                instance.require_token,
                hostname.as_deref().map(label),
                has_new_addresses.then(|| words(&instance.addresses)),
                has_new_macs.then(|| words(&instance.macs)),
                instance.metadata,
                instance.userdata,
                instance.vendordata,
                instance.network_config,
                instance.network_data,
                tap.map(|tap| &tap.node),
                tap.map(|tap| &tap.name),
                boot.map(|boot| &boot.profile),
                boot.is_some_and(|boot| boot.once),
                boot.is_some_and(|boot| boot.spent),
                declared.map(|declared| &declared.profile),
                declared.is_some_and(|declared| declared.spent),
                columns.kept_etag,
                columns.status,
                additions,
            ],
        )
    }

    fn additions_text(&self, new: &Additions, old: Option<&Instance>) -> Result<String, Error> {
        let sql = "SELECT additions FROM instances WHERE id = ?1";
        let stored = match old {
            Some(old) => self.one(sql, values![old.id], |row| row.get(0))?.flatten(),
            None => None,
        };
        let new = json!(new).as_object().cloned().unwrap_or_default();
        Ok(with_later_keys(new, stored, Additions::KEYS))
    }

    /// Whether the instance has a value in a column that a later release added.
    pub fn has_unknown_fields(&self, id: Uuid) -> Result<bool, Error> {
        if self.engine.is_remote() {
            // PostgreSQL refuses a prepared `SELECT *` once the table has a new column.
            let sql = "SELECT count(*) > 0
                       FROM instances, json_each_text(row_to_json(instances))
                            WITH ORDINALITY AS field (key, value, number)
                       WHERE id = ?1 AND field.number > ?2 AND field.value NOT IN ('', '0', 'false')";
            return Ok(self.one(sql, values![id, KNOWN_COLUMNS], |row| row.get(0))? == Some(true));
        }
        let found = self.one("SELECT * FROM instances WHERE id = ?1", values![id], |row| {
            let is_blank = |value: &Value<'_>| {
                matches!(value, Value::Null | Value::Integer(0) | Value::Text(""))
            };
            Ok(!row.0.iter().skip(KNOWN_COLUMNS).all(is_blank))
        })?;
        Ok(found == Some(true))
    }

    pub fn delete_record(&self, record: &Record) -> Result<(), Error> {
        let instance = &record.instance;
        self.forget(instance);
        self.replace_tags(record, &instance.hostname_and_tags().1, &[])?;
        self.execute("DELETE FROM instances WHERE id = ?1", values![instance.id])
    }

    /// Frees a name for the rest of the transaction, which must then write that instance.
    pub fn clear_name(&self, instance: &Instance) -> Result<(), Error> {
        self.forget(instance);
        self.execute(update_record!(self, "name = NULL"), values![instance.id])
    }

    fn forget(&self, instance: &Instance) {
        let mut prefetched = self.prefetched.borrow_mut();
        prefetched.records.remove(&instance.id);
        if let Some(name) = &instance.name {
            prefetched.names.remove(name);
        }
    }
}
