//! `firstlight apply`.

use std::path::PathBuf;

use firstlight_manifest::Manifest;
use firstlight_model::{FieldError, InstanceForm, Limits};
use reqwest::Method;
use serde::{Deserialize, Serialize};

use crate::{client::Connection, table::print_line};

#[derive(clap::Args)]
pub struct Apply {
    /// A manifest in YAML or JSON, an inventory in CSV, or - for standard input. Several are applied as one
    #[arg(short, long, value_name = "FILE", required = true)]
    file: Vec<PathBuf>,
    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Serialize, Deserialize)]
struct Lists<P, I> {
    profiles: P,
    instances: Vec<I>,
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
        // The server's own limits decide, and its refusal is given its line below.
        let manifest = Manifest::load(&self.file, &Limits::WIDEST)?;
        manifest.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        let instances = manifest.batch.specs().iter().map(InstanceForm::from).collect();
        let client = self.connection.open()?;
        let request = client.request(Method::POST, &["apply"]).query(&[("dry_run", self.dry_run)]);
        let request = request.json(&Lists { profiles: manifest.batch.profiles(), instances });
        let report: Lists<Vec<Written>, Written> =
            client.json(request).await.map_err(|error| match error.downcast() {
                Ok(error) => located(&manifest, error),
                Err(other) => other,
            })?;
        let suffix = if self.dry_run { " (dry run)" } else { "" };
        let profiles = report.profiles.into_iter().map(|written| ("profile", written));
        let instances = report.instances.into_iter().map(|written| ("instance", written));
        for (kind, Written { id, name, outcome, taken }) in profiles.chain(instances) {
            let name = name.or(id).unwrap_or_default();
            print_line(format!("{kind} {name} {outcome}{suffix}"))?;
            for from in taken {
                eprintln!(
                    "warning: {name} takes {} from {}",
                    from.claim,
                    from.name.unwrap_or(from.id)
                );
            }
        }
        Ok(())
    }
}

/// The error with its file and line, if it is about a part of the manifest.
pub fn located(manifest: &Manifest, error: FieldError) -> anyhow::Error {
    manifest.locate(&error).map_or_else(|| error.into(), Into::into)
}
