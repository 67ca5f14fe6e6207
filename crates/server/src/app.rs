//! The state that all requests share.

use std::sync::{Arc, OnceLock};

use firstlight_dialects::{
    Ec2At2009,
    token::{CryptoError, Sealer},
};
use firstlight_store::Store;
use tokio::sync::Semaphore;

use crate::{
    Config,
    auth::Auth,
    catalog::Images,
    events::Events,
    guest::{PhoneHomes, Views},
    metrics::Metrics,
    netboot::Boots,
    records::Records,
    tasks::Tasks,
};

pub struct App {
    pub(crate) config: Config,
    pub(crate) records: Records,
    pub(crate) events: Arc<Events>,
    pub(crate) views: Views,
    pub(crate) sealer: Sealer,
    pub(crate) auth: Auth,
    pub(crate) boots: OnceLock<Boots>,
    ec2_2009: OnceLock<Ec2At2009>,
    pub(crate) images: Images,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) watchers: Semaphore,
    pub(crate) phone_homes: PhoneHomes,
    pub(crate) tasks: Tasks,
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
        let metrics = Arc::new(Metrics::new()?);
        let records = Records::new(store, &config, metrics.clone())?;
        Ok(Arc::new(Self {
            events: Events::start(records.store.clone(), metrics.dropped_events.clone()),
            records,
            views: Views::new(config.guests.view_cache_size, config.guests.settings.clone()),
            sealer: Sealer::new(&key)?,
            auth: Auth::new(&config).await?,
            boots: OnceLock::new(),
            ec2_2009: OnceLock::new(),
            images: Images::new(config.catalog.clone()),
            metrics,
            watchers: Semaphore::new(config.http.watchers.min(Semaphore::MAX_PERMITS)),
            phone_homes: PhoneHomes::default(),
            tasks: Tasks::default(),
            config,
        }))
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
        self.records.store.as_deref()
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
        self.events.flush().await;
    }
}
