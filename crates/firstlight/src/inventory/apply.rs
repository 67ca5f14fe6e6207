//! `firstlight apply`.

use std::{cell::OnceCell, collections::HashSet, path::PathBuf};

use anyhow::bail;
use firstlight_manifest::{Manifest, ManifestError};
use firstlight_model::{ByteSize, FieldError, Limits};
use reqwest::Method;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::{runtime::Handle, task::block_in_place};

use super::apply_body::{MAX_BUFFERED, body};
use crate::{
    client::{Client, Connection},
    terminal::{self, print_line},
};

#[derive(clap::Args)]
pub struct Apply {
    /// A manifest in YAML or JSON, an inventory in CSV, a directory of those, or - for standard
    /// input. Several are applied as one
    #[arg(short, long, value_name = "FILE", required = true, num_args = 1..)]
    file: Vec<PathBuf>,
    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Deserialize)]
struct Report {
    profiles: Vec<Written>,
    instances: Vec<Written>,
}

#[derive(Deserialize)]
struct Written {
    id: Option<String>,
    name: Option<String>,
    outcome: String,
    #[serde(default)]
    taken: Vec<Taken>,
}

#[derive(Deserialize)]
struct Taken {
    claim: String,
    id: String,
    name: Option<String>,
}

impl Apply {
    pub async fn run(&self) -> anyhow::Result<()> {
        let manifest = self.load()?;
        for warning in &manifest.warnings {
            terminal::note(format!("warning: {warning}"));
        }
        let client = self.connection.open()?;
        let request = client.request(Method::POST, &["apply"]).query(&[("dry_run", self.dry_run)]);
        let body = body(&manifest.batch)?;
        let is_large = body.as_bytes().is_none_or(|bytes| bytes.len() > MAX_BUFFERED);
        let request = request.header("content-type", "application/json").body(body);
        let report: Report = match client.json(request).await {
            Ok(report) => report,
            // A server hangs up on a body that is over its limit, so its refusal may be lost.
            Err(error) if is_large && !error.is::<FieldError>() => {
                let size = ByteSize(MAX_BUFFERED);
                return Err(error.context(format!(
                    "these files make over {size} of JSON, the default of the server's \
                     --max-apply-size; raise that, or apply them in parts"
                )));
            }
            Err(error) => return Err(explain_refusal(&client, &manifest, error).await),
        };
        let suffix = if self.dry_run { " (dry run)" } else { "" };
        let profiles = report.profiles.into_iter().map(|written| ("profile", written));
        let instances = report.instances.into_iter().map(|written| ("instance", written));
        for (kind, Written { id, name, outcome, taken }) in profiles.chain(instances) {
            let name = name.or(id).unwrap_or_default();
            print_line(format!("{kind} {name} {outcome}{suffix}"))?;
            for from in taken {
                terminal::note(format!(
                    "warning: {name} takes {} from {}",
                    from.claim,
                    from.name.unwrap_or(from.id)
                ));
            }
        }
        Ok(())
    }

    /// The server's own limits decide, and its refusal is given its line later. Only a file so
    /// large that it should not even be read makes us ask the server first.
    fn load(&self) -> anyhow::Result<Manifest> {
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

    /// The server's `--max-document-size`, or no limit if that is above the default. No route
    /// tells it, but a refusal does. The instance that is sent has no name, so it is never stored.
    async fn document_limit(&self) -> anyhow::Result<ByteSize> {
        let client = self.connection.open()?;
        let userdata = "x".repeat(Limits::default().document_size.0 + 1);
        let request = client.request(Method::POST, &["apply"]).query(&[("dry_run", true)]);
        let reply =
            client.send(request.json(&json!({"instances": [{"userdata": userdata}]}))).await;
        let refusal: Option<FieldError> = reply.err().map(anyhow::Error::downcast).transpose()?;
        let limit = refusal.as_ref().and_then(Limits::document_size_in);
        Ok(limit.unwrap_or(Limits::WIDEST.document_size))
    }
}

/// The server stops at its first refusal. If that is a missing profile, this lists them all.
async fn explain_refusal(
    client: &Client,
    manifest: &Manifest,
    error: anyhow::Error,
) -> anyhow::Error {
    let error: FieldError = match error.downcast() {
        Ok(error) => error,
        Err(other) => return other,
    };
    if error.field.ends_with(".boot.profile")
        && let Some(all) = missing_profiles(client, manifest).await
    {
        return all.into();
    }
    located(manifest, error)
}

async fn missing_profiles(client: &Client, manifest: &Manifest) -> Option<ManifestError> {
    let stored: Value = client.json(client.request(Method::GET, &["profiles"])).await.ok()?;
    let stored = stored["profiles"].as_array()?.iter().filter_map(|it| it["name"].as_str());
    let declared = manifest.batch.profiles().iter().map(|profile| profile.name.as_str());
    let known: HashSet<&str> = stored.chain(declared).collect();
    let mut errors = Vec::new();
    for (position, spec) in manifest.batch.specs().iter().enumerate() {
        if let Some(boot) = &spec.instance.boot
            && !known.contains(boot.profile.as_str())
        {
            let problem = format!("there is no profile {}", boot.profile);
            let error = FieldError::new("boot.profile", problem).in_instance(position);
            errors.extend(manifest.locate(&error));
        }
    }
    ManifestError::join(errors)
}

/// The error with its file and line, if it is about a part of the manifest.
pub fn located(manifest: &Manifest, error: FieldError) -> anyhow::Error {
    manifest.locate(&error).map_or_else(|| error.into(), Into::into)
}
