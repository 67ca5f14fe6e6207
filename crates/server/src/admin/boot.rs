//! Arms an instance to netboot, or leaves it to its disk.

use axum::body::Body;
use firstlight_model::{Boot, InstanceForm};

use super::{
    instances::written,
    request::{Admin, Conditions, Problem, Which},
};
use crate::{auth::Access, reply::Reply};

/// Set what an instance boots, arming a spent `once` again
#[utoipa::path(post, path = "/admin/v1/instances/{key}/boot", tag = "instances", params(Which, Conditions),
    request_body = Boot, responses(
    (status = 200, description = "The instance", body = InstanceForm, headers(("ETag" = String))),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn arm(mut admin: Admin, body: Body) -> Reply {
    let request = admin.write(&[Access::Read, Access::Write]).await?;
    let key = admin.key().await?;
    let boot = Boot::from_json(&admin.json_body(body).await?)?;
    written(&admin.app.fleet.changes.arm(request, key, boot).await?)
}

/// Leave an instance to its disk, and cancel its attempt
#[utoipa::path(delete, path = "/admin/v1/instances/{key}/boot", tag = "instances", params(Which, Conditions), responses(
    (status = 200, description = "The instance", body = InstanceForm, headers(("ETag" = String))),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn cancel(mut admin: Admin) -> Reply {
    let request = admin.write(&[Access::Read, Access::Write]).await?;
    let key = admin.key().await?;
    written(&admin.app.fleet.changes.cancel(request, key).await?)
}
