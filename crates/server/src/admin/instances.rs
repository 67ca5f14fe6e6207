//! One instance at a time.

use axum::{body::Body, response::IntoResponse};
use firstlight_fleet::{
    changes::{Outcome, Receipt},
    forms,
};
use firstlight_model::{DeclaredInstance, InstanceForm, Key, StoredInstance};
use http::{StatusCode, header};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::request::{Admin, Conditions, Problem, Which};
use crate::{
    auth::Access,
    body,
    reply::{self, HttpError, Reply},
    writes,
};

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ReadQuery {
    /// With what its groups give it, and its templates rendered.
    #[serde(default)]
    resolved: bool,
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
#[utoipa::path(get, path = "/admin/v1/instances/{key}", tag = "instances", params(Which, ReadQuery), responses(
    (status = 200, description = "The instance", body = InstanceForm, headers(("ETag" = String))),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn read(mut admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let ReadQuery { resolved } = admin.query()?;
    let key = admin.key().await?;
    let machines = &admin.app.fleet.machines;
    let (stored, objects) = machines.stored(&key).await?;
    if !resolved {
        return with_etag(&stored, &forms::instance(&stored, &objects));
    }
    let machine = machines.preview((stored, objects), &admin.server_url()).await?;
    machine.check_documents()?;
    let form = InstanceForm::from(machine.instance()).without_state();
    reply::json(&forms::with_status(form, &machine.membership()))
}

/// Create or replace an instance
#[utoipa::path(put, path = "/admin/v1/instances/{key}", tag = "instances", params(Which, Conditions),
    request_body = InstanceForm, responses(
    (status = 200, description = "Replaced", body = InstanceForm, headers(("ETag" = String))),
    (status = 201, description = "Created", body = InstanceForm, headers(("ETag" = String))),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn put(mut admin: Admin, body: Body) -> Reply {
    let request = admin.write(&[Access::Write]).await?;
    let key = admin.key().await?;
    let mut value = admin.json_body(body).await?;
    // The name in the path is validated as one in the body is.
    if let (Key::Name(name), Some(fields)) = (&key, value.as_object_mut())
        && fields.get("name").is_none_or(Value::is_null)
    {
        fields.insert("name".into(), name.as_str().into());
    }
    let declared = declared(&admin, value).await?;
    written(&admin.app.fleet.changes.put(request, key, declared).await?)
}

/// Create an instance, refusing a name, MAC or address that another has
#[utoipa::path(post, path = "/admin/v1/instances", tag = "instances", params(Conditions), request_body = InstanceForm, responses(
    (status = 201, description = "Created", body = InstanceForm, headers(("ETag" = String))),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn create(admin: Admin, body: Body) -> Reply {
    let request = admin.write(&[Access::Write]).await?;
    let declared = declared(&admin, admin.json_body(body).await?).await?;
    written(&admin.app.fleet.changes.create(request, declared).await?)
}

/// Change an instance with a JSON merge patch (RFC 7396)
#[utoipa::path(patch, path = "/admin/v1/instances/{key}", tag = "instances", params(Which, Conditions),
    request_body(content = Object, content_type = "application/merge-patch+json"), responses(
    (status = 200, description = "The result", body = InstanceForm, headers(("ETag" = String))),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn patch(mut admin: Admin, body: Body) -> Reply {
    // The reply shows what the caller did not send.
    let request = admin.write(&[Access::Read, Access::Write]).await?;
    let key = admin.key().await?;
    let patch = admin.json_body(body).await?;
    written(&admin.app.fleet.changes.patch(request, key, patch).await?)
}

/// Delete an instance
#[utoipa::path(delete, path = "/admin/v1/instances/{key}", tag = "instances", params(Which, Conditions), responses(
    (status = 204, description = "Deleted"),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn delete(mut admin: Admin) -> Reply {
    let request = admin.write(&[Access::Delete]).await?;
    let key = admin.key().await?;
    let receipt = admin.app.fleet.changes.delete(request, key).await?;
    Ok(writes::with_warnings(StatusCode::NO_CONTENT.into_response(), &receipt.warnings))
}

/// Make a ticket, which identifies the instance from any address until it expires
#[utoipa::path(post, path = "/admin/v1/instances/{key}/ticket", tag = "instances", params(Which), responses(
    (status = 200, description = "The ticket", body = Ticket),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn ticket(mut admin: Admin) -> Reply {
    let by = admin.allow(&[Access::Read, Access::Write]).await?;
    let key = admin.key().await?;
    let (stored, _) = admin.app.fleet.machines.stored(&key).await?;
    let (ticket, expires_at) = admin.app.fleet.tickets.issue(&stored.record)?;
    tracing::info!(by, id = %stored.instance().id, %expires_at, "made a ticket");
    reply::json(&Ticket { url: format!("{}/t/{ticket}", admin.server_url()), ticket, expires_at })
}

async fn declared(admin: &Admin, value: Value) -> Result<DeclaredInstance, HttpError> {
    let limits = admin.app.config.limits;
    // A template is compiled and tried, however short it is.
    let mut keys = value.as_object().into_iter().flat_map(|fields| fields.keys());
    let size = if keys.any(|key| key.ends_with("_template")) { usize::MAX } else { 0 };
    body::off_worker(size, move || Ok(DeclaredInstance::from_json(&value, &limits)?)).await
}

/// The reply to a write of one instance.
pub(super) fn written(receipt: &Receipt) -> Reply {
    let change = receipt.changes.first();
    let change = change.and_then(|change| Some((change.outcome, change.subject.instance()?)));
    let (outcome, stored) = change.ok_or_else(|| HttpError::internal("a write gave no result"))?;
    let status = if outcome == Outcome::Created { StatusCode::CREATED } else { StatusCode::OK };
    let response = with_etag(stored, &forms::instance(stored, &receipt.objects))?;
    Ok(writes::with_warnings((status, response).into_response(), &receipt.warnings))
}

fn with_etag(stored: &StoredInstance, form: &impl Serialize) -> Reply {
    let etag = [(header::ETAG, format!("\"{}\"", stored.etag))];
    Ok((etag, reply::json(form)?).into_response())
}
