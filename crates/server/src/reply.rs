//! Replies, and refusals in Hollow's wording.

use std::fmt::Display;

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use firstlight_dialects::{JSON, Page};
use firstlight_model::FieldError;
use firstlight_store::Error as StoreError;
use http::{HeaderName, HeaderValue, Method, StatusCode, Uri, header};
use serde::Serialize;
use serde_json::{Value, json};

pub(crate) type Reply = Result<Response, Refusal>;

/// Any answer but a success.
#[derive(Clone, Debug)]
pub(crate) struct Refusal {
    pub status: StatusCode,
    body: Bytes,
    header: Option<Box<(HeaderName, HeaderValue)>>,
}

pub(crate) fn page(page: Page) -> Response {
    let mut response = Response::new(Body::from(page.body));
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static(page.content_type));
    response
}

pub(crate) fn json(value: &impl Serialize) -> Reply {
    let body = serde_json::to_vec(value).map_err(Refusal::internal)?;
    Ok(page(Page { content_type: JSON, body: body.into() }))
}

pub(crate) fn empty() -> Response {
    Response::new(Body::empty())
}

/// Sends the client to the same path without its final slash, as Hollow's router does.
pub(crate) fn without_slash(method: &Method, uri: &Uri) -> Response {
    let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    let location = format!("/{}{query}", uri.path().trim_matches('/'));
    let is_get = method == Method::GET;
    let status =
        if is_get { StatusCode::MOVED_PERMANENTLY } else { StatusCode::TEMPORARY_REDIRECT };
    (status, [(header::LOCATION, location)]).into_response()
}

impl Refusal {
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        Self::with_body(status, &json!({"message": message.to_string()}))
    }

    pub fn with_body(status: StatusCode, body: &Value) -> Self {
        Self { status, body: body.to_string().into(), header: None }
    }

    pub fn bare(status: StatusCode) -> Self {
        Self { status, body: Bytes::new(), header: None }
    }

    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "resource not found")
    }

    pub fn no_route() -> Self {
        Self::new(StatusCode::NOT_FOUND, "invalid request - route not found")
    }

    /// `allowed` lists the methods that the path takes.
    pub fn wrong_method(allowed: &str) -> Self {
        let message = format!("this path takes only {allowed}");
        Self::new(StatusCode::METHOD_NOT_ALLOWED, message).header(header::ALLOW, allowed)
    }

    /// Logs the cause, which is none of a guest's business.
    pub fn internal(cause: impl Display) -> Self {
        tracing::error!(%cause, "a request failed");
        Self::failed("internal server error")
    }

    pub fn failed(message: &str) -> Self {
        Self::with_body(StatusCode::INTERNAL_SERVER_ERROR, &json!({"errors": [message]}))
    }

    pub fn busy(message: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message).header(header::RETRY_AFTER, "1")
    }

    /// A value that no header can hold is left out.
    pub fn header(mut self, name: HeaderName, value: &str) -> Self {
        self.header = HeaderValue::from_str(value).ok().map(|value| Box::new((name, value)));
        self
    }

    pub fn field(status: StatusCode, error: &FieldError) -> Self {
        let FieldError { field, problem, .. } = error;
        Self::with_body(
            status,
            &json!({"message": error.to_string(), "field": field, "problem": problem}),
        )
    }

    pub fn message(&self) -> String {
        let body: Value = serde_json::from_slice(&self.body).unwrap_or_default();
        body["message"].as_str().map_or_else(|| self.status.to_string(), str::to_owned)
    }

    pub fn body(&self) -> &Bytes {
        &self.body
    }
}

impl From<FieldError> for Refusal {
    fn from(error: FieldError) -> Self {
        let too_large = StatusCode::PAYLOAD_TOO_LARGE;
        Self::field(if error.too_large { too_large } else { StatusCode::BAD_REQUEST }, &error)
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::NotFound(_) | StoreError::NoProfile(_) => {
                Self::new(StatusCode::NOT_FOUND, error)
            }
            StoreError::PreconditionFailed => Self::new(StatusCode::PRECONDITION_FAILED, error),
            StoreError::Invalid(error) => error.into(),
            StoreError::Conflict(error) => Self::field(StatusCode::CONFLICT, &error),
            // The cause may name hosts and roles, which are none of a guest's business.
            StoreError::Unavailable(cause) => {
                tracing::debug!(cause, "the database is unavailable");
                Self::busy("the database is unavailable; try again")
            }
            // A newer replica has migrated the database, and that one can take the write.
            StoreError::TooNew { .. } => Self::busy(error),
            StoreError::DiskFull => {
                tracing::error!(cause = %error, "a request failed");
                Self::new(StatusCode::INSUFFICIENT_STORAGE, error)
            }
            other => Self::internal(other),
        }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let body = Page { content_type: JSON, body: self.body };
        let mut response = if body.body.is_empty() { empty() } else { page(body) };
        *response.status_mut() = self.status;
        response.headers_mut().extend(self.header.map(|header| *header));
        response
    }
}
