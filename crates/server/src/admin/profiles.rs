//! Profiles, and arming an instance to boot one.

use axum::{body::Body, response::IntoResponse};
use firstlight_model::{Boot, FieldError, InstanceForm, Profile};
use firstlight_store::{Error, Outcome, StoredProfile};
use http::{StatusCode, header};
use serde::Serialize;
use utoipa::ToSchema;

use super::{
    Admin, Problem,
    instances::{Conditions, Which, json_body, precondition, with_etag},
};
use crate::{
    auth::Access,
    reply::{self, Reply},
};

#[derive(Serialize, ToSchema)]
struct Profiles<'a> {
    profiles: Vec<&'a Profile>,
}

/// List every profile, in order of name
#[utoipa::path(get, path = "/admin/v1/profiles", tag = "profiles", responses(
    (status = 200, description = "The profiles", body = Profiles),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn list_profiles(admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    admin.store()?.catch_up().await?;
    let stored = admin.store()?.profiles();
    reply::json(&Profiles { profiles: stored.iter().map(|stored| &stored.profile).collect() })
}

/// Read a profile
#[utoipa::path(get, path = "/admin/v1/profiles/{name}", tag = "profiles", params(("name" = String, Path)), responses(
    (status = 200, description = "The profile", body = Profile, headers(("ETag" = String))),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn read_profile(mut admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let name = admin.name().await?;
    admin.store()?.catch_up().await?;
    tagged(&*admin.store()?.profile(&name).ok_or(Error::NoProfile(name))?)
}

/// Create or replace a profile
#[utoipa::path(put, path = "/admin/v1/profiles/{name}", tag = "profiles", params(("name" = String, Path), Conditions),
    request_body = Profile, responses(
    (status = 200, description = "Replaced", body = Profile, headers(("ETag" = String))),
    (status = 201, description = "Created", body = Profile, headers(("ETag" = String))),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn put_profile(mut admin: Admin, body: Body) -> Reply {
    let by = admin.allow(&[Access::Write]).await?;
    let (name, mut value) = (admin.name().await?, json_body(&admin, body).await?);
    admin.app.config.limits.check_size("", value.to_string().as_bytes())?;
    if let Some(fields) = value.as_object_mut() {
        fields.entry("name").or_insert_with(|| name.as_str().into());
    }
    let profile = Profile::from_json(&value)?;
    if profile.name != name {
        return Err(FieldError::new("name", format!("the path says {name}")).into());
    }
    let (outcome, stored) =
        admin.store()?.put_profile(profile, precondition(admin.headers())?).await?;
    tracing::info!(by, profile = name, "{}", outcome.name());
    let status = if outcome == Outcome::Created { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, tagged(&stored)?).into_response())
}

/// Delete a profile that no instance names
#[utoipa::path(delete, path = "/admin/v1/profiles/{name}", tag = "profiles", params(("name" = String, Path), Conditions), responses(
    (status = 204, description = "Deleted"),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn delete_profile(mut admin: Admin) -> Reply {
    let by = admin.allow(&[Access::Delete]).await?;
    let name = admin.name().await?;
    admin.store()?.delete_profile(name.clone(), precondition(admin.headers())?).await?;
    tracing::info!(by, profile = name, "deleted");
    Ok(StatusCode::NO_CONTENT.into_response())
}

/// Set what an instance boots, arming a spent `once` again
#[utoipa::path(post, path = "/admin/v1/instances/{key}/boot", tag = "instances", params(Which),
    request_body = Boot, responses(
    (status = 200, description = "The instance", body = InstanceForm, headers(("ETag" = String))),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn arm(mut admin: Admin, body: Body) -> Reply {
    let by = admin.allow(&[Access::Read, Access::Write]).await?;
    let (key, boot) = (admin.key().await?, Boot::from_json(&json_body(&admin, body).await?)?);
    let record = admin.store()?.arm(key, boot.clone()).await?;
    tracing::info!(by, id = %record.instance.id, profile = boot.profile, once = boot.once, "armed");
    with_etag(&record)
}

fn tagged(stored: &StoredProfile) -> Reply {
    Ok(([(header::ETAG, format!("\"{}\"", stored.revision))], reply::json(&stored.profile)?)
        .into_response())
}
