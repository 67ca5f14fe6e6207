//! The frame and connection counters of all taps together, for Prometheus.

use std::sync::Arc;

use firstlight_tap::Counters;
use prometheus::{
    IntCounter, Result,
    core::{Collector, Desc},
    proto::MetricFamily,
};

pub(crate) struct TapMetrics {
    counters: Arc<Counters>,
    described: Vec<IntCounter>,
}

impl TapMetrics {
    pub fn new(counters: Arc<Counters>) -> Result<Self> {
        Ok(Self { described: snapshot(&counters)?, counters })
    }
}

impl Collector for TapMetrics {
    fn desc(&self) -> Vec<&Desc> {
        self.described.iter().flat_map(Collector::desc).collect()
    }

    fn collect(&self) -> Vec<MetricFamily> {
        snapshot(&self.counters).iter().flatten().flat_map(Collector::collect).collect()
    }
}

fn snapshot(counters: &Counters) -> Result<Vec<IntCounter>> {
    let metrics = counters.read().into_iter().map(|(name, meaning, value)| {
        let counter = IntCounter::new(format!("firstlight_tap_{name}_total"), meaning)?;
        counter.inc_by(value);
        Ok(counter)
    });
    metrics.collect()
}
