//! Applies a whole manifest.

use std::collections::BTreeMap;

use axum::body::Body;
use firstlight_model::{Batch, FieldError, InstanceForm, InstanceSpec, Limits, Profile, Section};
use firstlight_store::{Applied, Outcome};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::{Admin, Problem, with_json};
use crate::{
    auth::Access,
    body,
    reply::{self, Reply},
};

/// The manifest, its list, and an instance stand around each document.
const ENVELOPE: usize = 3;

// Only describes the manifest, which is read and written one instance at a time.
#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Manifest<'a> {
    #[schema(required = false)]
    profiles: Vec<Profile>,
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
}

#[derive(Serialize, ToSchema)]
struct Report<'a> {
    profiles: Vec<WrittenProfile<'a>>,
    /// In the manifest's order.
    instances: Vec<Written<'a>>,
}

#[derive(Serialize, ToSchema)]
struct Written<'a> {
    id: Uuid,
    name: Option<&'a str>,
    /// `created`, `updated` or `unchanged`.
    outcome: &'static str,
    taken: Vec<Taken<'a>>,
}

#[derive(Serialize, ToSchema)]
struct WrittenProfile<'a> {
    name: &'a str,
    outcome: &'static str,
}

/// An address, MAC or tap, and the instance that had it.
#[derive(Serialize, ToSchema)]
struct Taken<'a> {
    claim: String,
    id: Uuid,
    name: Option<&'a str>,
}

impl<'a> From<&'a Applied> for Written<'a> {
    fn from(Applied { record, outcome, taken }: &'a Applied) -> Self {
        let taken = taken.iter().map(|from| Taken {
            claim: from.claim.to_string(),
            id: from.id,
            name: from.name.as_deref(),
        });
        let instance = &record.instance;
        Self {
            id: instance.id,
            name: instance.name.as_deref(),
            outcome: outcome.name(),
            taken: taken.collect(),
        }
    }
}

pub(super) fn log_write(by: &str, applied: &Applied) {
    let instance = &applied.record.instance;
    tracing::info!(by, id = %instance.id, name = instance.name, "{}", applied.outcome.name());
    for taken in &applied.taken {
        tracing::info!(claim = %taken.claim, from = %taken.id, to = %instance.id, "moved");
    }
}

/// Write all of a manifest, or none of it
#[utoipa::path(post, path = "/admin/v1/apply", tag = "manifests", params(Options), request_body = Manifest, responses(
    (status = 200, description = "What changed", body = Report),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn apply(admin: Admin, body: Body) -> Reply {
    let by = admin.allow(&[Access::Write]).await?;
    let (Options { dry_run }, config) = (admin.query()?, &admin.app.config);
    let (bytes, limits) =
        (body::read(body, config.http.apply_size, "--max-apply-size").await?, config.limits);
    let batch = body::aside(bytes.len(), move || {
        Ok(with_json(&bytes, &limits, ENVELOPE, |text| read_batch(text, &limits))??)
    });
    let (profiles, specs) = batch.await?.into_parts();
    let report = admin.store()?.apply(profiles, specs, dry_run).await?;
    let applied = &report.instances;
    let count = |outcome| applied.iter().filter(|applied| applied.outcome == outcome).count();
    let (created, updated) = (count(Outcome::Created), count(Outcome::Updated));
    tracing::info!(by, created, updated, dry_run, "applied a manifest");
    let profiles = report
        .profiles
        .iter()
        .map(|(name, outcome)| WrittenProfile { name, outcome: outcome.name() });
    reply::json(&Report {
        profiles: profiles.collect(),
        instances: applied.iter().map(Written::from).collect(),
    })
}

/// Builds one instance's tree at a time, since a tree is many times the size of its text.
fn read_batch(text: &str, limits: &Limits) -> serde_json::Result<Result<Batch, FieldError>> {
    let mut batch = Batch::default();
    for (key, list) in serde_json::from_str::<BTreeMap<String, &RawValue>>(text)? {
        let section = match Section::from_key(&key) {
            Ok(section) => section,
            Err(error) => return Ok(Err(error)),
        };
        for instance in serde_json::from_str::<Vec<&RawValue>>(list.get())? {
            if let Err(error) = InstanceSpec::check_sizes(instance.get(), limits) {
                return Ok(Err(error.in_instance(batch.specs().len())));
            }
            if let Err(error) = batch.push(section, &serde_json::from_str(instance.get())?, limits)
            {
                return Ok(Err(error));
            }
        }
    }
    Ok(Ok(batch))
}
