//! Lists instances, a page at a time.

use std::net::IpAddr;

use firstlight_fleet::{
    Error, Membership,
    explain::diagnose,
    forms::{self, StatusForm, WithStatus},
};
use firstlight_model::{
    Address, Event, FieldError, Group, InstanceForm, Mac, Objects, StoredInstance,
    timeline::Diagnosis,
};
use firstlight_store::Filter;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::request::{Admin, Problem, page_size};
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
    /// A group that it is in. A page may then be short or empty, and still have a `next`.
    group: Option<String>,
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
#[expect(clippy::large_enum_variant, reason = "all entries of a page are of one variant")]
enum Entry<'a> {
    #[schema(value_type = InstanceForm)]
    Whole(WithStatus<'a, StatusForm>),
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
    status: StatusForm,
    last_boot: Diagnosis,
}

impl<'a> Entry<'a> {
    /// Brief if it is given the record's events, newest first.
    fn new(stored: &'a StoredInstance, objects: &Objects, events: Option<Vec<Event>>) -> Self {
        let Some(mut events) = events else { return Self::Whole(forms::instance(stored, objects)) };
        events.sort_by_key(|event| (event.at, event.number));
        let membership = Membership::new(stored, objects);
        let last_boot = diagnose(&events, &membership, Timestamp::now());
        let instance = stored.instance();
        let (hostname, tags) = instance.hostname_and_tags();
        let (id, name) = (instance.id, instance.name.as_deref());
        let status = StatusForm::of(&membership);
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
    let Query { name, search, tag, group, address, mac, limit, order, cursor, brief } =
        admin.query()?;
    let limit = page_size(limit)?;
    let mac = mac
        .map(|mac| mac.parse::<Mac>())
        .transpose()
        .map_err(|error| FieldError::new("mac", error))?;
    let filter = Filter { name, search, tag, address, mac, by_name: order == Order::Name };
    let store = admin.store()?;
    let mut page = store.list_instances(filter, cursor.unwrap_or_default(), limit).await?;
    store.catch_up().await?;
    let objects = store.objects();
    if let Some(group) = group {
        objects.get::<Group>(&group).ok_or_else(|| Error::not_found("group", &group))?;
        page.instances.retain(|it| Membership::new(it, &objects).group_names().contains(&&*group));
    }
    let subjects = page.instances.iter().filter(|_| brief).map(|it| it.instance().id.to_string());
    let mut timelines = store.timelines(subjects.collect(), EVENTS_IN_A_BOOT).await?.into_iter();
    let stored = store.instance_count();
    let size = page.instances.iter().map(StoredInstance::heap_size).sum();
    body::off_worker(size, move || {
        let entries = page.instances.iter().map(|it| Entry::new(it, &objects, timelines.next()));
        reply::json(&InstancePage { instances: entries.collect(), next: page.next, stored })
    })
    .await
}
