//! Reads manifests, and sends them to `POST /admin/v1/apply`.

use std::{cell::OnceCell, collections::HashSet, path::PathBuf};

use anyhow::bail;
use firstlight_manifest::{Manifest, ManifestError};
use firstlight_model::{ByteSize, FieldError, INSTANCES, KINDS, Limits, Reference};
use reqwest::{Method, StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tokio::{runtime::Handle, task::block_in_place};

use super::apply_body::{MAX_BUFFERED, body};
use crate::{
    client::{ApiError, Client, Connection},
    terminal,
};

#[derive(clap::Args)]
pub struct Files {
    /// A manifest in YAML or JSON, an inventory in CSV, a directory of those, or - for standard
    /// input. Several are taken as one
    #[arg(short, long, value_name = "FILE", required = true, num_args = 1..)]
    file: Vec<PathBuf>,
    /// Overwrite a record that has changed since `get` printed this copy of it
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    connection: Connection,
}

/// Manifests that have been read, and the server that they are for.
pub struct Submission {
    manifest: Manifest,
    client: Client,
    force: bool,
}

/// Only what is set is sent, since an earlier release's server refuses what it does not know.
#[derive(Default, Serialize)]
pub struct Options {
    pub dry_run: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub diff: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub prune: bool,
    pub confirm: Option<String>,
}

#[derive(Deserialize)]
pub struct Report {
    /// Each with the singular of its kind, in the order in which they were written.
    #[serde(skip)]
    pub written: Vec<(&'static str, Written)>,
    #[serde(default)]
    pub deleted: Vec<Deleted>,
    pub confirmation: Option<String>,
    #[serde(default)]
    pub warnings: Vec<Warning>,
    #[serde(flatten)]
    sections: Map<String, Value>,
}

#[derive(Deserialize)]
pub struct Label {
    id: Option<String>,
    name: Option<String>,
}

#[derive(Deserialize)]
pub struct Written {
    #[serde(flatten)]
    pub label: Label,
    pub outcome: String,
    #[serde(default)]
    pub taken: Vec<Taken>,
    #[serde(default)]
    pub lost: Vec<String>,
    #[serde(default)]
    pub diff: Vec<Value>,
}

#[derive(Deserialize)]
pub struct Deleted {
    pub kind: String,
    #[serde(flatten)]
    pub label: Label,
}

#[derive(Deserialize)]
pub struct Taken {
    pub claim: String,
    #[serde(flatten)]
    pub from: Label,
}

#[derive(Deserialize)]
pub struct Warning {
    pub message: String,
}

impl std::fmt::Display for Label {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name.as_ref().or(self.id.as_ref()).map_or("", String::as_str))
    }
}

impl Files {
    /// Prints the manifests' warnings.
    pub fn load(&self) -> anyhow::Result<Submission> {
        let manifest = self.read()?;
        manifest.warnings.iter().for_each(terminal::warn);
        Ok(Submission { manifest, client: self.connection.open()?, force: self.force })
    }

    /// The server's own limits decide, and its refusal is given its line later. Only a file so
    /// large that it should not even be read makes us ask the server first.
    fn read(&self) -> anyhow::Result<Manifest> {
        let answer = OnceCell::new();
        let document_limit = || {
            let ask = || block_in_place(|| Handle::current().block_on(self.document_limit()));
            *answer.get_or_init(ask).as_ref().unwrap_or(&Limits::default().document_size)
        };
        let loaded = Manifest::load_for_server(&self.file, &Limits::WIDEST, &document_limit);
        match (loaded, answer.into_inner()) {
            (Err(error), Some(Err(cause))) => {
                bail!(
                    "{error}\nthat limit is the default, since the server did not tell its own: {cause}"
                )
            }
            (loaded, _) => Ok(loaded?),
        }
    }

    async fn document_limit(&self) -> anyhow::Result<ByteSize> {
        #[derive(Deserialize)]
        struct ServerLimits {
            document_size: usize,
        }
        let client = self.connection.open()?;
        // An earlier release's server has no such route, and judges the document when it gets it.
        let has_no_route = |error: &ApiError| error.status == StatusCode::NOT_FOUND;
        match client.json(client.request(Method::GET, &["limits"])).await {
            Ok(ServerLimits { document_size }) => Ok(ByteSize(document_size)),
            Err(error) if error.downcast_ref().is_some_and(has_no_route) => {
                Ok(Limits::WIDEST.document_size)
            }
            Err(error) => Err(error),
        }
    }
}

impl Submission {
    pub async fn send(&self, options: &Options) -> anyhow::Result<Report> {
        let body = body(&self.manifest.batch)?;
        let is_large = body.as_bytes().is_none_or(|bytes| bytes.len() > MAX_BUFFERED);
        let mut request = self.client.request(Method::POST, &["apply"]).query(options);
        if !self.force {
            request = request.header("prefer", "handling=strict");
        }
        let request = request.header("content-type", "application/json").body(body);
        let error = match self.client.json::<Report>(request).await {
            Ok(report) => return report.with_sections_read(),
            Err(error) => error,
        };
        if let Some(ApiError { code, field: Some(field), .. }) = error.downcast_ref() {
            // The server stops at its first refusal, and one missing name is seldom alone.
            if code == "missing_reference"
                && let Some(all) = self.missing_references().await
            {
                return Err(all.into());
            }
            return Err(located(&self.manifest, field.clone()));
        }
        // A server hangs up on a body that is over its limit, so its refusal may be lost.
        if is_large {
            return Err(error.context(format!(
                "these files make over {} of JSON, the default of the server's --max-apply-size; \
                 raise that, or apply them in parts",
                ByteSize(MAX_BUFFERED)
            )));
        }
        Err(error)
    }

    async fn missing_references(&self) -> Option<ManifestError> {
        let batch = &self.manifest.batch;
        let objects = || batch.objects().iter().map(|declared| &declared.object);
        let mut known: HashSet<_> =
            objects().map(|object| (object.kind().singular, object.name().to_owned())).collect();
        let mut users = Vec::new();
        for kind in KINDS {
            let request = self.client.request(Method::GET, &[kind.plural]);
            let stored: Value = self.client.json(request).await.ok()?;
            let names = stored[kind.plural].as_array()?.iter().filter_map(|it| it["name"].as_str());
            known.extend(names.map(|name| (kind.singular, name.to_owned())));
            let of_kind = objects().filter(|object| object.kind().plural == kind.plural);
            users.extend(
                of_kind.enumerate().map(|(at, it)| (kind.plural, at, it.references().to_vec())),
            );
        }
        for (position, declared) in batch.instances().enumerate() {
            users.push((
                INSTANCES,
                position,
                declared.additions.references(&declared.spec.instance),
            ));
        }
        let mut errors = Vec::new();
        for (section, position, references) in users {
            for Reference { field, kind, name, .. } in references {
                if !known.contains(&(kind, name.clone())) {
                    let error = FieldError::new(field, format!("there is no {kind} {name}"));
                    errors.extend(
                        self.manifest.locate(&error.within(&format!("{section}[{position}]"))),
                    );
                }
            }
        }
        ManifestError::join(errors)
    }
}

impl Report {
    fn with_sections_read(mut self) -> anyhow::Result<Self> {
        let kinds = KINDS.iter().map(|kind| (kind.singular, kind.plural));
        for (singular, plural) in kinds.chain([("instance", INSTANCES)]) {
            if let Some(section) = self.sections.remove(plural) {
                let records: Vec<Written> = serde_json::from_value(section)?;
                self.written.extend(records.into_iter().map(|written| (singular, written)));
            }
        }
        Ok(self)
    }
}

/// The error with its file and line, if it is about a part of the manifest.
pub fn located(manifest: &Manifest, error: FieldError) -> anyhow::Error {
    manifest.locate(&error).map_or_else(|| error.into(), Into::into)
}
