//! What `firstlight serve` reads again at SIGHUP: the admin token, and the manifests of `--apply`.

use std::{path::PathBuf, sync::Arc};

use anyhow::{Context, ensure};
use firstlight_fleet::{
    Error, Fleet,
    changes::{Outcome, Prune, Request},
};
use firstlight_manifest::Manifest;
use firstlight_model::Limits;
use firstlight_server::App;
use tokio::sync::Notify;

use super::Flags;
use crate::{data_dir, inventory::located};

pub struct Reloader {
    app: Arc<App>,
    directory: PathBuf,
    manifests: Vec<PathBuf>,
    limits: Limits,
}

impl Reloader {
    /// Reloads whenever the result is notified, one time after another. A part that fails is
    /// logged, and leaves what it would have replaced.
    pub fn start(app: Arc<App>, flags: &Flags) -> Arc<Notify> {
        let reloader = Self {
            app,
            directory: flags.storage.directory(),
            manifests: flags.apply.clone(),
            limits: flags.limits.records(),
        };
        let wanted = Arc::new(Notify::new());
        let requests = wanted.clone();
        tokio::spawn(async move {
            loop {
                requests.notified().await;
                reloader.reload().await;
            }
        });
        wanted
    }

    async fn reload(&self) {
        let token = self.admin_token().context("keeping the earlier admin token");
        let records = self.manifests().await.context("keeping the records as they are");
        let mut failures = 0;
        for cause in [token, records].into_iter().filter_map(Result::err) {
            tracing::error!("{cause:#}");
            failures += 1;
        }
        tracing::info!(failures, "reloaded; flags and the configuration file take a restart");
    }

    fn admin_token(&self) -> anyhow::Result<()> {
        // A server that stores nothing may have no directory, and a token that it made up.
        if self.app.store().is_some() || self.directory.is_dir() {
            self.app.set_admin_token(&data_dir::find_or_make_token(&self.directory)?);
        }
        Ok(())
    }

    async fn manifests(&self) -> anyhow::Result<()> {
        if self.manifests.is_empty() {
            return Ok(());
        }
        let (paths, limits) = (self.manifests.clone(), self.limits);
        let load = move || {
            for path in &paths {
                let is_stream = path.as_os_str() == "-"
                    || path.metadata().is_ok_and(|about| !about.is_file() && !about.is_dir());
                ensure!(!is_stream, "--apply {} cannot be read a second time", path.display());
            }
            Ok(Manifest::load(&paths, &limits)?)
        };
        apply(self.app.fleet(), tokio::task::spawn_blocking(load).await??).await
    }
}

/// The fleet logs each change, each claim that moves, and each machine that would be reinstalled.
pub async fn apply(fleet: &Fleet, mut manifest: Manifest) -> anyhow::Result<()> {
    manifest.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let batch = std::mem::take(&mut manifest.batch);
    let instances = batch.specs().len();
    let request = Request { by: "serve --apply".to_owned(), ..Request::default() };
    let receipt = match fleet.changes.apply(request, batch, Prune::No).await {
        Ok(receipt) => receipt,
        Err(Error::Field(_, error)) => return Err(located(&manifest, error)),
        Err(other) => return Err(other.into()),
    };
    let changed = receipt.changes.len() - receipt.count(Outcome::Unchanged);
    tracing::info!(instances, changed, "applied the manifest");
    Ok(())
}
