//! The answer to `firstlight explain`.

use std::net::IpAddr;

use firstlight_model::{
    Event, Instance, Key, Mac,
    timeline::{Diagnosis, State, boots},
};
use firstlight_store::Lookup;
use jiff::Timestamp;
use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use super::{
    diagnosis::diagnose,
    sources::{ValueSource, sources},
};
use crate::{
    attempt::Attempt, boot::Boots, error::Error, fleet::Fleet, machines::Machine, membership::Urls,
    records::Found, timeline::ShownEvent,
};

#[derive(Serialize, ToSchema)]
pub struct Explanation {
    /// Null for a caller that has no record.
    id: Option<Uuid>,
    name: Option<String>,
    /// Whom the caller is taken for, and why.
    identity: String,
    /// What its firmware would get now.
    netboot: String,
    /// What its guest would get now.
    metadata: String,
    /// Its groups, in the order in which they apply.
    groups: Vec<String>,
    /// Which of them gave which value.
    sources: Vec<ValueSource>,
    /// Its latest one-time boot.
    attempt: Option<Attempt>,
    diagnosis: Diagnosis,
    /// The boots that are on record, oldest first.
    boots: Vec<Vec<ShownEvent>>,
}

enum Caller {
    Named,
    Mac(Mac),
    Address(IpAddr),
}

/// `text` is a name, an id, a MAC or an IP address.
pub async fn explain(
    fleet: &Fleet,
    netboot: Option<&Boots>,
    text: &str,
) -> Result<Explanation, Error> {
    let (caller, found) = find(fleet, text).await?;
    let machine = match found {
        Some(found) => Some(fleet.machines.preview(found, &Urls::placeholder().server).await?),
        None => None,
    };
    let instance = machine.as_ref().map(Machine::instance);
    let mut events = match (instance, &caller) {
        (Some(instance), _) => fleet.timeline.of_instance(instance).await?,
        (None, Caller::Mac(mac)) => fleet.timeline.of_subjects(vec![mac.to_string()]).await?,
        (None, Caller::Address(ip)) => fleet.timeline.of_subjects(vec![ip.to_string()]).await?,
        (None, Caller::Named) => return Err(Error::not_found("instance", text)),
    };
    let mac = match caller {
        Caller::Mac(mac) => Some(mac),
        _ => instance.and_then(|instance| instance.macs.first().copied()),
    };
    let netboot = match (mac, netboot) {
        (Some(mac), Some(netboot)) => netboot.explain(mac).await,
        (Some(_), None) => {
            "Nothing, since this server has not started to boot machines.".to_owned()
        }
        (None, _) => "Nothing. Firmware is known by its MAC, and there is none here.".to_owned(),
    };
    let membership = machine.as_ref().map(Machine::membership);
    let now = Timestamp::now();
    let mut diagnosis = match &membership {
        Some(membership) => diagnose(&events, membership, now),
        None => Diagnosis::of(&events, None, now),
    };
    if let Some(machine) = &machine
        && let Some(missed) = missed_call(fleet, machine, &events).await?
    {
        let (step, at, cause) = (Some(missed.step), Some(missed.at), Some(missed.detail.clone()));
        diagnosis = Diagnosis { state: State::Refused, step, at, cause };
        events.push(missed);
    }
    let shown = |boot: &[Event]| boot.iter().cloned().map(ShownEvent::from).collect();
    Ok(Explanation {
        id: instance.map(|instance| instance.id),
        name: instance.and_then(|instance| instance.name.clone()),
        identity: identity(&caller, instance),
        netboot,
        metadata: metadata(fleet, machine.as_ref()),
        groups: membership.iter().flat_map(|it| it.group_names()).map(str::to_owned).collect(),
        sources: membership.as_ref().map(sources).unwrap_or_default(),
        attempt: membership.and_then(|membership| membership.attempt()),
        diagnosis,
        boots: boots(&events).into_iter().map(shown).collect(),
    })
}

/// A name may look like a MAC or an address, and then the name wins.
async fn find(fleet: &Fleet, text: &str) -> Result<(Caller, Option<Found>), Error> {
    let store = fleet.required_store()?;
    let named = store.find(Lookup::Key(&Key::from(text))).await?;
    Ok(match (named, text.parse::<IpAddr>(), text.parse()) {
        (None, Ok(ip), _) => {
            (Caller::Address(ip.to_canonical()), store.find(Lookup::Address(ip)).await?)
        }
        (None, _, Ok(mac)) => (Caller::Mac(mac), store.find(Lookup::Mac(mac)).await?),
        (named, ..) => (Caller::Named, named),
    })
}

/// A request that was made for one of its addresses after all else that it did, and was not taken
/// for its own. An untrusted proxy's word is kept off the machine's own timeline, since anyone can
/// send that header.
async fn missed_call(
    fleet: &Fleet,
    machine: &Machine,
    own: &[Event],
) -> Result<Option<Event>, Error> {
    let since = own.last().map(|event| event.at).max(Some(machine.record().updated_at));
    let last = fleet.timeline.at_addresses(machine.instance()).await?.pop();
    Ok(last.filter(|event| event.refused && Some(event.at) > since))
}

fn identity(caller: &Caller, instance: Option<&Instance>) -> String {
    let Some(instance) = instance else {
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

fn metadata(fleet: &Fleet, machine: Option<&Machine>) -> String {
    let machine = match machine {
        Some(machine) => machine,
        None if fleet.has_upstream() => return "Whatever the upstream has for its address.".into(),
        None => return "404 on every route.".into(),
    };
    if let Err(fault) = machine.check_documents() {
        return format!("500 in place of its userdata and vendordata: {fault}");
    }
    let instance = machine.instance();
    let userdata =
        instance.userdata.as_ref().map(|bytes| format!("{} bytes of userdata", bytes.len()));
    let is_ticket_only = instance.addresses.is_empty() && instance.tap.is_none();
    let condition = match (is_ticket_only, fleet.require_token, instance.require_token) {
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
