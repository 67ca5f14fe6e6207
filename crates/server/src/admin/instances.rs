//! One instance at a time.

use axum::{body::Body, response::IntoResponse};
use firstlight_model::{InstanceForm, InstanceSpec, Key, Record};
use firstlight_store::{Applied, Error, Outcome, Precondition};
use http::{HeaderMap, StatusCode, header};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::{Admin, Problem, bulk::log_write, with_json};
use crate::{
    auth::Access,
    body,
    reply::{self, Refusal, Reply},
};

#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
#[expect(dead_code, reason = "describes what `Admin::key` reads")]
pub(super) struct Which {
    /// The instance's id or name.
    key: String,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Header, rename_all = "kebab-case")]
#[expect(dead_code, reason = "describes what `precondition` reads")]
pub(super) struct Conditions {
    /// Write only if the instance still has this ETag, or with `*` if it exists.
    #[param(nullable = false)]
    if_match: Option<String>,
    /// With `*`, write only if the instance does not exist.
    #[param(nullable = false, pattern = r"^\*$")]
    if_none_match: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Ticket {
    ticket: String,
    /// Every guest route works below this, from any address.
    url: String,
    #[schema(value_type = String, format = DateTime)]
    expires_at: Timestamp,
}

/// Read an instance
#[utoipa::path(get, path = "/admin/v1/instances/{key}", tag = "instances", params(Which), responses(
    (status = 200, description = "The instance", body = InstanceForm, headers(("ETag" = String))),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn read(mut admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    with_etag(&*existing(&mut admin).await?)
}

/// Create or replace an instance
#[utoipa::path(put, path = "/admin/v1/instances/{key}", tag = "instances", params(Which, Conditions),
    request_body = InstanceForm, responses(
    (status = 200, description = "Replaced", body = InstanceForm, headers(("ETag" = String))),
    (status = 201, description = "Created", body = InstanceForm, headers(("ETag" = String))),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn put(mut admin: Admin, body: Body) -> Reply {
    let by = admin.allow(&[Access::Write]).await?;
    let (key, limits) = (admin.key().await?, admin.app.config.limits);
    let mut value = json_body(&admin, body).await?;
    // The name in the path is validated as one in the body is.
    if let (Key::Name(name), Some(fields)) = (&key, value.as_object_mut())
        && fields.get("name").is_none_or(Value::is_null)
    {
        fields.insert("name".into(), name.as_str().into());
    }
    let spec = InstanceSpec::from_json(&value, &limits)?;
    written(&by, &admin.store()?.put(key, spec, precondition(admin.headers())?).await?)
}

/// Create an instance, refusing a name, MAC or address that another has
#[utoipa::path(post, path = "/admin/v1/instances", tag = "instances", request_body = InstanceForm, responses(
    (status = 201, description = "Created", body = InstanceForm, headers(("ETag" = String))),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn create(admin: Admin, body: Body) -> Reply {
    let by = admin.allow(&[Access::Write]).await?;
    let spec = InstanceSpec::from_json(&json_body(&admin, body).await?, &admin.app.config.limits)?;
    written(&by, &admin.store()?.create(spec).await?)
}

/// Change an instance with a JSON merge patch (RFC 7396)
#[utoipa::path(patch, path = "/admin/v1/instances/{key}", tag = "instances", params(Which, Conditions),
    request_body(content = Object, content_type = "application/merge-patch+json"), responses(
    (status = 200, description = "The result", body = InstanceForm, headers(("ETag" = String))),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn patch(mut admin: Admin, body: Body) -> Reply {
    // The reply shows what the caller did not send.
    let by = admin.allow(&[Access::Read, Access::Write]).await?;
    let (key, limits) = (admin.key().await?, admin.app.config.limits);
    let patch = json_body(&admin, body).await?;
    let edit = move |old: &_| InstanceSpec::patched(old, &patch, &limits);
    written(&by, &admin.store()?.update(key, precondition(admin.headers())?, edit).await?)
}

/// Delete an instance
#[utoipa::path(delete, path = "/admin/v1/instances/{key}", tag = "instances", params(Which, Conditions), responses(
    (status = 204, description = "Deleted"),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn delete(mut admin: Admin) -> Reply {
    let by = admin.allow(&[Access::Delete]).await?;
    let key = admin.key().await?;
    let id = admin.store()?.delete(key, precondition(admin.headers())?).await?;
    admin.app.metrics.deletions.inc();
    tracing::info!(by, %id, "deleted");
    Ok(StatusCode::NO_CONTENT.into_response())
}

/// Make a ticket, which identifies the instance from any address until it expires
#[utoipa::path(post, path = "/admin/v1/instances/{key}/ticket", tag = "instances", params(Which), responses(
    (status = 200, description = "The ticket", body = Ticket),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn ticket(mut admin: Admin) -> Reply {
    let by = admin.allow(&[Access::Read, Access::Write]).await?;
    let record = existing(&mut admin).await?;
    let (ticket, expires_at) = admin.app.ticket(&record)?;
    tracing::info!(by, id = %record.instance.id, %expires_at, "made a ticket");
    let base = admin.app.config.guests.base_url_for_admin(admin.headers());
    reply::json(&Ticket { url: format!("{base}/t/{ticket}"), ticket, expires_at })
}

pub(super) async fn existing(admin: &mut Admin) -> Result<std::sync::Arc<Record>, Refusal> {
    let key = admin.key().await?;
    Ok(admin.store()?.by_key(&key).await?.ok_or(Error::NotFound(key))?)
}

pub(super) async fn json_body(admin: &Admin, body: Body) -> Result<Value, Refusal> {
    let config = &admin.app.config;
    let (bytes, limits) =
        (body::read(body, config.http.body_size, "--max-body-size").await?, config.limits);
    body::aside(bytes.len(), move || {
        Ok(with_json(&bytes, &limits, 1, |text| match InstanceSpec::check_sizes(text, &limits) {
            Ok(()) => serde_json::from_str(text).map(Ok),
            Err(error) => Ok(Err(error)),
        })??)
    })
    .await
}

fn written(by: &str, applied: &Applied) -> Reply {
    log_write(by, applied);
    let status =
        if applied.outcome == Outcome::Created { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, with_etag(&applied.record)?).into_response())
}

pub(super) fn with_etag(record: &Record) -> Reply {
    let etag = [(header::ETAG, format!("\"{}\"", record.revision))];
    Ok((etag, reply::json(&InstanceForm::from(record))?).into_response())
}

pub(super) fn precondition(headers: &HeaderMap) -> Result<Precondition, Refusal> {
    let tags = |name| -> Vec<&str> {
        let lines = headers.get_all(name).iter().map(|line| line.to_str().unwrap_or_default());
        lines.flat_map(|line| line.split(',')).map(str::trim).collect()
    };
    match (tags(header::IF_MATCH).as_slice(), tags(header::IF_NONE_MATCH).as_slice()) {
        ([], []) => Ok(Precondition::None),
        ([], ["*"]) => Ok(Precondition::Absent),
        (["*"], []) => Ok(Precondition::Present),
        // A shell eats the quotes all too easily, so they may be missing.
        (tags, []) => Ok(Precondition::AtOneOf(
            tags.iter().filter_map(|tag| tag.trim_matches('"').parse().ok()).collect(),
        )),
        _ => Err(Refusal::bad_request("a write takes If-Match, or else If-None-Match: *")),
    }
}
