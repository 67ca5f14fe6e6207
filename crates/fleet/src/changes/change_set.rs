//! The changes of one write, as they are made.

use std::sync::Arc;

use firstlight_model::{
    DeclaredObject, FieldError, Mac, Objects, ResourceKind, Revision, StoredObject,
};
use firstlight_store::{Edit, Precondition};
use serde_json::Value;

use super::receipt::{Change, Subject};
use crate::error::{Code, Error};

pub(super) struct ChangeSet<'e, 'a, 'b> {
    pub edit: &'e mut Edit<'a, 'b>,
    /// The resources as they were when the write began.
    pub objects_before: Arc<Objects>,
    pub changes: Vec<Change>,
    /// The MACs that installed machines have lost in this write, each with that machine's name.
    pub lost_macs: Vec<(Mac, String)>,
    /// What must be true of each record that is written.
    pub precondition: Precondition,
    /// Set if a record's printed `status` is to be heeded. It tells this store from others.
    pub store_id: Option<Arc<str>>,
}

impl<'e, 'a, 'b> ChangeSet<'e, 'a, 'b> {
    pub fn new(
        edit: &'e mut Edit<'a, 'b>,
        precondition: Precondition,
        store_id: Option<Arc<str>>,
    ) -> Self {
        let objects_before = edit.objects().clone();
        Self {
            edit,
            objects_before,
            changes: Vec::new(),
            lost_macs: Vec::new(),
            precondition,
            store_id,
        }
    }

    /// `place` is where it stands in its manifest.
    pub fn put_object(&mut self, declared: DeclaredObject, place: String) -> Result<(), Error> {
        let DeclaredObject { object, status, .. } = declared;
        let old = self.edit.objects().find(object.kind().singular, object.name()).cloned();
        self.precondition.check(old.as_ref().map(|old| old.revision))?;
        if let Some(old) = &old {
            if old.object.body() == object.body() {
                self.changes.push(Change::unchanged(Subject::Object(old.clone()), place));
                return Ok(());
            }
            let is_ours = |status: &&Value| status["store"].as_str() == self.store_id.as_deref();
            let printed = status.as_ref().filter(is_ours);
            self.check_not_stale(printed, old.revision, &object).map_err(|it| it.within(&place))?;
        }
        let revision = self.edit.put_object(object.clone())?;
        let new = Subject::Object(StoredObject::new(object, revision));
        self.changes.push(Change::new(old.map(Subject::Object), new, place));
        Ok(())
    }

    pub fn delete_object(&mut self, kind: &'static ResourceKind, name: &str) -> Result<(), Error> {
        let old = self.edit.objects().find(kind.singular, name).cloned();
        let old = old.ok_or_else(|| Error::not_found(kind.singular, name))?;
        self.edit.delete_object(kind, name)?;
        self.changes.push(Change::deleted(Subject::Object(old)));
        Ok(())
    }

    /// `printed` is the `status` that this store gave with the copy that was then edited.
    pub fn check_not_stale(
        &self,
        printed: Option<&Value>,
        revision: Revision,
        record: impl std::fmt::Display,
    ) -> Result<(), Error> {
        let printed = printed.filter(|_| self.store_id.is_some());
        match printed.and_then(|status| status["revision"].as_u64()) {
            Some(printed) if printed != revision => {
                let problem = format!(
                    "{record} has changed since this copy was printed, from revision {printed} to \
                     {revision}; get it again, or overwrite it with --force"
                );
                Err(Error::Field(Code::StaleEdit, FieldError::new("status.revision", problem)))
            }
            _ => Ok(()),
        }
    }
}
