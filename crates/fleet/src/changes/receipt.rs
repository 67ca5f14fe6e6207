//! What one write did, or would do.

use std::sync::Arc;

use firstlight_model::{INSTANCE_DOCUMENTS, Objects, StoredInstance, StoredObject};
use firstlight_store::Taken;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;
use uuid::Uuid;

use super::diff::{FieldChange, diff};
use crate::forms;

pub(super) const INSTANCE: &str = "instance";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Created,
    Updated,
    Unchanged,
    Deleted,
}

#[derive(Clone)]
pub enum Subject {
    Object(StoredObject),
    Instance(StoredInstance),
}

/// What became of one record.
pub struct Change {
    pub outcome: Outcome,
    /// As it is now, or else as it was when it was deleted.
    pub subject: Subject,
    /// As it was, if it was updated.
    pub(super) before: Option<Subject>,
    /// The claims that it took from other instances.
    pub taken: Vec<Taken>,
    /// Where it stands in its manifest, such as `groups[0]`. Empty if there is none.
    pub(super) place: String,
    /// What differs, if it was updated.
    pub fields: Vec<FieldChange>,
}

/// Something that a write does, and that may not be meant.
#[derive(Debug, Serialize, ToSchema)]
pub struct Warning {
    /// `reinstall`: a machine that has been installed would netboot.
    pub code: &'static str,
    pub message: String,
}

pub struct Receipt {
    /// In the order in which they were made.
    pub changes: Vec<Change>,
    pub warnings: Vec<Warning>,
    /// As they are afterwards.
    pub objects: Arc<Objects>,
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Created => "created",
            Self::Updated => "updated",
            Self::Unchanged => "unchanged",
            Self::Deleted => "deleted",
        }
    }
}

impl Subject {
    /// Such as `group`.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Object(stored) => stored.object.kind().singular,
            Self::Instance(_) => INSTANCE,
        }
    }

    pub fn name(&self) -> Option<&str> {
        match self {
            Self::Object(stored) => Some(stored.object.name()),
            Self::Instance(stored) => stored.instance().name.as_deref(),
        }
    }

    pub fn id(&self) -> Option<Uuid> {
        self.instance().map(|stored| stored.instance().id)
    }

    pub fn instance(&self) -> Option<&StoredInstance> {
        if let Self::Instance(stored) = self { Some(stored) } else { None }
    }

    fn form(&self) -> Value {
        match self {
            Self::Object(stored) => stored.object.body().clone(),
            Self::Instance(stored) => json!(forms::declared(stored)),
        }
    }

    fn documents(&self) -> &'static [&'static str] {
        match self {
            Self::Object(stored) => stored.object.kind().documents,
            Self::Instance(_) => INSTANCE_DOCUMENTS,
        }
    }
}

impl Change {
    pub(super) fn new(before: Option<Subject>, after: Subject, place: String) -> Self {
        let outcome = if before.is_some() { Outcome::Updated } else { Outcome::Created };
        Self { outcome, subject: after, before, taken: Vec::new(), place, fields: Vec::new() }
    }

    pub(super) fn unchanged(subject: Subject, place: String) -> Self {
        Self { outcome: Outcome::Unchanged, ..Self::new(None, subject, place) }
    }

    pub(super) fn deleted(subject: Subject) -> Self {
        Self { outcome: Outcome::Deleted, ..Self::new(None, subject, String::new()) }
    }

    /// Like `fields`, for a record that was created too.
    pub fn diff(&self) -> Vec<FieldChange> {
        if self.outcome != Outcome::Created {
            return self.fields.clone();
        }
        let mut fields = diff(&json!({}), &self.subject.form(), self.subject.documents());
        // A dry run makes up an id that the real one will not.
        fields.retain(|change| !["id", "name"].contains(&change.field.as_str()));
        fields.retain(|change| change.field != "metadata" || change.after != Some(json!({})));
        fields
    }

    /// The fields that it had, and has no more.
    pub fn lost(&self) -> impl Iterator<Item = &str> {
        self.fields.iter().filter(|change| change.is_loss()).map(|change| change.field.as_str())
    }

    fn log(&self, by: &str) {
        let (kind, name) = (self.subject.kind(), self.subject.name());
        let id = self.subject.id().map(tracing::field::display);
        let fields: Vec<_> = self.fields.iter().map(|change| change.field.as_str()).collect();
        let changed = (!fields.is_empty()).then(|| fields.join(", "));
        tracing::info!(by, kind, name, id, changed, "{}", self.outcome.name());
        for taken in &self.taken {
            let from = taken.name.clone().unwrap_or_else(|| taken.id.to_string());
            let to = self.subject.instance().map(StoredInstance::label).unwrap_or_default();
            let claim = taken.claim.to_string();
            tracing::warn!(by, claim, from, to, "{to} takes {claim} from {from}");
        }
    }
}

impl Receipt {
    pub fn count(&self, outcome: Outcome) -> usize {
        self.changes.iter().filter(|change| change.outcome == outcome).count()
    }

    /// Fills in each change's `fields`. This builds trees of large documents, so it is done after
    /// the write, where it holds up no other.
    pub(super) fn compare(&mut self) {
        for change in &mut self.changes {
            if let Some(before) = &change.before {
                let (subject, documents) = (&change.subject, change.subject.documents());
                change.fields = diff(&before.form(), &subject.form(), documents);
            }
        }
    }

    pub(super) fn log(&self, by: &str) {
        let is_news = |change: &&Change| change.outcome != Outcome::Unchanged;
        self.changes.iter().filter(is_news).for_each(|change| change.log(by));
        self.warnings.iter().for_each(|warning| tracing::warn!(by, "{}", warning.message));
    }
}
