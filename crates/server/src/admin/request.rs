//! An admin request, whose parts are parsed only once its caller is known to be allowed.

use std::sync::Arc;

use axum::{body::Body, extract::FromRequestParts};
use firstlight_fleet::changes::Request;
use firstlight_model::{FieldError, InstanceSpec, Key, Kind, Limits, text};
use firstlight_store::Store;
use http::{HeaderMap, request::Parts};
use serde::de::DeserializeOwned;
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use crate::{app::App, auth::Access, body, reply::HttpError, writes};

const DEFAULT_PAGE_SIZE: usize = 100;
const MAX_PAGE_SIZE: usize = 1000;

/// Why a request was refused.
#[derive(ToSchema)]
#[expect(dead_code, reason = "describes what `HttpError` writes")]
pub(super) struct Problem {
    /// For programs, and never changed. The message is for people, and may be.
    #[schema(example = "not_found")]
    code: String,
    message: String,
    /// The field at fault, such as `instances[2].addresses[0]`.
    field: Option<String>,
    /// The message without that field's name.
    problem: Option<String>,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code, reason = "describes what `Admin::key` reads")]
pub(super) struct Which {
    /// The instance's id or name.
    key: String,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Header, rename_all = "kebab-case")]
#[expect(dead_code, reason = "describes what `Admin::write` reads")]
pub(super) struct Conditions {
    /// Write only if the record still has this ETag, or with `*` if it exists.
    #[param(nullable = false)]
    if_match: Option<String>,
    /// With `*`, write only if the record does not exist.
    #[param(nullable = false, pattern = r"^\*$")]
    if_none_match: Option<String>,
    /// With `handling=strict`, refuse a record whose `status` shows that it has changed since.
    #[param(nullable = false)]
    prefer: Option<String>,
}

pub(super) struct Admin {
    pub app: Arc<App>,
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
    pub async fn allow(&self, accesses: &[Access]) -> Result<String, HttpError> {
        self.app.auth.allow(&self.parts.headers, accesses, &Kind::ALL).await
    }

    /// Like [`Self::allow`], for a write.
    pub async fn write(&self, accesses: &[Access]) -> Result<Request, HttpError> {
        writes::request(self.allow(accesses).await?, self.headers())
    }

    pub fn store(&self) -> Result<&Arc<Store>, HttpError> {
        Ok(self.app.fleet.required_store()?)
    }

    pub fn headers(&self) -> &HeaderMap {
        &self.parts.headers
    }

    /// Where guests reach this server.
    pub fn server_url(&self) -> String {
        self.app.config.guests.base_url_for_admin(self.headers())
    }

    /// The one parameter in the path.
    pub async fn name(&mut self) -> Result<String, HttpError> {
        let path = axum::extract::Path::<String>::from_request_parts(&mut self.parts, &()).await;
        path.map(|path| path.0).map_err(|error| HttpError::bad_request(error.body_text()))
    }

    pub async fn key(&mut self) -> Result<Key, HttpError> {
        Ok(self.name().await?.as_str().into())
    }

    pub fn query<T: DeserializeOwned>(&self) -> Result<T, HttpError> {
        let query = axum::extract::Query::try_from_uri(&self.parts.uri);
        query.map(|query| query.0).map_err(|error| HttpError::bad_request(error.body_text()))
    }

    /// A body that holds one record.
    pub async fn json_body(&self, body: Body) -> Result<Value, HttpError> {
        let limits = self.app.config.limits;
        let bytes = body::read(body, self.app.config.http.body_size, "--max-body-size").await?;
        body::off_worker(bytes.len(), move || {
            let read = |text: &str| match InstanceSpec::check_sizes(text, &limits) {
                Ok(()) => serde_json::from_str(text).map(Ok),
                Err(error) => Ok(Err(error)),
            };
            Ok(with_json(&bytes, &limits, 1, read)??)
        })
        .await
    }
}

pub(super) fn page_size(limit: Option<usize>) -> Result<usize, FieldError> {
    match limit.unwrap_or(DEFAULT_PAGE_SIZE) {
        size @ 1..=MAX_PAGE_SIZE => Ok(size),
        _ => Err(FieldError::new("limit", format!("must be from 1 to {MAX_PAGE_SIZE}"))),
    }
}

/// Hands the text of a JSON body to `read`. `envelope` is how deep its documents stand.
pub(super) fn with_json<T>(
    body: &[u8],
    limits: &Limits,
    envelope: usize,
    read: impl FnOnce(&str) -> serde_json::Result<T>,
) -> Result<T, HttpError> {
    let text = text::decode(body).map_err(HttpError::bad_request)?;
    limits.check_depth("", text.as_bytes(), envelope)?;
    read(&text).map_err(|error| HttpError::bad_request(format!("bad JSON: {error}")))
}
