//! Whole manifests, in and out.

use std::{
    collections::BTreeMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use axum::{body::Body, response::IntoResponse};
use bytes::Bytes;
use firstlight_dialects::JSON;
use firstlight_model::{Batch, FieldError, InstanceForm, InstanceSpec, Limits, Profile, Section};
use firstlight_store::{Applied, Exported, Outcome};
use http::header;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tokio::sync::mpsc;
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
const INSTANCES_LEAD: &str = "\n], \"instances\": [";
const EXPORT_QUEUE: usize = 16;

// Only describes the manifest, which is read and written one instance at a time.
#[derive(Serialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Manifest<'a> {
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

/// Read one snapshot of everything, as a manifest with one record to a line
#[utoipa::path(get, path = "/admin/v1/export", tag = "manifests", responses(
    (status = 200, description = "The manifest", body = Manifest),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn export(admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let store = admin.store()?.clone();
    let (sender, mut chunks) = mpsc::channel::<io::Result<Bytes>>(EXPORT_QUEUE);
    tokio::spawn(async move {
        _ = sender.send(Ok("{\"profiles\": [".into())).await;
        let (lines, mut open) = (sender.clone(), None);
        let has_instances = Arc::new(AtomicBool::new(false));
        let seen_instances = has_instances.clone();
        let exported = store.export(move |record| {
            let (section, json) = match record {
                Exported::Profile(profile) => (Section::Profiles, serde_json::to_vec(&profile)),
                Exported::Instance(record) => {
                    (Section::Instances, serde_json::to_vec(&InstanceForm::for_export(&record)))
                }
            };
            seen_instances.store(section == Section::Instances, Ordering::Relaxed);
            let lead = match (open.replace(section), section) {
                (Some(open), _) if open == section => ",\n".into(),
                (_, Section::Profiles) => "\n".into(),
                (_, Section::Instances) => format!("{INSTANCES_LEAD}\n"),
            };
            let line = json.map(|json| [lead.as_bytes(), &json].concat().into());
            lines.blocking_send(line.map_err(io::Error::other)).is_ok()
        });
        let end = || {
            format!(
                "{}\n]}}\n",
                if has_instances.load(Ordering::Relaxed) { "" } else { INSTANCES_LEAD }
            )
        };
        // An error breaks the reply off, so that a part never passes for the whole.
        let end = exported.await.map(|()| end().into()).map_err(|cause| {
            tracing::error!(%cause, "an export failed");
            io::Error::other(cause)
        });
        _ = sender.send(end).await;
    });
    let body = Body::from_stream(futures_util::stream::poll_fn(move |cx| chunks.poll_recv(cx)));
    Ok(([(header::CONTENT_TYPE, JSON)], body).into_response())
}
