//! Notes a guest that asks for its configuration at a path that has none.

use std::time::Instant;

use firstlight_fleet::Who;
use firstlight_model::{Event, Step};
use http::request::Parts;
use jiff::Timestamp;

use super::{call::Client, route::split_ticket};
use crate::app::App;

/// The names that cloud-init's NoCloud appends to its URL, with no slash of its own.
pub(super) const NOCLOUD_NAMES: [&str; 4] =
    ["meta-data", "user-data", "vendor-data", "network-config"];
/// Without a ticket, only paths that end so count. Agents probe for every cloud, and browsers ask
/// for icons, and neither is a failed boot.
const OTHER_ENDINGS: [&str; 5] = ["/report", "/phone-home", ".cfg", ".ign", ".ks"];
const MAX_SHOWN_LENGTH: usize = 100;
/// A longer segment may be a ticket, which must stay off the timeline.
const MAX_SHOWN_SEGMENT: usize = 32;

/// False if the request cannot be put down to a machine.
pub(crate) async fn note_wrong_path(app: &App, client: &Client<'_>, parts: &Parts) -> bool {
    let Some((id, path)) = caller_and_path(app, client, parts).await else { return false };
    let hint = if NOCLOUD_NAMES.iter().any(|name| path.ends_with(name)) {
        "cloud-init's URL must end in /nocloud/, with that slash"
    } else {
        "check the URL in its cmdline or its answer file"
    };
    let reason = format!("wrong path: nothing answers {} {path}; {hint}", parts.method);
    let timeline = &app.fleet.timeline;
    if timeline.is_news(Who::Id(id), Step::Metadata, Some(&reason), Instant::now()) {
        let address = client.address(app, &parts.headers);
        let event = Event::new(Timestamp::now(), Step::Metadata, reason);
        timeline.note(Event { refused: true, instance: Some(id), address, ..event });
    }
    true
}

async fn caller_and_path(
    app: &App,
    client: &Client<'_>,
    parts: &Parts,
) -> Option<(uuid::Uuid, String)> {
    let tickets = &app.fleet.tickets;
    let (ticket, path) = split_ticket(parts.uri.path());
    if let Some(ticket) = ticket {
        if let Some(id) = tickets.instance_of(ticket) {
            return Some((id, format!("/t/…{}", shown(path))));
        }
        let name = NOCLOUD_NAMES.iter().find(|name| ticket.ends_with(**name))?;
        let id = tickets.instance_of(ticket.strip_suffix(name)?)?;
        return Some((id, format!("/t/…{name}")));
    }
    let mut endings = NOCLOUD_NAMES.iter().chain(&OTHER_ENDINGS);
    if !endings.any(|ending| path.ends_with(ending)) && !path.starts_with("/nocloud") {
        return None;
    }
    let id = match client.tap_owner {
        Some(owner) => owner.id,
        None => {
            let address = client.address(app, &parts.headers)?;
            app.store()?.by_address(address).await.ok()??.instance.id
        }
    };
    Some((id, shown(path)))
}

fn shown(path: &str) -> String {
    let short = |segment| if str::len(segment) > MAX_SHOWN_SEGMENT { "…" } else { segment };
    let segments: Vec<_> = path.split('/').map(short).collect();
    segments.join("/").chars().take(MAX_SHOWN_LENGTH).collect()
}
