//! Lists instances, a page at a time.

use std::net::IpAddr;

use firstlight_model::{
    Address, Event, FieldError, InstanceForm, Mac, Record, Status, timeline::Diagnosis,
};
use firstlight_store::Filter;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::{Admin, Problem, page_size};
use crate::{
    auth::Access,
    body,
    reply::{self, Reply},
};

const EVENTS_IN_A_BOOT: usize = 24;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct Query {
    /// The whole name.
    name: Option<String>,
    /// Part of the name or host name, in any letter case.
    search: Option<String>,
    /// One of the metadata's `tags`.
    tag: Option<String>,
    /// The instance that a caller from this IP address is taken for.
    #[param(value_type = Option<String>, pattern = "^[0-9A-Fa-f:.]{2,45}$")]
    address: Option<IpAddr>,
    #[param(pattern = "^[0-9A-Fa-f:.-]{12,17}$")]
    mac: Option<String>,
    /// At most this many. A page of large records may end sooner.
    #[param(minimum = 1, maximum = 1000, default = 100)]
    limit: Option<usize>,
    /// By id unless told. In order of name, a cursor ends with its instance, and then gets 404.
    #[serde(default)]
    #[param(inline)]
    order: Order,
    /// The `next` of the page before.
    cursor: Option<Uuid>,
    /// Leave the documents out, and say where each last boot stands.
    #[serde(default)]
    brief: bool,
}

#[derive(Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Order {
    #[default]
    Id,
    Name,
}

#[derive(Serialize, ToSchema)]
struct InstancePage<'a> {
    instances: Vec<Entry<'a>>,
    /// The `cursor` of the next page, or null on the last.
    next: Option<Uuid>,
    /// How many instances there are in all, whatever the filter.
    stored: usize,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
enum Entry<'a> {
    Whole(InstanceForm<'a>),
    Brief(Brief<'a>),
}

#[derive(Serialize, ToSchema)]
struct Brief<'a> {
    id: Uuid,
    name: Option<&'a str>,
    hostname: Option<String>,
    tags: Vec<String>,
    #[schema(value_type = Vec<String>)]
    addresses: &'a [Address],
    #[schema(value_type = Vec<String>)]
    macs: &'a [Mac],
    status: Status,
    last_boot: Diagnosis,
}

impl<'a> Entry<'a> {
    /// Brief if it is given the record's events, newest first.
    fn new(record: &'a Record, events: Option<Vec<Event>>) -> Self {
        let Some(mut events) = events else { return Self::Whole(record.into()) };
        events.sort_by_key(|event| (event.at, event.number));
        let last_boot = Diagnosis::of(&events, Some(record), Timestamp::now());
        let instance = &record.instance;
        let (hostname, tags) = instance.hostname_and_tags();
        let (id, name, status) = (instance.id, instance.name.as_deref(), record.into());
        Self::Brief(Brief {
            id,
            name,
            hostname,
            tags,
            addresses: &instance.addresses,
            macs: &instance.macs,
            status,
            last_boot,
        })
    }
}

/// List instances
#[utoipa::path(get, path = "/admin/v1/instances", tag = "instances", params(Query), responses(
    (status = 200, description = "One page", body = InstancePage),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn list(admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let Query { name, search, tag, address, mac, limit, order, cursor, brief } = admin.query()?;
    let limit = page_size(limit)?;
    let mac = mac
        .map(|mac| mac.parse::<Mac>())
        .transpose()
        .map_err(|error| FieldError::new("mac", error))?;
    let filter = Filter { name, search, tag, address, mac, by_name: order == Order::Name };
    let page = admin.store()?.list(filter, cursor.unwrap_or_default(), limit).await?;
    let subjects =
        page.records.iter().filter(|_| brief).map(|record| record.instance.id.to_string());
    let mut timelines =
        admin.store()?.timelines(subjects.collect(), EVENTS_IN_A_BOOT).await?.into_iter();
    let stored = admin.store()?.instance_count();
    let size = page.records.iter().map(|record| record.instance.heap_size()).sum();
    body::aside(size, move || {
        let instances =
            page.records.iter().map(|record| Entry::new(record, timelines.next())).collect();
        reply::json(&InstancePage { instances, next: page.next, stored })
    })
    .await
}
