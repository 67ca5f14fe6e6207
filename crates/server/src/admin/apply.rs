//! Applies a whole manifest.

use std::collections::BTreeMap;

use axum::body::Body;
use firstlight_fleet::changes::{Change, FieldChange, Outcome, Prune, Receipt, Subject, Warning};
use firstlight_model::{
    Batch, FieldError, InstanceDraft, InstanceForm, InstanceSpec, KINDS, Limits, ResourceKind,
};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::request::{Admin, Conditions, Problem, with_json};
use crate::{
    auth::Access,
    body,
    reply::{self, HttpError, Reply},
};

/// The manifest, its list, and a record stand around each document.
const ENVELOPE: usize = 3;

// Only describes the manifest, which is read and written one record at a time.
#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Manifest<'a> {
    #[schema(required = false)]
    instances: Vec<InstanceForm<'a>>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct Options {
    /// Report what would change, and change nothing.
    #[serde(default)]
    dry_run: bool,
    /// Report each field that changes, with its values unless they are secret.
    #[serde(default)]
    diff: bool,
    /// Delete every record that the manifest does not name.
    #[serde(default)]
    prune: bool,
    /// With `prune`: the `confirmation` of a dry run. Refuse if other records would now be deleted.
    confirm: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Report<'a> {
    /// A list for each kind.
    #[serde(flatten)]
    #[schema(ignore)]
    objects: BTreeMap<&'static str, Vec<WrittenObject<'a>>>,
    /// In the manifest's order.
    instances: Vec<Written<'a>>,
    /// What `prune` deleted.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    deleted: Vec<Deleted<'a>>,
    /// With `prune`: stands for that list.
    #[serde(skip_serializing_if = "Option::is_none")]
    confirmation: Option<String>,
    #[serde(skip_serializing_if = "<[Warning]>::is_empty")]
    #[schema(value_type = Vec<Warning>, required = false)]
    warnings: &'a [Warning],
}

#[derive(Serialize, ToSchema)]
struct Written<'a> {
    id: Uuid,
    name: Option<&'a str>,
    /// `created`, `updated` or `unchanged`.
    outcome: &'static str,
    taken: Vec<Taken<'a>>,
    /// The fields that it had, and the manifest leaves out.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    lost: Vec<&'a str>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    diff: Vec<FieldChange>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = WrittenProfile)]
pub(super) struct WrittenObject<'a> {
    name: &'a str,
    outcome: &'static str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    lost: Vec<&'a str>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    diff: Vec<FieldChange>,
}

#[derive(Serialize, ToSchema)]
struct Deleted<'a> {
    /// Such as `instance` or `group`.
    kind: &'static str,
    name: Option<&'a str>,
    id: Option<Uuid>,
}

/// An address, MAC or tap, and the instance that had it.
#[derive(Serialize, ToSchema)]
struct Taken<'a> {
    claim: String,
    id: Uuid,
    name: Option<&'a str>,
}

/// Write all of a manifest, or none of it
#[utoipa::path(post, path = "/admin/v1/apply", tag = "manifests", params(Options, Conditions), request_body = Manifest, responses(
    (status = 200, description = "What changed", body = Report),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn apply(admin: Admin, body: Body) -> Reply {
    let mut request = admin.write(&[Access::Write]).await?;
    let Options { dry_run, diff, prune, confirm } = admin.query()?;
    request.dry_run = dry_run;
    if diff {
        admin.allow(&[Access::Read]).await?;
    }
    if prune {
        admin.allow(&[Access::Delete]).await?;
    }
    let mode = match (prune, confirm) {
        (false, None) => Prune::No,
        (false, Some(_)) => return Err(HttpError::bad_request("`confirm` needs `prune=true`")),
        (true, None) => Prune::Yes,
        (true, Some(confirmation)) => Prune::Confirmed(confirmation),
    };
    let limits = admin.app.config.limits;
    let bytes = body::read(body, admin.app.config.http.apply_size, "--max-apply-size").await?;
    let size = bytes.len();
    let read = move || Ok(with_json(&bytes, &limits, ENVELOPE, |text| read_batch(text, &limits))??);
    let batch = body::off_worker(usize::MAX, read).await?;
    let by = request.by.clone();
    let receipt = admin.app.fleet.changes.apply(request, batch, mode).await?;
    let [created, updated, deleted] =
        [Outcome::Created, Outcome::Updated, Outcome::Deleted].map(|it| receipt.count(it));
    tracing::info!(by, created, updated, deleted, dry_run, "applied a manifest");
    body::off_worker(size, move || reply::json(&Report::new(&receipt, diff, prune))).await
}

impl<'a> Report<'a> {
    fn new(receipt: &'a Receipt, with_diff: bool, is_prune: bool) -> Self {
        let mut report = Self {
            objects: KINDS.iter().map(|kind| (kind.plural, Vec::new())).collect(),
            instances: Vec::new(),
            deleted: Vec::new(),
            confirmation: is_prune.then(|| Prune::confirmation(&receipt.changes)),
            warnings: &receipt.warnings,
        };
        receipt.changes.iter().for_each(|change| report.add(change, with_diff));
        // A client of the release before groups may refuse a key that it does not know.
        let profiles = ResourceKind::profile().plural;
        report.objects.retain(|section, written| *section == profiles || !written.is_empty());
        report
    }

    fn add(&mut self, change: &'a Change, with_diff: bool) {
        let subject = &change.subject;
        if change.outcome == Outcome::Deleted {
            let deleted = Deleted { kind: subject.kind(), name: subject.name(), id: subject.id() };
            return self.deleted.push(deleted);
        }
        let outcome = change.outcome.name();
        let lost = change.lost().collect();
        let diff = if with_diff { change.diff() } else { Vec::new() };
        match subject {
            Subject::Object(stored) => {
                let section = self.objects.entry(stored.object.kind().plural).or_default();
                section.push(WrittenObject { name: stored.object.name(), outcome, lost, diff });
            }
            Subject::Instance(stored) => {
                let taken = change.taken.iter().map(|from| Taken {
                    claim: from.claim.to_string(),
                    id: from.id,
                    name: from.name.as_deref(),
                });
                let (id, name) = (stored.instance().id, subject.name());
                self.instances.push(Written {
                    id,
                    name,
                    outcome,
                    taken: taken.collect(),
                    lost,
                    diff,
                });
            }
        }
    }
}

/// Builds one record's tree at a time, since a tree is many times the size of its text.
fn read_batch(text: &str, limits: &Limits) -> serde_json::Result<Result<Batch, FieldError>> {
    let mut batch = Batch::default();
    for (key, list) in serde_json::from_str::<BTreeMap<String, &RawValue>>(text)? {
        let kind = match ResourceKind::of_section(&key) {
            Ok(kind) => kind,
            Err(error) => return Ok(Err(error)),
        };
        let records: Vec<&RawValue> = serde_json::from_str(list.get())?;
        for (position, record) in records.into_iter().enumerate() {
            if let Err(error) = InstanceSpec::check_sizes(record.get(), limits) {
                return Ok(Err(error.within(&format!("{key}[{position}]"))));
            }
            let value = serde_json::from_str(record.get())?;
            let refused = match kind {
                Some(kind) => batch.add_object(kind, &value, limits).err(),
                None => batch.add_instance(InstanceDraft::read(&value, limits)).into_iter().next(),
            };
            if let Some(refused) = refused {
                return Ok(Err(refused.error));
            }
        }
    }
    Ok(Ok(batch))
}
