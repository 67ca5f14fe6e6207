//! `/admin/v1`, and its OpenAPI description.

mod bulk;
mod catalog;
mod events;
mod explain;
mod export;
mod instances;
mod list;
mod profiles;
mod views;

use std::sync::Arc;

use axum::{
    Router,
    extract::FromRequestParts,
    routing::{get, post},
};
use firstlight_model::{FieldError, Key, Kind, Limits, text};
use http::{HeaderMap, StatusCode, request::Parts};
use serde::de::DeserializeOwned;
use utoipa::{
    OpenApi, ToSchema,
    openapi::security::{Http, HttpAuthScheme, SecurityScheme},
};

use crate::{
    App,
    auth::Access,
    reply::{self, Refusal},
};

const DEFAULT_PAGE_SIZE: usize = 100;
const MAX_PAGE_SIZE: usize = 1000;

#[derive(OpenApi)]
#[openapi(
    info(title = "Firstlight admin API", description = "One record per machine."),
    paths(
        list::list,
        instances::read,
        instances::put,
        instances::patch,
        instances::delete,
        instances::ticket,
        profiles::arm,
        profiles::list_profiles,
        profiles::read_profile,
        profiles::put_profile,
        profiles::delete_profile,
        instances::create,
        views::views,
        events::list_events,
        events::list_strangers,
        explain::explain,
        catalog::list_catalog,
        bulk::apply,
        export::export,
    ),
    security(("bearer" = []))
)]
struct Description;

/// Why a request was refused.
#[derive(ToSchema)]
#[expect(dead_code, reason = "describes what `Refusal` writes")]
struct Problem {
    message: String,
    /// The field at fault, such as `instances[2].addresses[0]`.
    field: Option<String>,
    /// The message without that field's name.
    problem: Option<String>,
}

pub(crate) fn routes() -> Router<Arc<App>> {
    let one =
        get(instances::read).put(instances::put).patch(instances::patch).delete(instances::delete);
    Router::new()
        .route("/admin/v1/instances", get(list::list).post(instances::create))
        .route("/admin/v1/instances/{key}/views", get(views::views))
        .route("/admin/v1/events", get(events::list_events))
        .route("/admin/v1/unknown", get(events::list_strangers))
        .route("/admin/v1/explain/{caller}", get(explain::explain))
        .route("/admin/v1/instances/{key}", one)
        .route("/admin/v1/instances/{key}/ticket", post(instances::ticket))
        .route("/admin/v1/instances/{key}/boot", post(profiles::arm))
        .route("/admin/v1/profiles", get(profiles::list_profiles))
        .route(
            "/admin/v1/profiles/{name}",
            get(profiles::read_profile).put(profiles::put_profile).delete(profiles::delete_profile),
        )
        .route("/admin/v1/catalog", get(catalog::list_catalog))
        .route("/admin/v1/apply", post(bulk::apply))
        .route("/admin/v1/export", get(export::export))
        .route("/openapi.json", get(|| async { reply::json(&description()) }))
        .method_not_allowed_fallback(|| async {
            Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "this route does not take that method")
        })
}

fn description() -> utoipa::openapi::OpenApi {
    let mut description = Description::openapi();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    description.components.get_or_insert_default().add_security_scheme("bearer", bearer);
    description
}

/// An admin request, whose parts are parsed only once its caller is known to be allowed.
struct Admin {
    app: Arc<App>,
    parts: Parts,
}

impl FromRequestParts<Arc<App>> for Admin {
    type Rejection = std::convert::Infallible;

    async fn from_request_parts(
        parts: &mut Parts,
        app: &Arc<App>,
    ) -> Result<Self, Self::Rejection> {
        Ok(Self { app: app.clone(), parts: parts.clone() })
    }
}

impl Admin {
    /// The caller's name. A record holds both documents, so a JWT needs the scopes for both.
    async fn allow(&self, accesses: &[Access]) -> Result<String, Refusal> {
        self.app.auth.allow(&self.parts.headers, accesses, &Kind::ALL).await
    }

    fn store(&self) -> Result<&Arc<firstlight_store::Store>, Refusal> {
        self.app.records.required_store()
    }

    fn headers(&self) -> &HeaderMap {
        &self.parts.headers
    }

    /// The one parameter in the path.
    async fn name(&mut self) -> Result<String, Refusal> {
        let path = axum::extract::Path::<String>::from_request_parts(&mut self.parts, &()).await;
        path.map(|path| path.0).map_err(|error| Refusal::bad_request(error.body_text()))
    }

    async fn key(&mut self) -> Result<Key, Refusal> {
        Ok(self.name().await?.as_str().into())
    }

    fn query<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        let query = axum::extract::Query::try_from_uri(&self.parts.uri);
        query.map(|query| query.0).map_err(|error| Refusal::bad_request(error.body_text()))
    }
}

fn page_size(limit: Option<usize>) -> Result<usize, FieldError> {
    Some(limit.unwrap_or(DEFAULT_PAGE_SIZE))
        .filter(|size| (1..=MAX_PAGE_SIZE).contains(size))
        .ok_or_else(|| FieldError::new("limit", format!("must be from 1 to {MAX_PAGE_SIZE}")))
}

/// Hands the text of a JSON body to `read`. `envelope` is how deep its documents stand.
fn with_json<T>(
    body: &[u8],
    limits: &Limits,
    envelope: usize,
    read: impl FnOnce(&str) -> serde_json::Result<T>,
) -> Result<T, Refusal> {
    let text = text::decode(body).map_err(Refusal::bad_request)?;
    limits.check_depth("", text.as_bytes(), envelope)?;
    read(&text).map_err(|error| Refusal::bad_request(format!("bad JSON: {error}")))
}
