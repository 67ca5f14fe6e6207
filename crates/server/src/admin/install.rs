//! Installs machines, and shows what their installers have logged.

use std::time::Duration;

use axum::body::Body;
use firstlight_fleet::{
    Attempt, Membership,
    changes::{InstallOrder, Request, Warning},
    install::{Activity, Readiness, Wait},
};
use firstlight_model::{FieldError, Key, Mac, install::DiskHints};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::request::{Admin, Conditions, Problem, Which};
use crate::{
    auth::Access,
    reply::{self, HttpError, Reply},
};

/// Short, so that a caller who asks in a loop can show progress.
const PREPARE_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = InstallOrder)]
struct Order {
    /// Ids or names.
    #[schema(min_items = 1)]
    instances: Vec<String>,
    /// In place of the one that each machine's `boot` names.
    profile: Option<String>,
    /// Allow a disk that holds something. A JWT needs the scope `erase`.
    #[serde(default)]
    erase: bool,
    /// Say what would be armed, and arm nothing.
    #[serde(default)]
    dry_run: bool,
    /// The `target` of each machine, from a dry run. If one has changed since, nothing is armed.
    confirmed: Option<Vec<String>>,
}

#[derive(Serialize, ToSchema)]
struct Installs<'a> {
    installs: Vec<Install<'a>>,
    warnings: &'a [Warning],
}

#[derive(Serialize, ToSchema)]
struct Install<'a> {
    id: Uuid,
    name: Option<&'a str>,
    #[schema(value_type = Vec<String>)]
    macs: &'a [Mac],
    image: String,
    disk: &'a DiskHints,
    /// Stands for this machine and this disk.
    target: String,
    attempt: Attempt,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct PrepareQuery {
    /// Look again, and do not repeat an earlier result. For the first call of a loop.
    #[serde(default)]
    afresh: bool,
}

#[derive(Serialize, ToSchema)]
#[serde(tag = "state", rename_all = "lowercase")]
enum Preparation {
    Ready,
    Working(Activity),
    Failed { message: String },
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct LogQuery {
    /// The `next` of an earlier reply.
    #[serde(default)]
    after: u64,
}

#[derive(Serialize, ToSchema)]
struct Log<'a> {
    lines: Vec<LogLine<'a>>,
    next: u64,
}

#[derive(Serialize, ToSchema)]
struct LogLine<'a> {
    /// When the server got it.
    #[schema(value_type = String, format = DateTime)]
    at: Timestamp,
    attempt: u64,
    /// The guest's own words.
    text: &'a str,
}

impl<'a> Install<'a> {
    fn of(membership: &Membership<'a>) -> Option<Self> {
        let instance = membership.stored.instance();
        Some(Self {
            id: instance.id,
            name: instance.name.as_deref(),
            macs: &instance.macs,
            image: membership.install()?.image.to_string(),
            disk: membership.disk_hints()?,
            target: membership.install_target()?,
            attempt: membership.attempt()?,
        })
    }
}

/// Arm machines to install: all of them, or none
#[utoipa::path(post, path = "/admin/v1/install", tag = "installs", params(Conditions),
    request_body = Order, responses(
    (status = 200, description = "What is armed", body = Installs),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn install(admin: Admin, body: Body) -> Reply {
    let request = admin.write(&[Access::Read, Access::Write]).await?;
    let order = Order::deserialize(admin.json_body(body).await?).map_err(HttpError::bad_request)?;
    let Order { instances, profile, erase, dry_run, confirmed } = order;
    if erase {
        admin.allow(&[Access::Erase]).await?;
    }
    if instances.is_empty() {
        return Err(FieldError::new("instances", "name at least one").into());
    }
    let instances = instances.iter().map(|key| Key::from(key.as_str())).collect();
    let order = InstallOrder { instances, profile, erase, confirmed };
    let receipt = admin.app.fleet.changes.install(Request { dry_run, ..request }, order).await?;
    let stored = receipt.changes.iter().filter_map(|change| change.subject.instance());
    let installs = stored.filter_map(|it| Install::of(&Membership::new(it, &receipt.objects)));
    reply::json(&Installs { installs: installs.collect(), warnings: &receipt.warnings })
}

/// Have this replica build the RAM system and fetch a profile's image, and say how far it is
#[utoipa::path(post, path = "/admin/v1/profiles/{name}/prepare", tag = "installs",
    params(("name" = String, Path), PrepareQuery), responses(
    (status = 200, description = "Ask again while it is working", body = Preparation),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn prepare(mut admin: Admin) -> Reply {
    admin.allow(&[Access::Read, Access::Write]).await?;
    let name = admin.name().await?;
    let PrepareQuery { afresh } = admin.query()?;
    admin.store()?;
    let service = admin.app.boot_service.get().ok_or_else(HttpError::not_found)?;
    let wait = Wait { timeout: PREPARE_TIMEOUT, afresh };
    reply::json(&match service.boots.prepare(&name, wait).await? {
        Readiness::Ready(()) => Preparation::Ready,
        Readiness::Working(activity) => Preparation::Working(activity),
        Readiness::Failed(message) => Preparation::Failed { message },
    })
}

/// Read what a machine's installers have logged
#[utoipa::path(get, path = "/admin/v1/instances/{key}/log", tag = "installs", params(Which, LogQuery), responses(
    (status = 200, description = "Oldest first", body = Log),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn log(mut admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let key = admin.key().await?;
    let after = admin.query::<LogQuery>()?.after.min(i64::MAX.cast_unsigned());
    let (stored, _) = admin.app.fleet.machines.stored(&key).await?;
    let batches = admin.store()?.log(stored.instance().id, after).await?;
    let lines = batches.iter().flat_map(|batch| {
        batch.lines.lines().map(|text| LogLine { at: batch.at, attempt: batch.attempt, text })
    });
    let next = batches.last().map_or(after, |batch| batch.number);
    reply::json(&Log { lines: lines.collect(), next })
}
