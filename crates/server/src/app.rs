//! The state that all requests share.

use std::sync::{Arc, OnceLock};

use firstlight_dialects::{
    Ec2At2009,
    token::{CryptoError, Sealer},
};
use firstlight_fleet::{Fleet, FleetConfig, FleetMetrics, install::InstallPolicy};
use firstlight_store::Store;
use tokio::sync::Semaphore;

use crate::{
    auth::Auth,
    config::Config,
    metrics::Metrics,
    netboot::{BootService, NetbootConfig},
    transport::Tasks,
    upstream,
};

pub struct App {
    pub(crate) config: Arc<Config>,
    pub(crate) fleet: Arc<Fleet>,
    pub(crate) auth: Auth,
    pub(crate) boot_service: OnceLock<BootService>,
    ec2_2009: OnceLock<Ec2At2009>,
    pub(crate) metrics: Metrics,
    pub(crate) watchers: Semaphore,
    pub(crate) tasks: Arc<Tasks>,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Store(#[from] firstlight_store::Error),
    #[error(transparent)]
    Crypto(#[from] CryptoError),
    #[error(transparent)]
    Metrics(#[from] prometheus::Error),
    #[error(transparent)]
    Client(#[from] reqwest::Error),
    #[error(transparent)]
    FileCache(#[from] firstlight_netboot::CacheError),
}

impl App {
    /// Without a store, every guest's read goes to the upstream.
    pub async fn new(config: Config, store: Option<Store>) -> Result<Arc<Self>, StartError> {
        let mut key = Sealer::random_key()?.to_vec();
        if let Some(store) = &store {
            key = store.secret("guest-tokens", key).await?;
        }
        let metrics = Metrics::new()?;
        let fleet_config = FleetConfig {
            limits: config.limits,
            dialects: config.guests.settings.clone(),
            require_token: config.guests.require_token,
            ticket_ttl: config.guests.ticket_ttl,
            view_cache_size: config.guests.view_cache_size,
            upstream: upstream::connect(&config)?,
        };
        let fleet = Fleet::new(fleet_config, store, &key, FleetMetrics::new(&metrics.registry)?)?;
        Ok(Arc::new(Self {
            fleet: Arc::new(fleet),
            auth: Auth::new(&config).await?,
            boot_service: OnceLock::new(),
            ec2_2009: OnceLock::new(),
            metrics,
            watchers: Semaphore::new(config.http.watchers.min(Semaphore::MAX_PERMITS)),
            tasks: Arc::default(),
            config: Arc::new(config),
        }))
    }

    /// Answers machines from now until [`App::stop`]. A server without a store boots none.
    pub async fn start_netboot(self: &Arc<Self>, config: NetbootConfig) -> Result<(), StartError> {
        self.start_netboot_with(config, None).await
    }

    /// Likewise, for the `firstlight` command, which alone can be the installer.
    #[doc(hidden)]
    pub async fn start_netboot_with(
        self: &Arc<Self>,
        config: NetbootConfig,
        install: Option<InstallPolicy>,
    ) -> Result<(), StartError> {
        let Some(store) = self.store() else { return Ok(()) };
        let key = store.secret("file-urls", Sealer::random_key()?.into()).await?;
        let key = key.first_chunk().ok_or(CryptoError)?;
        let fleet = self.fleet.clone();
        let service =
            BootService::start(config, install, key, self.config.clone(), fleet, &self.tasks)?;
        self.boot_service.get_or_init(|| service);
        Ok(())
    }

    /// For the `firstlight` command. The fleet crate is internal, and may change in any release.
    #[doc(hidden)]
    pub fn fleet(&self) -> &Arc<Fleet> {
        &self.fleet
    }

    /// Chooses whose tree is served at `/2009-04-04`. Only the first call counts.
    pub fn set_ec2_2009(&self, shape: Ec2At2009) {
        _ = self.ec2_2009.set(shape);
    }

    pub(crate) fn ec2_2009(&self) -> Ec2At2009 {
        self.ec2_2009.get().copied().unwrap_or_default()
    }

    /// The store that it was made with.
    pub fn store(&self) -> Option<&Store> {
        self.fleet.store().map(Arc::as_ref)
    }

    /// From the next request on, the earlier token is refused.
    pub fn set_admin_token(&self, token: &str) {
        self.auth.set_admin_token(token);
    }

    /// Waits until a listener or a thread of the store has failed, and names it. Nothing starts it
    /// again, so the process should exit, and be restarted.
    pub async fn failure(&self) -> &'static str {
        let Some(store) = self.store() else { return self.tasks.failure().await };
        tokio::select! {
            name = self.tasks.failure() => name,
            name = store.failure() => name,
        }
    }

    /// Stops accepting, releases watchers, and waits for the requests in progress.
    pub async fn stop(&self) {
        self.tasks.stop().await;
        self.fleet.timeline.flush().await;
    }
}
