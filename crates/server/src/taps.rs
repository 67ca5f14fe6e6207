//! Serves the guest routes on the tap of each instance that lives on this node.

use std::{
    net::Ipv4Addr,
    num::NonZeroU8,
    sync::Arc,
    time::{Duration, Instant},
};

use firstlight_fleet::{TapOwner, Who};
use firstlight_model::{Event, Instance, Mac, Step, Tap};
use firstlight_store::Store;
use firstlight_tap::{Attachment, Counters, Listener, Service, Stream, Taps, Task};
use foldhash::HashMap;
use jiff::Timestamp;
use tokio_util::task::TaskTracker;

use crate::{
    app::App,
    site::Site,
    taps_metrics::TapMetrics,
    transport::{Link, Peer, serve_connection},
};

const METADATA_ADDRESS: Ipv4Addr = Ipv4Addr::new(169, 254, 169, 254);
const RETRY_DELAY: Duration = Duration::from_secs(5);

impl App {
    /// Attaches the taps of `node`, and goes on following the records until [`App::stop`].
    /// `hop_limit` is the IP TTL of replies.
    pub async fn serve_taps(self: &Arc<Self>, node: &str, hop_limit: NonZeroU8) {
        let Some(store) = self.fleet.store().cloned() else { return };
        let mut changes = store.taps_changed();
        let mut node = Node {
            name: node.to_owned(),
            hop_limit,
            store,
            site: Arc::new(Site::without_router(self.clone())),
            taps: None,
            owners: HashMap::default(),
            counters: Arc::default(),
            connections: TaskTracker::new(),
        };
        let mut is_settled = node.settle().await;
        let stopping = self.tasks.stopping.clone();
        self.tasks.spawn_vital("taps", async move {
            loop {
                tokio::select! {
                    () = stopping.cancelled() => return node.stop().await,
                    () = node.failure() => return,
                    Ok(()) = changes.changed() => {}
                    () = tokio::time::sleep(RETRY_DELAY), if !is_settled => {}
                }
                is_settled = node.settle().await;
            }
        });
    }
}

struct Node {
    name: String,
    hop_limit: NonZeroU8,
    store: Arc<Store>,
    site: Arc<Site>,
    /// Started for the first tap, so that other servers need no netlink.
    taps: Option<Taps>,
    owners: HashMap<String, Arc<TapOwner>>,
    counters: Arc<Counters>,
    connections: TaskTracker,
}

#[derive(Debug, thiserror::Error)]
enum Unsettled {
    #[error(transparent)]
    Store(#[from] firstlight_store::Error),
    #[error(transparent)]
    Tap(#[from] firstlight_tap::Error),
    #[error(transparent)]
    Metrics(#[from] prometheus::Error),
}

impl Node {
    async fn failure(&self) {
        match &self.taps {
            Some(taps) => taps.failure().await,
            None => std::future::pending().await,
        }
    }

    /// False if it has to be tried again.
    async fn settle(&mut self) -> bool {
        let outcome = self.follow_records().await;
        outcome.inspect_err(|cause| tracing::warn!(%cause, "cannot attach the taps")).is_ok()
    }

    async fn follow_records(&mut self) -> Result<(), Unsettled> {
        let wanted = self.wanted().await?;
        let taps = match &self.taps {
            Some(taps) => taps,
            None if wanted.is_empty() => return Ok(()),
            None => {
                let taps = Taps::start()?;
                let metrics = TapMetrics::new(self.counters.clone())?;
                self.site.app.metrics.registry.register(Box::new(metrics))?;
                self.taps.insert(taps)
            }
        };
        let left: Vec<_> = self.owners.extract_if(|name, _| !wanted.contains_key(name)).collect();
        for (name, _) in left {
            if let Err(cause) = taps.detach(&name).await {
                tracing::warn!("{cause}");
            }
        }
        for (name, owner) in wanted {
            if self.owners.get(&name).is_some_and(|known| **known == owner) {
                continue;
            }
            tracing::info!(id = %owner.id, tap = name, "serving this instance on its tap");
            let owner = Arc::new(owner);
            let (site, connections) = (self.site.clone(), self.connections.clone());
            let guest = Arc::new(TapGuest { site, owner: owner.clone(), connections });
            let listener = Some(Listener {
                service: guest.clone(),
                hop_limit: self.hop_limit,
                macs: owner.macs.iter().map(|mac| mac.0).collect(),
                counters: self.counters.clone(),
            });
            let attachment = Attachment { address: METADATA_ADDRESS, listener };
            if let Err(cause) = taps.attach(&name, attachment).await {
                guest.note_refusal(None, cause.to_string());
            }
            self.owners.insert(name, owner);
        }
        Ok(())
    }

    async fn wanted(&self) -> Result<HashMap<String, TapOwner>, firstlight_store::Error> {
        let mut wanted = HashMap::default();
        for (name, _) in self.store.taps(&self.name) {
            let tap = Tap { node: self.name.clone(), name: name.clone() };
            if let Some(record) = self.store.by_tap(&tap).await? {
                let Instance { id, macs, .. } = &record.instance;
                wanted.insert(name, TapOwner { id: *id, tap, macs: macs.clone() });
            }
        }
        Ok(wanted)
    }

    /// Lets the requests in progress finish. The filters stay.
    async fn stop(self) {
        self.connections.close();
        self.connections.wait().await;
        if let Some(taps) = self.taps {
            taps.stop().await;
        }
    }
}

struct TapGuest {
    site: Arc<Site>,
    owner: Arc<TapOwner>,
    connections: TaskTracker,
}

impl TapGuest {
    fn note_refusal(&self, mac: Option<Mac>, reason: String) {
        tracing::warn!(id = %self.owner.id, "{reason}");
        let event = Event::new(Timestamp::now(), Step::Metadata, reason);
        let instance = Some(self.owner.id);
        self.site.app.fleet.timeline.note(Event { refused: true, instance, mac, ..event });
    }
}

impl Service for TapGuest {
    fn serve(self: Arc<Self>, stream: Stream) -> Task {
        Box::pin(self.connections.clone().track_future(async move {
            let app = &self.site.app;
            let peer = Peer::new((*stream.peer_addr().ip()).into(), false);
            let handler = self.site.tap_handler(&peer, &self.owner);
            let link = Link { stream, peer: &peer };
            serve_connection(link, &peer, &handler, app.config.http.header_timeout, &app.tasks)
                .await;
        }))
    }

    fn unlisted_mac(&self, mac: [u8; 6]) {
        let TapOwner { id, tap, .. } = &*self.owner;
        if self.site.app.fleet.timeline.is_news(
            Who::Id(*id),
            Step::Metadata,
            Some("an unlisted MAC"),
            Instant::now(),
        ) {
            let mac = Mac(mac);
            let reason = format!("{mac} asked on {tap}, and is not among this instance's macs");
            self.note_refusal(Some(mac), reason);
        }
    }
}
