//! `/admin/v1`, and its OpenAPI description.

mod apply;
mod boot;
mod catalog;
mod events;
mod explain;
mod export;
mod install;
mod instances;
mod kinds;
mod limits;
mod list;
mod openapi;
mod request;
mod views;

use std::sync::Arc;

use axum::{
    Router,
    routing::{get, post},
};
use http::StatusCode;

use crate::{
    app::App,
    reply::{self, HttpError},
};

pub(crate) const ROUTE_PREFIX: &str = "/admin/";

pub(crate) fn routes() -> Router<Arc<App>> {
    let one =
        get(instances::read).put(instances::put).patch(instances::patch).delete(instances::delete);
    kinds::routes()
        .route("/admin/v1/instances", get(list::list).post(instances::create))
        .route("/admin/v1/instances/{key}", one)
        .route("/admin/v1/instances/{key}/views", get(views::views))
        .route("/admin/v1/instances/{key}/ticket", post(instances::ticket))
        .route("/admin/v1/instances/{key}/boot", post(boot::arm).delete(boot::cancel))
        .route("/admin/v1/instances/{key}/log", get(install::log))
        .route("/admin/v1/install", post(install::install))
        .route("/admin/v1/profiles/{name}/prepare", post(install::prepare))
        .route("/admin/v1/events", get(events::list_events))
        .route("/admin/v1/unknown", get(events::list_strangers))
        .route("/admin/v1/explain/{caller}", get(explain::explain))
        .route("/admin/v1/catalog", get(catalog::list_catalog))
        .route("/admin/v1/limits", get(limits::read_limits))
        .route("/admin/v1/apply", post(apply::apply))
        .route("/admin/v1/export", get(export::export))
        .route("/openapi.json", get(|| async { reply::json(&openapi::description()) }))
        .method_not_allowed_fallback(|| async {
            HttpError::new(StatusCode::METHOD_NOT_ALLOWED, "this route does not take that method")
        })
}
