//! Boot events, and the machines that tried to boot without a record.

use std::{collections::HashMap, net::IpAddr};

use firstlight_fleet::ShownEvent;
use firstlight_model::Mac;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::request::{Admin, Problem, page_size};
use crate::{
    auth::Access,
    reply::{self, Reply},
};

const MAX_STRANGERS: usize = 200;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
struct Query {
    /// Only this instance's, by id or name.
    instance: Option<String>,
    /// The `next` of an earlier reply. Without it, the latest events.
    #[param(format = "uint64")]
    after: Option<u64>,
    #[param(minimum = 1, maximum = 1000, default = 100)]
    limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
struct EventPage {
    /// Oldest first.
    events: Vec<NamedEvent>,
    /// Pass it as `after` to follow on.
    next: u64,
}

#[derive(Serialize, ToSchema)]
struct NamedEvent {
    #[serde(flatten)]
    event: ShownEvent,
    /// The instance's name.
    name: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Strangers {
    /// The most recent first.
    strangers: Vec<Stranger>,
}

#[derive(Serialize, ToSchema)]
struct Stranger {
    #[schema(value_type = Option<String>)]
    mac: Option<Mac>,
    #[schema(value_type = Option<String>)]
    address: Option<IpAddr>,
    #[schema(value_type = String, format = DateTime)]
    first_seen: Timestamp,
    last: ShownEvent,
}

/// List boot events
#[utoipa::path(get, path = "/admin/v1/events", tag = "boots", params(Query), responses(
    (status = 200, description = "The events", body = EventPage),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn list_events(admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let (Query { instance, after, limit }, store) = (admin.query()?, admin.store()?);
    let limit = page_size(limit)?;
    let mut found = match instance.as_deref().map(Into::into) {
        None => store.events(after, limit).await?,
        Some(key) => {
            let fleet = &admin.app.fleet;
            let (stored, _) = fleet.machines.stored(&key).await?;
            let mut all = fleet.timeline.of_instance(stored.instance()).await?;
            all.sort_by_key(|event| event.number);
            let start = after.map_or(all.len().saturating_sub(limit), |after| {
                all.partition_point(|event| event.number <= after)
            });
            all.into_iter().skip(start).take(limit).collect()
        }
    };
    let next = found.last().map(|event| event.number).or(after).unwrap_or(0);
    found.sort_by_key(|event| event.at);
    let mut events = Vec::with_capacity(found.len());
    let mut names = HashMap::new();
    for event in found {
        if let Some(id) = event.instance.filter(|id| !names.contains_key(id)) {
            names
                .insert(id, store.by_id(id).await?.and_then(|record| record.instance.name.clone()));
        }
        let name = event.instance.and_then(|id| names.get(&id)?.clone());
        events.push(NamedEvent { event: event.into(), name });
    }
    reply::json(&EventPage { events, next })
}

/// List machines that have called, and still have no record
#[utoipa::path(get, path = "/admin/v1/unknown", tag = "boots", responses(
    (status = 200, description = "The machines", body = Strangers),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn list_strangers(admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let store = admin.store()?;
    let mut by_subject = HashMap::<String, Stranger>::new();
    for event in store.stranger_events().await? {
        let (at, address) = (event.at, event.address);
        let subject = event.subject();
        let first = Stranger { mac: event.mac, address, first_seen: at, last: event.into() };
        let stranger = by_subject.entry(subject).or_insert(first);
        (stranger.first_seen, stranger.address) = (at, stranger.address.or(address));
    }
    let mut candidates: Vec<_> = by_subject.into_values().collect();
    candidates.sort_by_key(|stranger| std::cmp::Reverse(stranger.last.at));
    let mut strangers = Vec::new();
    for stranger in candidates {
        let owner = match (stranger.mac, stranger.address) {
            (Some(mac), _) => store.by_mac(mac).await?,
            (None, Some(ip)) => store.by_address(ip).await?,
            (None, None) => continue,
        };
        strangers.extend(owner.is_none().then_some(stranger));
        if strangers.len() == MAX_STRANGERS {
            break;
        }
    }
    reply::json(&Strangers { strangers })
}
