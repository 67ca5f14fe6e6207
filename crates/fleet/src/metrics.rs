//! Counters of documents and events. Hollow's names are kept, so that its dashboards keep working.

use firstlight_model::Kind;
use prometheus::{IntCounter, Registry, Result};

pub struct FleetMetrics {
    documents: [DocumentMetrics; 2],
    pub(crate) deletions: IntCounter,
    pub(crate) dropped_events: IntCounter,
}

pub(crate) struct DocumentMetrics {
    pub cache_hit: IntCounter,
    pub cache_miss: IntCounter,
    pub lookup_request: IntCounter,
    pub lookup_error: IntCounter,
    pub store_error: IntCounter,
    pub inserts: IntCounter,
}

impl FleetMetrics {
    pub fn new(registry: &Registry) -> Result<Self> {
        let counter = |name: &str, help: &str| -> Result<IntCounter> {
            let counter = IntCounter::new(name, help)?;
            registry.register(Box::new(counter.clone())).map(|()| counter)
        };
        let document = |prefix: &str| -> Result<_> {
            let counter = |name, help| counter(&format!("{prefix}_{name}_total"), help);
            Ok(DocumentMetrics {
                cache_hit: counter("cache_hit", "Guest reads that the store could answer.")?,
                cache_miss: counter("cache_miss", "Guest reads that the store could not answer.")?,
                lookup_request: counter("lookup_request", "Requests to the upstream.")?,
                lookup_error: counter("lookup_error", "Requests to the upstream that failed.")?,
                store_error: counter("store_error", "Documents that could not be stored.")?,
                inserts: counter("inserts", "Documents stored, pushed or fetched.")?,
            })
        };
        Ok(Self {
            documents: [document("metadata")?, document("metadata_userdata")?],
            deletions: counter("metadata_deletions_total", "Documents and instances deleted.")?,
            dropped_events: counter("firstlight_dropped_events_total", "Boot events not stored.")?,
        })
    }

    pub(crate) fn of(&self, kind: Kind) -> &DocumentMetrics {
        &self.documents[kind as usize]
    }
}
