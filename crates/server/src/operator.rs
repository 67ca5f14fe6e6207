//! Health, version and metrics. None of them says anything about one machine.

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    routing::{MethodFilter, on},
};
use firstlight_dialects::Page;
use firstlight_store::Store;
use http::{StatusCode, header};
use prometheus::{Gauge, IntCounter, IntGauge, core::Collector, proto::MetricFamily};
use serde_json::json;

use crate::{
    app::App,
    netboot::BootService,
    reply::{self, HttpError, Reply, WithRedirect},
};

const GET: MethodFilter = MethodFilter::GET;

pub(crate) fn health_routes() -> Router<Arc<App>> {
    Router::new()
        .with_redirect("/healthz", GET, on(GET, live))
        .with_redirect("/healthz/liveness", GET, on(GET, live))
        .with_redirect("/healthz/readiness", GET, on(GET, ready))
}

pub(crate) fn routes() -> Router<Arc<App>> {
    let version = || async { reply::json(&concat!("firstlight: ", env!("CARGO_PKG_VERSION"))) };
    Router::new().with_redirect("/version", GET, on(GET, version)).with_redirect(
        "/metrics",
        GET,
        on(GET, metrics),
    )
}

async fn live() -> Reply {
    reply::json(&json!({"status": "UP"}))
}

async fn ready(State(app): State<Arc<App>>) -> Reply {
    let store_fault = match app.store() {
        Some(store) => store.ping().await.err().map(|cause| cause.to_string()),
        None => None,
    };
    if let Some(cause) = store_fault.or_else(|| app.boot_service.get().and_then(BootService::fault))
    {
        tracing::error!(%cause, "not ready");
        let down =
            HttpError::with_body(StatusCode::SERVICE_UNAVAILABLE, &json!({"status": "DOWN"}));
        return Err(down.header(header::RETRY_AFTER, "1"));
    }
    live().await
}

async fn metrics(State(app): State<Arc<App>>) -> Reply {
    if let Some(store) = app.store() {
        app.metrics.instances.set(store.instance_count().try_into().unwrap_or(i64::MAX));
        app.metrics
            .cached_bytes
            .set((store.cached_bytes() + app.fleet.views.cached_bytes()).cast_signed());
    }
    let mut families = app.metrics.registry.gather();
    if let Some(store) = app.store() {
        families.extend(store_metrics(store).map_err(HttpError::internal)?);
    }
    let text = prometheus::TextEncoder.encode_to_string(&families);
    let body = text.map_err(HttpError::internal)?.into();
    Ok(reply::page(Page { content_type: prometheus::TEXT_FORMAT, body }))
}

/// The store keeps these figures itself.
fn store_metrics(store: &Store) -> prometheus::Result<Vec<MetricFamily>> {
    let revision = IntGauge::new("firstlight_store_revision", "The last change known here.")?;
    revision.set(store.latest_revision().cast_signed());
    let lag = Gauge::new("firstlight_store_lag_seconds", "Since the change log was last read.")?;
    lag.set(store.lag().as_secs_f64());
    let failed = IntCounter::new("firstlight_store_failed_writes_total", "Database failures.")?;
    failed.inc_by(store.failed_writes());
    Ok([revision.collect(), lag.collect(), failed.collect()].concat())
}
