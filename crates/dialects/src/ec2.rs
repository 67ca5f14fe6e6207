//! EC2's instance metadata, the same at `latest` and at every dated version.
//!
//! Clients take an item that AWS always has for granted, and fail on a 404. So such an item gets a
//! placeholder where the record has no value for it. AWS lists them at
//! <https://docs.aws.amazon.com/AWSEC2/latest/UserGuide/ec2-instance-metadata.html>.

use std::net::IpAddr;

use firstlight_model::{json::scalar_text, network::Interface};
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::{
    Page, Tree,
    facts::{Facts, fingerprint},
    hollow,
    tree::{Directory, is_listable},
};

const ACCOUNT: &str = "000000000000";
const DEFAULT_IMAGE: &str = "ami-00000000";
const DEFAULT_ROLE: &str = "default";
const SECURITY_GROUP: &str = "default";
/// SDKs refuse credentials that have no expiry.
const NEVER: &str = "2099-01-01T00:00:00Z";

pub(crate) fn tree(facts: &Facts<'_>) -> Tree {
    let (region, zone) = region_and_zone(facts);
    let document = identity_document(facts, &region, &zone);
    let identity = Directory::default().text("document", format!("{document:#}"));
    let placement = Directory::default()
        .text("availability-zone", &zone)
        .text("availability-zone-id", zone)
        .text("region", region);
    let maintenance = Directory::default().text("history", "[]").text("scheduled", "[]");
    let services = Directory::default().text("domain", "amazonaws.com").text("partition", "aws");
    let meta_data = Directory::default()
        .text("ami-id", image(facts))
        .text("ami-launch-index", "0")
        .text("ami-manifest-path", "(unknown)")
        .directory("events", within("maintenance", maintenance))
        .text("hostname", &facts.hostname)
        .directory("iam", iam(facts))
        .text("instance-action", "none")
        .text("instance-id", &facts.id)
        .text("instance-life-cycle", if facts.is_spot() { "spot" } else { "on-demand" })
        .text("instance-type", facts.machine_type())
        .lines("ipv6", facts.ipv6())
        .text("local-hostname", &facts.hostname)
        .lines("local-ipv4", facts.local_ipv4())
        .lines("mac", facts.network.interfaces.first().map(|interface| interface.mac))
        .directory("network", within("interfaces", within("macs", interfaces(facts))))
        .directory("placement", placement)
        .text("profile", "default-hvm")
        .maybe("public-hostname", facts.public_ipv4().map(|_| &facts.hostname))
        .lines("public-ipv4", facts.public_ipv4())
        .directory("public-keys", public_keys(facts))
        .text("reservation-id", resource_id("r", &facts.id))
        .text("security-groups", SECURITY_GROUP)
        .directory("services", services)
        .directory("spot", spot(facts))
        .directory("tags", within("instance", tags(facts)))
        // ec2-metadata fails on a 404 for these, and cloud-init would take a listed `network` for
        // a config with no interfaces.
        .unlisted("network/interfaces/macs", Page::text(""))
        .unlisted("tags/instance", Page::text(""));
    Directory::default()
        .directory("dynamic", within("instance-identity", identity))
        .directory("meta-data", hollow::with_own_items(meta_data, facts))
        .page("user-data", facts.instance.userdata.clone().map(Page::text))
        .finish()
}

/// An id of AWS's form: a prefix, and 17 hex digits that follow from `name`.
fn resource_id(prefix: &str, name: &str) -> String {
    format!("{prefix}-{:017x}", fingerprint(name.as_bytes()))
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

fn image(facts: &Facts<'_>) -> String {
    facts.image().unwrap_or_else(|| DEFAULT_IMAGE.to_owned())
}

fn identity_document(facts: &Facts<'_>, region: &str, zone: &str) -> Value {
    json!({
        "accountId": ACCOUNT,
        "architecture": facts.field(&["architecture"]),
        "availabilityZone": zone,
        "billingProducts": null,
        "devpayProductCodes": null,
        "imageId": image(facts),
        "instanceId": facts.id,
        "instanceType": facts.machine_type(),
        "kernelId": null,
        "marketplaceProductCodes": null,
        "pendingTime": format!("{:.0}", facts.record.created_at),
        "privateIp": facts.local_ipv4(),
        "ramdiskId": null,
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

fn interfaces(facts: &Facts<'_>) -> Directory {
    let mut macs = Directory::default();
    for (number, nic) in facts.network.interfaces.iter().enumerate() {
        macs = macs.directory(&nic.mac.to_string(), interface(facts, number, nic));
    }
    macs
}

/// Addresses go on the first interface, as in the network config.
fn interface(facts: &Facts<'_>, number: usize, nic: &Interface) -> Directory {
    let mac = nic.mac.to_string();
    let items = Directory::default()
        .lines("device-number", [number])
        .text("interface-id", resource_id("eni", &mac))
        .text("local-hostname", &facts.hostname)
        .text("mac", mac)
        .text("owner-id", ACCOUNT)
        .text("security-group-ids", "sg-00000000")
        .text("security-groups", SECURITY_GROUP)
        .text("subnet-id", "subnet-00000000")
        // Without this, cloud-init takes the guest for EC2-Classic, and sets up its network twice.
        .text("vpc-id", "vpc-00000000");
    if number > 0 {
        return items.text("local-ipv4s", "");
    }
    let subnet_of = |ip| facts.assignment(ip).map(|entry| entry.net.trunc());
    let local_ipv4 = facts.local_ipv4().as_ref().map(IpAddr::to_string).unwrap_or_default();
    let mut associations = Directory::default();
    if let Some(public) = facts.public_ipv4() {
        associations = associations.text(&public.to_string(), &local_ipv4);
    }
    items
        .directory("ipv4-associations", associations)
        .lines("ipv6s", facts.ipv6())
        .text("local-ipv4s", local_ipv4)
        .maybe("public-hostname", facts.public_ipv4().map(|_| &facts.hostname))
        .lines("public-ipv4s", facts.public_ipv4())
        .lines("subnet-ipv4-cidr-block", subnet_of(facts.local_ipv4()))
        .lines("subnet-ipv6-cidr-blocks", subnet_of(facts.ipv6()))
}

fn spot(facts: &Facts<'_>) -> Directory {
    let time = facts.termination_time().map(aws_time);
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
    let last_updated = format!("{:.0}", facts.record.updated_at);
    let credentials = json!({
        "Code": "Success",
        "LastUpdated": last_updated,
        "Type": "AWS-HMAC",
        "AccessKeyId": key_id,
        "SecretAccessKey": secret,
        "Token": field("Token").or_else(|| field("SessionToken")).unwrap_or_default(),
        "Expiration": field("Expiration").map_or_else(|| NEVER.to_owned(), aws_time),
    });
    let role = field("Role").filter(|role| is_listable(role));
    let role = role.as_deref().unwrap_or(DEFAULT_ROLE);
    // Some clients take the role's name from the end of the ARN.
    let info = json!({
        "Code": "Success",
        "LastUpdated": last_updated,
        "InstanceProfileArn": format!("arn:aws:iam::{ACCOUNT}:instance-profile/{role}"),
        "InstanceProfileId": format!("AIPA{:017X}", fingerprint(role.as_bytes())),
    });
    let roles = Directory::default().text(role, format!("{credentials:#}"));
    Directory::default().text("info", format!("{info:#}")).directory("security-credentials", roles)
}

/// In UTC and whole seconds, which is all that some SDKs can parse.
fn aws_time(text: String) -> String {
    text.parse::<Timestamp>().map_or(text, |time| format!("{time:.0}"))
}
