//! One write, whose rules are its caller's. The fleet layer makes all of its changes through this.

use std::{collections::HashMap, sync::Arc};

use firstlight_model::{
    InstanceSpec, Key, Kind, Mac, Object, Objects, Reference, ResourceKind, Revision,
    StoredInstance,
};
use jiff::Timestamp;
use uuid::Uuid;

use crate::{
    Error, Push, Store, Taken, change::Parts, database::NewColumns, transaction::Transaction,
};

/// What the work of an [`Edit`] may fail with.
pub trait EditError: From<Error> + Send + 'static {
    /// The store's own error, if that is what this is.
    fn as_store_error(&self) -> Option<&Error>;
}

impl EditError for Error {
    fn as_store_error(&self) -> Option<&Error> {
        Some(self)
    }
}

/// Sees every earlier write, and no other runs meanwhile. Claims and names are kept unique.
pub struct Edit<'a, 'b> {
    tx: &'a mut Transaction<'b>,
    objects: Arc<Objects>,
}

impl Store {
    /// Makes all of the changes that `work` makes, or none if it fails or `dry_run` is set.
    pub async fn edit<T: Send + 'static, E: EditError>(
        &self,
        dry_run: bool,
        work: impl FnOnce(&mut Edit<'_, '_>) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let memory = self.memory.clone();
        let write = move |tx: &mut Transaction<'_>| {
            let mut objects = memory.objects();
            // Memory lacks the writes that share this commit, and another replica's latest.
            if !tx.database.has_objects(&objects)? {
                objects = Arc::new(tx.database.objects()?);
            }
            let result = work(&mut Edit { tx, objects });
            tx.dry_run = dry_run || result.is_err();
            match result.as_ref().err().and_then(E::as_store_error) {
                Some(error) if error.is_fault() => Err(error.clone()),
                _ => Ok(result),
            }
        };
        self.write(write).await?
    }
}

impl Edit<'_, '_> {
    pub fn now(&self) -> Timestamp {
        self.tx.now
    }

    /// No earlier write has had this number, or a higher one.
    pub fn next_revision(&self) -> Revision {
        self.tx.latest + 1
    }

    /// With this edit's own changes.
    pub fn objects(&self) -> &Arc<Objects> {
        &self.objects
    }

    pub fn put_object(&mut self, object: Object) -> Result<Revision, Error> {
        let revision = self.tx.put_object(object.clone())?;
        Arc::make_mut(&mut self.objects).insert(object, revision);
        Ok(revision)
    }

    /// Does not look for what refers to it.
    pub fn delete_object(&mut self, kind: &'static ResourceKind, name: &str) -> Result<(), Error> {
        Arc::make_mut(&mut self.objects).remove(kind.singular, name);
        self.tx.delete_object(kind, name)
    }

    pub fn find(&self, key: &Key) -> Result<Option<StoredInstance>, Error> {
        match key {
            Key::Id(id) => self.tx.database.stored(*id),
            Key::Name(name) => {
                self.id_named(name)?.map_or(Ok(None), |id| self.tx.database.stored(id))
            }
        }
    }

    pub fn id_named(&self, name: &str) -> Result<Option<Uuid>, Error> {
        self.tx.database.id_named(name)
    }

    /// The id and name of every instance.
    pub fn labels(&self) -> Result<Vec<(Uuid, Option<String>)>, Error> {
        self.tx.database.labels()
    }

    /// Some instance that names the resource, and the field in which it does.
    pub fn instance_naming(
        &self,
        kind: &ResourceKind,
        name: &str,
    ) -> Result<Option<(StoredInstance, Reference)>, Error> {
        self.tx.database.instance_naming(kind, name)
    }

    /// Visits instances in no order, until `visit` returns false. It must not use this edit.
    pub fn scan(
        &self,
        only_with_additions: bool,
        visit: impl FnMut(StoredInstance) -> bool,
    ) -> Result<(), Error> {
        self.tx.database.scan(only_with_additions, visit)
    }

    /// Reads ahead what writing these will ask, which on PostgreSQL saves round trips.
    pub fn prefetch(&self, specs: &[&InstanceSpec]) -> Result<(), Error> {
        self.tx.database.prefetch(specs)
    }

    /// Frees the stored names that these change, so that their order does not matter, and gives
    /// each by its instance's id. Each of those instances must then be saved.
    pub fn free_old_names(&self, specs: &[&InstanceSpec]) -> Result<HashMap<Uuid, String>, Error> {
        self.tx.free_old_names(specs)
    }

    /// A blank instance, to be filled and saved.
    pub fn draft(&self, id: Uuid) -> StoredInstance {
        self.tx.draft(id, None).into()
    }

    /// Writes what an operator has declared, taking its claims from whoever has them.
    pub fn save(
        &mut self,
        old: Option<&StoredInstance>,
        new: &mut StoredInstance,
    ) -> Result<Vec<Taken>, Error> {
        self.tx.check_name_is_free(new.instance())?;
        self.write(old, new, Parts::ALL, None)
    }

    /// Writes a change that speaks for no document and no claim, so that an upstream's reply that
    /// is on its way is still stored.
    pub fn save_boot(
        &mut self,
        old: &StoredInstance,
        new: &mut StoredInstance,
    ) -> Result<(), Error> {
        self.write(Some(old), new, Parts::NONE, None).map(drop)
    }

    /// Likewise, and leaves the ETag and `updated_at` as they are.
    pub fn save_status(
        &mut self,
        old: &StoredInstance,
        new: &mut StoredInstance,
    ) -> Result<(), Error> {
        self.write(Some(old), new, Parts::NONE, Some(old.etag)).map(drop)
    }

    fn write(
        &mut self,
        old: Option<&StoredInstance>,
        new: &mut StoredInstance,
        parts: Parts,
        kept_etag: Option<Revision>,
    ) -> Result<Vec<Taken>, Error> {
        let columns = NewColumns { kept_etag, ..NewColumns::changes(old, new) };
        let old = old.map(|old| &*old.record);
        let taken = self.tx.save_with(old, new.record_mut(), parts, &columns)?;
        new.etag = kept_etag.unwrap_or(new.record.revision);
        Ok(taken)
    }

    pub fn delete(&mut self, stored: &StoredInstance) -> Result<(), Error> {
        self.tx.delete(&stored.record)
    }

    /// As [`Store::push`].
    pub fn push(&mut self, push: Push) -> Result<bool, Error> {
        self.tx.push(push, true)
    }

    /// As [`Store::delete_document`].
    pub fn delete_document(&mut self, id: Uuid, kind: Kind) -> Result<bool, Error> {
        self.tx.delete_document(id, kind)
    }

    /// Remembers that the instance with this name or id had the MAC.
    pub fn retire_mac(&self, mac: Mac, instance: &str) -> Result<(), Error> {
        self.tx.database.retire_mac(mac, instance, self.tx.now)
    }

    pub fn forget_macs_retired_before(&self, time: Timestamp) -> Result<(), Error> {
        self.tx.database.forget_macs_retired_before(time)
    }

    /// The instance that had each of these MACs that is retired. It may hold others too.
    pub fn retired_macs(&self, macs: &[Mac]) -> Result<HashMap<Mac, String>, Error> {
        self.tx.database.retired_macs(macs)
    }
}
