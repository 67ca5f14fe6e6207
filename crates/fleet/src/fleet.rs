//! The parts of the fleet layer, wired together.

use std::{sync::Arc, time::Duration};

use aws_lc_rs::digest::{SHA256, digest};
use firstlight_dialects::{
    Settings, cloud_config,
    token::{CryptoError, Sealer},
};
use firstlight_model::{ByteSize, Limits};
use firstlight_store::Store;

use crate::{
    changes::Changes,
    error::Error,
    installer_logs::InstallerLogs,
    machines::{Guest, Machines},
    membership::Urls,
    metrics::FleetMetrics,
    progress::Progress,
    records::Records,
    tickets::Tickets,
    timeline::Timeline,
    upstream::{Lookups, UpstreamClient, UpstreamPolicy},
    view_cache::ViewCache,
    views::Views,
};

/// The flags of `firstlight serve` describe each value.
pub struct FleetConfig {
    pub limits: Limits,
    pub dialects: Settings,
    pub require_token: bool,
    pub ticket_ttl: Duration,
    pub view_cache_size: ByteSize,
    pub upstream: Option<(Box<dyn UpstreamClient>, UpstreamPolicy)>,
}

pub struct Fleet {
    pub machines: Machines,
    pub views: Views,
    pub tickets: Arc<Tickets>,
    pub timeline: Arc<Timeline>,
    pub progress: Progress,
    pub installer_logs: InstallerLogs,
    pub changes: Changes,
    /// Every guest needs a session token or a ticket.
    pub require_token: bool,
}

impl Fleet {
    /// Without a store, every guest's read goes to the upstream. `key` seals tickets and tokens, so
    /// all replicas must have the same.
    pub fn new(
        config: FleetConfig,
        store: Option<Store>,
        key: &[u8],
        metrics: FleetMetrics,
    ) -> Result<Self, CryptoError> {
        let store = store.map(Arc::new);
        let metrics = Arc::new(metrics);
        let sealer = Sealer::new(key)?;
        let tickets = Arc::new(Tickets::new(sealer, config.ticket_ttl));
        let store_id = hex::encode(&digest(&SHA256, &[b"store id", key].concat()).as_ref()[..6]);
        let upstream = (config.upstream)
            .map(|(client, policy)| Lookups::new(client, policy, store.clone(), metrics.clone()));
        let records = Records { store: store.clone(), upstream, metrics: metrics.clone() };
        let cache = Arc::new(ViewCache::new(config.view_cache_size));
        let timeline = Timeline::start(store.clone(), metrics.dropped_events.clone());
        Ok(Self {
            changes: Changes::new(records.clone(), config.limits, store_id),
            views: Views::new(cache.clone(), config.dialects),
            machines: Machines { records, tickets: tickets.clone(), cache, limits: config.limits },
            installer_logs: InstallerLogs::new(store.clone()),
            progress: Progress::new(store, timeline.clone()),
            tickets,
            timeline,
            require_token: config.require_token,
        })
    }

    pub fn store(&self) -> Option<&Arc<Store>> {
        self.machines.records.store.as_ref()
    }

    /// The store, for what means nothing without one.
    pub fn required_store(&self) -> Result<&Arc<Store>, Error> {
        self.machines.records.required_store()
    }

    pub fn has_upstream(&self) -> bool {
        self.machines.records.upstream.is_some()
    }

    /// A file for `/etc/cloud/cloud.cfg.d` that holds the machine's documents whole, so that the
    /// installed system never needs this server again. It phones home by a ticket that cannot expire.
    pub async fn cloud_init_drop_in(
        &self,
        guest: &Guest,
        server_url: String,
    ) -> Result<String, Error> {
        let machine = guest.machine.clone();
        machine.check_documents()?;
        let attempt = match guest.attempt {
            Some(attempt) => Some(attempt),
            None => self.progress.attempt_id(&machine).await?,
        };
        // No attempt has the id 0, so then the ticket spends none that is armed later.
        let ticket = self.tickets.for_phone_home(machine.record(), attempt.unwrap_or(0))?;
        let url = format!("{}/phone-home", Urls::with_ticket(server_url, &ticket).metadata);
        let settings = self.views.settings().clone();
        let render = move || cloud_config::drop_in(machine.record(), &settings, &url);
        self.machines.cache.off_worker(render).await
    }
}
