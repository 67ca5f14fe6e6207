//! What we would do for one caller and why, and where its last boot stopped.

use std::{net::IpAddr, sync::Arc};

use firstlight_model::{
    Event, Key, Mac, Record,
    timeline::{Diagnosis, boots},
};
use firstlight_store::{Error, Store};
use jiff::Timestamp;
use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{
    Admin, Problem,
    events::{timeline, timeline_of},
};
use crate::{
    App,
    auth::Access,
    reply::{self, Refusal, Reply},
};

#[derive(Serialize, ToSchema)]
struct Explanation {
    /// Null for a caller that has no record.
    id: Option<Uuid>,
    name: Option<String>,
    /// Whom the caller is taken for, and why.
    identity: String,
    /// What its firmware would get now.
    netboot: String,
    /// What its guest would get now.
    metadata: String,
    diagnosis: Diagnosis,
    /// The boots that are on record, oldest first.
    boots: Vec<Vec<Event>>,
}

enum Caller {
    Named,
    Mac(Mac),
    Address(IpAddr),
}

/// Explain what a machine would get, and where its last boot stopped
#[utoipa::path(get, path = "/admin/v1/explain/{caller}", tag = "boots",
    params(("caller" = String, Path, description = "A name, id, MAC or IP address")), responses(
    (status = 200, description = "The explanation", body = Explanation),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn explain(mut admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let text = admin.name().await?;
    let (app, store) = (&admin.app, admin.store()?);
    let (caller, record) = find(store, &text).await?;
    let record = record.as_deref();
    let events = match (record, &caller) {
        (Some(record), _) => timeline(store, record).await?,
        (None, Caller::Mac(mac)) => timeline_of(store, vec![mac.to_string()]).await?,
        (None, Caller::Address(ip)) => timeline_of(store, vec![ip.to_string()]).await?,
        (None, Caller::Named) => return Err(Error::NotFound(text.as_str().into()).into()),
    };
    let mac = match caller {
        Caller::Mac(mac) => Some(mac),
        _ => record.and_then(|record| record.instance.macs.first().copied()),
    };
    reply::json(&Explanation {
        id: record.map(|record| record.instance.id),
        name: record.and_then(|record| record.instance.name.clone()),
        identity: identity(&caller, record),
        netboot: match mac {
            Some(mac) => app.explain_netboot(mac).await,
            None => "Nothing. Firmware is known by its MAC, and there is none here.".to_owned(),
        },
        metadata: metadata(app, record),
        diagnosis: Diagnosis::of(&events, record, Timestamp::now()),
        boots: boots(&events).into_iter().map(<[Event]>::to_vec).collect(),
    })
}

/// A name may look like a MAC or an address, and then the name wins.
async fn find(store: &Store, text: &str) -> Result<(Caller, Option<Arc<Record>>), Refusal> {
    let named = store.by_key(&Key::from(text)).await?;
    Ok(match (named, text.parse::<IpAddr>(), text.parse()) {
        (None, Ok(ip), _) => (Caller::Address(ip.to_canonical()), store.by_address(ip).await?),
        (None, _, Ok(mac)) => (Caller::Mac(mac), store.by_mac(mac).await?),
        (named, ..) => (Caller::Named, named),
    })
}

fn identity(caller: &Caller, record: Option<&Record>) -> String {
    let Some(instance) = record.map(|record| &record.instance) else {
        return "No instance has it. `firstlight adopt` makes one.".to_owned();
    };
    let name = instance.name.clone().unwrap_or_else(|| instance.id.to_string());
    match caller {
        Caller::Mac(mac) => format!("{name}, which lists the MAC {mac}."),
        Caller::Address(ip) => {
            let holding = instance.addresses.iter().filter(|address| address.contains(*ip));
            let longest =
                holding.max_by_key(|address| address.prefix_len()).map(ToString::to_string);
            format!(
                "{name}, whose {} is the longest prefix that holds {ip}.",
                longest.unwrap_or_default()
            )
        }
        Caller::Named => {
            let addresses = instance.addresses.iter().map(ToString::to_string);
            let tap = instance.tap.iter().map(|tap| format!("the tap {tap}"));
            let known_by: Vec<_> =
                instance.macs.iter().map(Mac::to_string).chain(addresses).chain(tap).collect();
            if known_by.is_empty() {
                format!(
                    "{name}, which has no address, MAC or tap, and so is reached only by a ticket."
                )
            } else {
                format!("{name}, known by {}.", known_by.join(", "))
            }
        }
    }
}

fn metadata(app: &App, record: Option<&Record>) -> String {
    let Some(instance) = record.map(|record| &record.instance) else {
        let has_upstream = app.records.upstream.is_some();
        return if has_upstream {
            "Whatever the upstream has for its address."
        } else {
            "404 on every route."
        }
        .to_owned();
    };
    let userdata =
        instance.userdata.as_ref().map(|bytes| format!("{} bytes of userdata", bytes.len()));
    let is_ticket_only = instance.addresses.is_empty() && instance.tap.is_none();
    let condition = match (is_ticket_only, app.config.guests.require_token, instance.require_token)
    {
        (true, ..) => ", but only with a ticket, since it has no address",
        (_, true, _) => ", but only with a token or a ticket (--require-token)",
        (_, _, true) => ", but only with a token or a ticket (its require_token)",
        _ => "",
    };
    format!(
        "Its record in every dialect, with {}{condition}.",
        userdata.as_deref().unwrap_or("no userdata")
    )
}
