//! EC2's instance metadata, the same at `latest` and at every dated version.

use firstlight_model::json::scalar_text;
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::{
    Page, Tree,
    facts::{Facts, first_line},
    tree::{Directory, is_listable},
};

const DEFAULT_ROLE: &str = "default";
/// SDKs refuse credentials that have no expiry.
const NEVER: &str = "2099-01-01T00:00:00Z";

pub(crate) fn tree(facts: &Facts<'_>) -> Tree {
    let (region, zone) = region_and_zone(facts);
    let document = identity_document(facts, &region, &zone);
    let identity = Directory::default().text("document", format!("{document:#}"));
    let placement = Directory::default().text("availability-zone", zone).text("region", region);
    let is_spot = facts.document["spot"].is_object();
    let meta_data = Directory::default()
        .maybe("ami-id", image(facts))
        .text("hostname", &facts.hostname)
        .directory("iam", iam(facts))
        .text("instance-id", &facts.id)
        .text("instance-life-cycle", if is_spot { "spot" } else { "on-demand" })
        .maybe("instance-type", facts.machine_type())
        .lines("ipv6", facts.ipv6())
        .text("local-hostname", &facts.hostname)
        .lines("local-ipv4", facts.local_ipv4())
        .lines("mac", facts.network.interfaces.first().map(|interface| interface.mac))
        .directory("network", within("interfaces", within("macs", interfaces(facts))))
        .directory("placement", placement)
        .maybe("public-hostname", facts.public_ipv4().map(|_| &facts.hostname))
        .lines("public-ipv4", facts.public_ipv4())
        .directory("public-keys", public_keys(facts))
        .directory("spot", spot(facts))
        .directory("tags", within("instance", tags(facts)));
    Directory::default()
        .directory("dynamic", within("instance-identity", identity))
        .directory("meta-data", meta_data)
        .page("user-data", facts.instance.userdata.clone().map(Page::text))
        .finish()
}

fn within(name: &str, child: Directory) -> Directory {
    Directory::default().directory(name, child)
}

/// cloud-init and botocore take the region to be the zone less its last character, while other
/// clients read it from the identity document. So a facility `ams1` has the one zone `ams1a`.
fn region_and_zone(facts: &Facts<'_>) -> (String, String) {
    let region = facts.field(&["region"]);
    let Some(zone) = facts.field(&["availability_zone"]) else {
        let region = region.unwrap_or_else(|| facts.zone());
        return (region.clone(), region + "a");
    };
    let mut stem = zone.clone();
    stem.pop();
    (region.unwrap_or(stem), zone)
}

fn image(facts: &Facts<'_>) -> Option<String> {
    first_line(&facts.document["operating_system"]["slug"])
}

fn identity_document(facts: &Facts<'_>, region: &str, zone: &str) -> Value {
    json!({
        "accountId": "000000000000",
        "architecture": facts.field(&["architecture"]),
        "availabilityZone": zone,
        "imageId": image(facts),
        "instanceId": facts.id,
        "instanceType": facts.machine_type(),
        "pendingTime": format!("{:.0}", facts.record.created_at),
        "privateIp": facts.local_ipv4(),
        "region": region,
        "version": "2017-09-30",
    })
}

/// The names are ours, since crawlers merge equal ones and choke on a second `=`.
fn public_keys(facts: &Facts<'_>) -> Directory {
    facts.ssh_keys().into_iter().enumerate().fold(Directory::default(), |keys, (n, key)| {
        let formats = Directory::default().text("openssh-key", key);
        keys.labelled(&n.to_string(), format!("{n}=key-{n}"), formats)
    })
}

/// Addresses go on the first interface, as in the network config.
fn interfaces(facts: &Facts<'_>) -> Directory {
    let subnet_of = |ip| {
        let entry = facts.network.addresses.iter().find(|entry| Some(entry.net.addr()) == ip);
        entry.map(|entry| entry.net.trunc())
    };
    let mut macs = Directory::default();
    for (number, interface) in facts.network.interfaces.iter().enumerate() {
        let mac = interface.mac.to_string();
        let mut items = Directory::default().lines("device-number", [number]).text("mac", &mac);
        if number == 0 {
            items = items
                .lines("ipv6s", facts.ipv6())
                .lines("local-ipv4s", facts.local_ipv4())
                .lines("public-ipv4s", facts.public_ipv4())
                .lines("subnet-ipv4-cidr-block", subnet_of(facts.local_ipv4()))
                .lines("subnet-ipv6-cidr-blocks", subnet_of(facts.ipv6()));
        }
        macs = macs.directory(&mac, items);
    }
    macs
}

fn spot(facts: &Facts<'_>) -> Directory {
    let time = first_line(&facts.document["spot"]["termination_time"]).map(aws_time);
    let action = time.as_ref().map(|time| json!({"action": "terminate", "time": time}).to_string());
    Directory::default().maybe("instance-action", action).maybe("termination-time", time)
}

/// The tag `role=web` is the key `role` with the value `web`.
fn tags(facts: &Facts<'_>) -> Directory {
    facts.tags().iter().fold(Directory::default(), |tags, tag| {
        let (key, value) = tag.split_once('=').unwrap_or((tag, ""));
        tags.text(key, value)
    })
}

fn iam(facts: &Facts<'_>) -> Directory {
    // Takes `access_key_id`, and also `AccessKeyId` as pasted from AWS's own tools.
    let field = |wanted: &str| {
        let mut members = facts.document["iam"].as_object()?.iter();
        scalar_text(members.find(|(key, _)| key.replace('_', "").eq_ignore_ascii_case(wanted))?.1)
    };
    let (Some(key_id), Some(secret)) = (field("AccessKeyId"), field("SecretAccessKey")) else {
        return Directory::default();
    };
    let credentials = json!({
        "Code": "Success",
        "LastUpdated": format!("{:.0}", facts.record.updated_at),
        "Type": "AWS-HMAC",
        "AccessKeyId": key_id,
        "SecretAccessKey": secret,
        "Token": field("Token").or_else(|| field("SessionToken")).unwrap_or_default(),
        "Expiration": field("Expiration").map_or_else(|| NEVER.to_owned(), aws_time),
    });
    let role = field("Role").filter(|role| is_listable(role));
    let role = role.as_deref().unwrap_or(DEFAULT_ROLE);
    within("security-credentials", Directory::default().text(role, format!("{credentials:#}")))
}

/// In UTC and whole seconds, which is all that some SDKs can parse.
fn aws_time(text: String) -> String {
    text.parse::<Timestamp>().map_or(text, |time| format!("{time:.0}"))
}
