//! Replies, and errors in Hollow's wording.

use std::fmt::Display;

use axum::{
    Router,
    body::Body,
    response::{IntoResponse, Response},
    routing::{MethodFilter, MethodRouter, on},
};
use bytes::Bytes;
use firstlight_dialects::{JSON, Page};
use firstlight_fleet::{Code, Error as FleetError};
use firstlight_model::FieldError;
use firstlight_store::Error as StoreError;
use http::{HeaderName, HeaderValue, Method, StatusCode, Uri, header};
use serde::Serialize;
use serde_json::{Map, Value, json};

pub(crate) type Reply = Result<Response, HttpError>;

/// Any answer but a success.
#[derive(Clone, Debug)]
pub(crate) struct HttpError {
    pub status: StatusCode,
    /// For programs. Hollow's routes leave it out, since their bodies are Hollow's to the byte.
    pub code: Option<&'static str>,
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
    let body = serde_json::to_vec(value).map_err(HttpError::internal)?;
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

pub(crate) trait WithRedirect<S> {
    /// Adds a route, and redirects `methods` to it from the same path with a final slash.
    fn with_redirect(self, path: &str, methods: MethodFilter, handlers: MethodRouter<S>) -> Self;
}

impl<S: Clone + Send + Sync + 'static> WithRedirect<S> for Router<S> {
    fn with_redirect(self, path: &str, methods: MethodFilter, handlers: MethodRouter<S>) -> Self {
        let redirect = |method: Method, uri: Uri| async move { without_slash(&method, &uri) };
        self.route(path, handlers).route(&format!("{path}/"), on(methods, redirect))
    }
}

/// Adds the `code` to the body of an error. Any other response is left as it is.
pub(crate) fn with_code(mut response: Response) -> Response {
    let Some(error) = response.extensions_mut().remove::<HttpError>() else { return response };
    let Some(code) = error.code else { return response };
    let mut body: Map<String, Value> = serde_json::from_slice(&error.body).unwrap_or_default();
    body.entry("message").or_insert_with(|| error.message().into());
    body.insert("code".into(), code.into());
    let headers = response.headers_mut();
    headers.remove(header::CONTENT_LENGTH);
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(JSON));
    response.map(|_| Value::from(body).to_string().into())
}

/// The code of an error that has no more exact one.
fn code_of(status: StatusCode) -> &'static str {
    match status {
        StatusCode::BAD_REQUEST => Code::Invalid.name(),
        StatusCode::UNAUTHORIZED => "unauthorized",
        StatusCode::FORBIDDEN => "forbidden",
        StatusCode::NOT_FOUND => Code::NotFound.name(),
        StatusCode::METHOD_NOT_ALLOWED => "method_not_allowed",
        StatusCode::REQUEST_TIMEOUT => "timeout",
        StatusCode::PAYLOAD_TOO_LARGE => Code::TooLarge.name(),
        StatusCode::SERVICE_UNAVAILABLE => Code::Unavailable.name(),
        _ => Code::Internal.name(),
    }
}

fn status_of(code: Code) -> StatusCode {
    match code {
        Code::Invalid | Code::MissingReference | Code::RenderFailed => StatusCode::BAD_REQUEST,
        Code::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::Conflict | Code::InUse | Code::StaleEdit | Code::PruneChanged => StatusCode::CONFLICT,
        Code::AttemptEnded | Code::NoStore | Code::TargetChanged => StatusCode::CONFLICT,
        Code::PreconditionFailed => StatusCode::PRECONDITION_FAILED,
        Code::WrongTicket => StatusCode::FORBIDDEN,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Code::DiskFull => StatusCode::INSUFFICIENT_STORAGE,
        Code::Internal => StatusCode::INTERNAL_SERVER_ERROR,
    }
}

impl HttpError {
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        Self::with_body(status, &json!({"message": message.to_string()}))
    }

    pub fn with_body(status: StatusCode, body: &Value) -> Self {
        Self { body: body.to_string().into(), ..Self::bare(status) }
    }

    pub fn bare(status: StatusCode) -> Self {
        Self { status, code: Some(code_of(status)), body: Bytes::new(), header: None }
    }

    pub fn code(self, code: &'static str) -> Self {
        Self { code: Some(code), ..self }
    }

    /// For a body that must stay as it is on every route.
    pub fn without_code(self) -> Self {
        Self { code: None, ..self }
    }

    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "resource not found")
    }

    pub fn no_route() -> Self {
        Self::new(StatusCode::NOT_FOUND, "invalid request - route not found").code("no_route")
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

    fn field(status: StatusCode, error: &FieldError) -> Self {
        let FieldError { field, problem, .. } = error;
        Self::with_body(
            status,
            &json!({"message": error.to_string(), "field": field, "problem": problem}),
        )
    }

    pub fn message(&self) -> String {
        let body: Value = serde_json::from_slice(&self.body).unwrap_or_default();
        let message = body["message"].as_str().or(body["errors"][0].as_str());
        message.map_or_else(|| self.status.to_string(), str::to_owned)
    }
}

impl From<FleetError> for HttpError {
    fn from(error: FleetError) -> Self {
        let code = error.code();
        let reply = match (&error, code) {
            (FleetError::Field(_, field), _) => Self::field(status_of(code), field),
            // The cause may name hosts and roles, which are none of a guest's business.
            (FleetError::Store(StoreError::Unavailable(cause)), _) => {
                tracing::debug!(cause, "the database is unavailable");
                Self::busy("the database is unavailable; try again")
            }
            (_, Code::Unavailable) => Self::busy(&error),
            (_, Code::Internal) => Self::internal(&error),
            _ => Self::new(status_of(code), &error),
        };
        if code == Code::DiskFull {
            tracing::error!(cause = %error, "a request failed");
        }
        reply.code(code.name())
    }
}

impl From<FieldError> for HttpError {
    fn from(error: FieldError) -> Self {
        FleetError::from(error).into()
    }
}

impl From<StoreError> for HttpError {
    fn from(error: StoreError) -> Self {
        FleetError::from(error).into()
    }
}

impl IntoResponse for HttpError {
    fn into_response(self) -> Response {
        let body = Page { content_type: JSON, body: self.body.clone() };
        let mut response = if body.body.is_empty() { empty() } else { page(body) };
        *response.status_mut() = self.status;
        response.headers_mut().extend(self.header.clone().map(|header| *header));
        response.extensions_mut().insert(self);
        response
    }
}
