//! `firstlight import hollow`: copies Hollow's database into a running server.

use std::collections::BTreeMap;

use anyhow::{Context, anyhow};
use firstlight_model::{FieldError, Instance, InstanceForm};
use firstlight_store::{HollowDatabase, Overlap, PostgresUrl};
use reqwest::Method;
use serde::{Deserialize, Serialize};
use tokio::{sync::mpsc, task::spawn_blocking};

use crate::{
    client::{ApiError, Client, Connection},
    terminal::{self, print_line},
};

/// Each batch is one write, and short enough not to hold up others.
const BATCH_LENGTH: usize = 1000;
const BATCH_BYTES: usize = 8 << 20;

#[derive(clap::Args)]
pub struct Import {
    /// Whose database it is
    #[arg(value_parser = ["hollow"])]
    source: String,
    /// Such as postgres://USER:PASSWORD@HOST:26257/metadataservice?sslmode=verify-full
    #[arg(env = "METADATASERVICE_CRDB_URI", hide_env_values = true)]
    database_url: String,
    /// Check every record and report overlaps, but change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Serialize, Deserialize)]
struct Instances<T> {
    instances: Vec<T>,
}

#[derive(Deserialize)]
struct Written {
    id: String,
    outcome: String,
    taken: Vec<Taken>,
}

#[derive(Deserialize)]
struct Taken {
    claim: String,
    id: String,
}

impl Import {
    pub async fn run(&self) -> anyhow::Result<()> {
        let url: PostgresUrl = self.database_url.parse().map_err(anyhow::Error::msg)?;
        let unreadable = format!("cannot read Hollow's database at {url}");
        let client = self.connection.open()?;
        let hollow = spawn_blocking(move || HollowDatabase::open(&url)).await?;
        let hollow = hollow.context(unreadable.clone())?;
        hollow.overlaps.iter().try_for_each(|overlap| print_line(describe(overlap)))?;
        let (total, overlaps) = (hollow.instances, hollow.overlaps.len());

        let (sender, mut batches) = mpsc::channel(1);
        let reader = spawn_blocking(move || read_batches(hollow, &sender));
        let (mut outcomes, mut done) = (BTreeMap::<String, usize>::new(), 0);
        while let Some(batch) = batches.recv().await {
            let written = self.write(&client, &batch).await.with_context(|| {
                format!("stopped after {done} of {total} instances, and can be run again")
            })?;
            for Written { id, outcome, taken } in written {
                *outcomes.entry(outcome).or_default() += 1;
                for from in taken {
                    print_line(format!("moved: {} from {} to {id}", from.claim, from.id))?;
                }
            }
            done += batch.len();
            terminal::progress(format!("{done} of {total} instances"));
        }
        reader.await?.context(unreadable)?;
        let counts: String =
            outcomes.iter().map(|(name, count)| format!("{count} {name}, ")).collect();
        let suffix = if self.dry_run { " (dry run)" } else { "" };
        print_line(format!("{done} instances: {counts}{overlaps} overlaps{suffix}"))
    }

    async fn write(&self, client: &Client, batch: &[Instance]) -> anyhow::Result<Vec<Written>> {
        let request = client.request(Method::POST, &["apply"]).query(&[("dry_run", self.dry_run)]);
        let instances = batch.iter().map(InstanceForm::from).collect();
        let report: anyhow::Result<Instances<Written>> =
            client.json(request.json(&Instances { instances })).await;
        report.map(|report| report.instances).map_err(|error| {
            let field = error.downcast_ref().and_then(|refusal: &ApiError| refusal.field.as_ref());
            field.and_then(|field| with_id(field, batch)).unwrap_or(error)
        })
    }
}

fn read_batches(
    hollow: HollowDatabase,
    batches: &mpsc::Sender<Vec<Instance>>,
) -> Result<(), firstlight_store::Error> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    hollow.read(|instance| {
        bytes += instance.heap_size();
        batch.push(instance);
        if batch.len() < BATCH_LENGTH && bytes < BATCH_BYTES {
            return true;
        }
        bytes = 0;
        batches.blocking_send(std::mem::take(&mut batch)).is_ok()
    })?;
    if !batch.is_empty() {
        // If nobody listens, the import has failed already.
        _ = batches.blocking_send(batch);
    }
    Ok(())
}

fn describe(Overlap { winner: (inner, winner), loser: (outer, loser) }: &Overlap) -> String {
    if inner == outer {
        format!(
            "overlap: {inner} stays with {winner}, which wrote it last, and is dropped from {loser}"
        )
    } else {
        format!("overlap: {inner} of {winner} is inside {outer} of {loser}; the longer prefix wins")
    }
}

/// A position in a batch means nothing to the operator.
fn with_id(refusal: &FieldError, batch: &[Instance]) -> Option<anyhow::Error> {
    let (position, field) = refusal.field.strip_prefix("instances[")?.split_once("].")?;
    let instance = batch.get(position.parse::<usize>().ok()?)?;
    Some(anyhow!("instance {}: {field}: {}", instance.id, refusal.problem))
}
