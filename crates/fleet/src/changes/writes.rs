//! Each write that an operator, or the system that owns the records, can ask for.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, OnceLock},
};

use firstlight_model::{
    Batch, Boot, DeclaredInstance, DeclaredObject, Group, KINDS, Key, Kind, Limits, ResourceKind,
    StoredObject,
};
use firstlight_store::{Edit, Precondition, Push};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    change_set::ChangeSet,
    installs::InstallOrder,
    prune::Prune,
    receipt::{Change, Outcome, Receipt, Subject, Warning},
    review::{Rules, review},
};
use crate::{
    error::Error,
    records::Records,
    upstream::{Question, Who},
};

/// Who asks for a write, and on what terms.
#[derive(Clone, Default)]
pub struct Request {
    /// For the log.
    pub by: String,
    /// What must be true of each record that is written.
    pub precondition: Precondition,
    /// Refuse a record whose printed `status` shows that the stored one has changed since.
    pub refuses_stale: bool,
    /// Say what would change, and change nothing.
    pub dry_run: bool,
}

pub struct Changes {
    records: Records,
    limits: Limits,
    store_id: Arc<str>,
    default_profile: OnceLock<String>,
}

impl Changes {
    pub(crate) fn new(records: Records, limits: Limits, store_id: String) -> Self {
        Self { records, limits, store_id: store_id.into(), default_profile: OnceLock::new() }
    }

    /// What a machine with no record netboots. Only the first call counts.
    pub fn set_default_profile(&self, name: &str) {
        self.default_profile.get_or_init(|| name.to_owned());
    }

    /// The `status` to print with a resource, by which a stale edit of that copy is noticed.
    pub fn status_of(&self, stored: &StoredObject) -> Value {
        let kind = stored.object.kind().singular;
        json!({"kind": kind, "revision": stored.revision, "store": &*self.store_id})
    }

    /// Writes all of a manifest's records, or none.
    pub async fn apply(
        &self,
        request: Request,
        batch: Batch,
        prune: Prune,
    ) -> Result<Receipt, Error> {
        let (objects, instances) = batch.into_declared();
        self.write(request, move |set| {
            set.prune(&prune, &objects, &instances)?;
            let mut by_kind = HashMap::<_, Vec<_>>::new();
            for declared in objects {
                by_kind.entry(declared.object.kind().plural).or_default().push(declared);
            }
            for section in KINDS.iter().map(|kind| kind.plural) {
                let of_kind = by_kind.remove(section).unwrap_or_default();
                for (position, declared) in of_kind.into_iter().enumerate() {
                    set.put_object(declared, format!("{section}[{position}]"))?;
                }
            }
            set.put_all(instances)
        })
        .await
    }

    pub async fn put_object(
        &self,
        request: Request,
        declared: DeclaredObject,
    ) -> Result<Receipt, Error> {
        self.write(request, move |set| set.put_object(declared, String::new())).await
    }

    /// Refuses while some record names it.
    pub async fn delete_object(
        &self,
        request: Request,
        kind: &'static ResourceKind,
        name: String,
    ) -> Result<Receipt, Error> {
        self.write(request, move |set| {
            if let Some(old) = set.edit.objects().find(kind.singular, &name) {
                set.precondition.check(Some(old.revision))?;
            }
            set.delete_object(kind, &name)
        })
        .await
    }

    /// Creates or replaces an instance.
    pub async fn put(
        &self,
        request: Request,
        key: Key,
        declared: DeclaredInstance,
    ) -> Result<Receipt, Error> {
        self.write(request, move |set| set.put_at(key, declared)).await
    }

    /// Creates an instance that takes nothing from any other.
    pub async fn create(
        &self,
        request: Request,
        declared: DeclaredInstance,
    ) -> Result<Receipt, Error> {
        self.write(request, move |set| set.create(declared)).await
    }

    /// Changes an instance by a JSON merge patch, with no other write in between.
    pub async fn patch(&self, request: Request, key: Key, patch: Value) -> Result<Receipt, Error> {
        let limits = self.limits;
        self.write(request, move |set| {
            let old = set.existing(&key)?;
            let new = DeclaredInstance::patched(old.instance(), old.additions(), &patch, &limits)?;
            set.put_instance(old.instance().id, Some(old), new, String::new())
        })
        .await
    }

    pub async fn delete(&self, request: Request, key: Key) -> Result<Receipt, Error> {
        self.write(request, move |set| set.delete_instance(set.existing(&key)?)).await
    }

    /// Sets what an instance boots. Unlike any other write, this arms a spent `once` again.
    pub async fn arm(&self, request: Request, key: Key, boot: Boot) -> Result<Receipt, Error> {
        self.write(request, move |set| set.arm(set.existing(&key)?, boot)).await
    }

    /// Arms all of the machines to install, or none.
    pub async fn install(&self, request: Request, order: InstallOrder) -> Result<Receipt, Error> {
        let (limits, erase) = (self.limits, order.erase);
        let by = (!request.dry_run).then(|| request.by.clone());
        let work = move |set: &mut ChangeSet<'_, '_, '_>| {
            let mut seen = HashSet::new();
            for key in &order.instances {
                let old = set.existing(key)?;
                if seen.insert(old.instance().id) {
                    set.install(old, &order, &limits)?;
                }
            }
            Ok(())
        };
        let receipt = self.write(request, work).await?;
        for change in receipt.changes.iter().filter(|_| by.is_some()) {
            let (name, id) =
                (change.subject.name(), change.subject.id().map(tracing::field::display));
            tracing::info!(by, name, id, erase, "armed an install");
        }
        Ok(receipt)
    }

    /// Leaves a machine to its disk, and cancels its attempt.
    pub async fn cancel(&self, request: Request, key: Key) -> Result<Receipt, Error> {
        self.write(request, move |set| set.cancel(set.existing(&key)?)).await
    }

    /// Hollow's write of one document. One whose `updated_at` is older than the stored is dropped.
    pub async fn push(&self, request: Request, push: Push) -> Result<Vec<Warning>, Error> {
        let Some(store) = &self.records.store else { return Ok(Vec::new()) };
        let (id, kind, by) = (push.id, push.document.kind(), request.by.clone());
        let metrics = self.records.metrics.of(kind);
        // Most pushes need no review, and a fleet's owner sends them by the thousand.
        let needs_review = !matches!(request.precondition, Precondition::None)
            || store.objects().all::<Group>().any(|group| group.boot.is_some());
        let pushed = if needs_review {
            self.write_document(request, id, move |edit| edit.push(push)).await
        } else {
            store.push(push).await.map(|is_stored| (is_stored, Vec::new())).map_err(Error::from)
        };
        if matches!(pushed, Err(Error::Store(_))) {
            metrics.store_error.inc();
        }
        let ((is_stored, warnings), document) = (pushed?, kind.name());
        if is_stored {
            metrics.inserts.inc();
            tracing::info!(by, %id, document, "stored");
        } else {
            tracing::info!(by, %id, document, "dropped a write whose updated_at is older than the stored one");
        }
        Ok(warnings)
    }

    /// Hollow's deletion of one document.
    pub async fn delete_document(
        &self,
        request: Request,
        id: Uuid,
        kind: Kind,
    ) -> Result<Vec<Warning>, Error> {
        if self.records.store.is_none() {
            return Ok(Vec::new());
        }
        let by = request.by.clone();
        let delete = move |edit: &mut Edit<'_, '_>| edit.delete_document(id, kind);
        let (was_there, warnings) = self.write_document(request, id, delete).await?;
        if !was_there {
            return Err(Error::not_found(kind.name(), id));
        }
        self.records.metrics.deletions.inc();
        tracing::info!(by, %id, document = kind.name(), "deleted");
        Ok(warnings)
    }

    /// Asks the upstream for one document now, and stores it. `None` if the upstream has none.
    pub async fn refresh(
        &self,
        request: Request,
        id: Uuid,
        kind: Kind,
    ) -> Result<Option<Push>, Error> {
        let upstream = self.records.upstream.as_ref();
        let upstream = upstream.ok_or_else(|| Error::internal("there is no upstream to ask"))?;
        let by = request.by.clone();
        if !matches!(request.precondition, Precondition::None) {
            self.write_document(request, id, |_| Ok(false)).await?;
        }
        let fetched = upstream.ask_afresh(Question { kind, about: Who::Id(id) }).await?;
        if fetched.is_some() {
            tracing::info!(by, %id, document = kind.name(), "refreshed");
        }
        Ok(fetched)
    }

    /// Gives whether `write` changed anything. The caller logs that.
    async fn write_document(
        &self,
        request: Request,
        id: Uuid,
        write: impl FnOnce(&mut Edit<'_, '_>) -> Result<bool, firstlight_store::Error> + Send + 'static,
    ) -> Result<(bool, Vec<Warning>), Error> {
        let by = request.by.clone();
        let work = move |set: &mut ChangeSet<'_, '_, '_>| {
            let old = set.edit.find(&Key::Id(id))?;
            set.check_precondition(old.as_ref())?;
            if write(set.edit)? {
                let old = old.map(Subject::Instance);
                set.changes.extend(match set.edit.find(&Key::Id(id))? {
                    Some(new) => Some(Change::new(old, Subject::Instance(new), String::new())),
                    None => old.map(Change::deleted),
                });
            }
            Ok(())
        };
        let Receipt { changes, warnings, .. } = self.commit(request, false, work).await?;
        warnings.iter().for_each(|warning| tracing::warn!(by, "{}", warning.message));
        Ok((!changes.is_empty(), warnings))
    }

    async fn write(
        &self,
        request: Request,
        work: impl FnOnce(&mut ChangeSet<'_, '_, '_>) -> Result<(), Error> + Send + 'static,
    ) -> Result<Receipt, Error> {
        let (by, dry_run) = (request.by.clone(), request.dry_run);
        let mut receipt = self.commit(request, true, work).await?;
        let is_deletion =
            |it: &&Change| it.outcome == Outcome::Deleted && it.subject.id().is_some();
        if !dry_run {
            let deletions = receipt.changes.iter().filter(is_deletion).count();
            self.records.metrics.deletions.inc_by(deletions as u64);
        }
        let finish = move || {
            receipt.compare();
            if !dry_run {
                receipt.log(&by);
            }
            receipt
        };
        tokio::task::spawn_blocking(finish).await.map_err(Error::internal)
    }

    async fn commit(
        &self,
        request: Request,
        checks_templates: bool,
        work: impl FnOnce(&mut ChangeSet<'_, '_, '_>) -> Result<(), Error> + Send + 'static,
    ) -> Result<Receipt, Error> {
        let default_profile = self.default_profile.get().cloned();
        let rules = Rules { limits: self.limits, default_profile, checks_templates };
        let store_id = request.refuses_stale.then(|| self.store_id.clone());
        let write = move |edit: &mut Edit<'_, '_>| {
            let mut set = ChangeSet::new(edit, request.precondition, store_id);
            work(&mut set)?;
            let warnings = review(&set, &rules)?;
            Ok(Receipt { objects: set.edit.objects().clone(), changes: set.changes, warnings })
        };
        self.records.required_store()?.edit(request.dry_run, write).await
    }
}
