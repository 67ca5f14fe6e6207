//! Prometheus metrics. Hollow's names are kept, so that its dashboards keep working.

use std::time::Duration;

use http::{Method, StatusCode};
use parking_lot::RwLock;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, Opts, Registry,
    Result, core::Collector, process_collector::ProcessCollector,
};

const DURATION_BUCKETS: [f64; 10] = [0.0001, 0.0005, 0.001, 0.005, 0.025, 0.1, 0.5, 1.0, 2.5, 10.0];
const SIZE_BUCKETS: [f64; 3] = [1024.0, 65_536.0, 1_048_576.0];
const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

pub(crate) struct Metrics {
    pub registry: Registry,
    pub instances: IntGauge,
    pub cached_bytes: IntGauge,
    pub connections: IntGauge,
    pub refused_connections: IntCounter,
    pub watchers: IntGauge,
    requests: IntCounterVec,
    durations: HistogramVec,
    request_sizes: Histogram,
    response_sizes: Histogram,
    /// The series in use, found faster than by hashing their labels.
    series: RwLock<foldhash::HashMap<Series, (IntCounter, Histogram)>>,
}

type Series = (StatusCode, &'static str, std::borrow::Cow<'static, str>);

/// One answered request.
pub(crate) struct Exchange<'a> {
    pub method: &'a Method,
    /// A route's pattern, never a path as it was sent.
    pub route: std::borrow::Cow<'static, str>,
    pub status: StatusCode,
    pub took: Duration,
    pub body_sizes: [u64; 2],
}

fn add<T: Collector + Clone + 'static>(registry: &Registry, metric: Result<T>) -> Result<T> {
    let metric = metric?;
    registry.register(Box::new(metric.clone())).map(|()| metric)
}

impl Metrics {
    pub fn new() -> Result<Self> {
        let registry = Registry::new();
        registry.register(Box::new(ProcessCollector::for_self()))?;
        let counter = |name: &str, help: &str| add(&registry, IntCounter::new(name, help));
        let gauge = |name, help| add(&registry, IntGauge::new(name, help));
        let sizes = |name, help| {
            add(
                &registry,
                Histogram::with_opts(HistogramOpts::new(name, help).buckets(SIZE_BUCKETS.into())),
            )
        };
        let labels = ["code", "method", "url"];
        let requests = Opts::new("gin_requests_total", "Requests answered.");
        let durations = HistogramOpts::new("gin_request_duration_seconds", "Time to answer.");
        Ok(Self {
            instances: gauge("firstlight_instances", "Instances in the store.")?,
            cached_bytes: gauge("firstlight_cached_bytes", "Records and views held in memory.")?,
            connections: gauge("firstlight_connections", "Open connections.")?,
            refused_connections: counter("firstlight_refused_connections_total", "Over a cap.")?,
            watchers: gauge("firstlight_watchers", "Requests that wait for a change.")?,
            requests: add(&registry, IntCounterVec::new(requests, &labels))?,
            durations: add(
                &registry,
                HistogramVec::new(durations.buckets(DURATION_BUCKETS.into()), &labels),
            )?,
            request_sizes: sizes("gin_request_size_bytes", "Request bodies.")?,
            response_sizes: sizes("gin_response_size_bytes", "Response bodies.")?,
            series: RwLock::default(),
            registry,
        })
    }

    pub fn count(&self, exchange: Exchange<'_>) {
        self.request_sizes.observe(exchange.body_sizes[0] as f64);
        self.response_sizes.observe(exchange.body_sizes[1] as f64);
        // A caller may make methods up, and must not make series up with them.
        let method = METHODS.into_iter().find(|name| exchange.method == name).unwrap_or("OTHER");
        let key = (exchange.status, method, exchange.route);
        let observe = |(count, duration): &(IntCounter, Histogram)| {
            count.inc();
            duration.observe(exchange.took.as_secs_f64());
        };
        if self.series.read().get(&key).map(observe).is_none() {
            let labels = [key.0.as_str(), method, &key.2];
            let series = (
                self.requests.with_label_values(&labels),
                self.durations.with_label_values(&labels),
            );
            observe(self.series.write().entry(key).or_insert(series));
        }
    }
}
