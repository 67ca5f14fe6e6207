//! What GCE's metadata says about one record.
//!
//! Clients take a key that GCE always has for granted, so such a key gets a placeholder where the
//! record has no value for it. Google lists them at
//! <https://cloud.google.com/compute/docs/metadata/predefined-metadata-keys>.

use base64::{Engine, prelude::BASE64_STANDARD};
use firstlight_model::json::scalar_text;
use serde_json::{Map, Value, json};

use super::hex_fingerprint;
use crate::{
    facts::{Facts, fingerprint},
    tree::is_listable,
};

/// cloud-init gives this user's keys to the image's default user, and drops those of others.
const DEFAULT_SSH_USER: &str = "cloudinit";
const PROJECT: &str = "firstlight";

pub(super) fn root(facts: &Facts<'_>) -> Value {
    let metadata = facts.instance.metadata.as_ref();
    let image = facts.image().map(|name| format!("projects/{PROJECT}/global/images/{name}"));
    let instance = json!({
        "attributes": attributes(facts),
        "cpu-platform": "Unknown CPU Platform",
        "description": "",
        "guest-attributes": {},
        "hostname": facts.hostname,
        "id": id(facts),
        "image": image.unwrap_or_default(),
        "machine-type": format!("projects/0/machineTypes/{}", facts.machine_type()),
        "maintenance-event": "NONE",
        // Lets one watch on the root stand for the fields that only `/metadata` shows.
        "metadata-digest": hex_fingerprint(metadata.map_or(&[], |text| text.bytes())),
        "name": facts.instance.name.as_ref().unwrap_or(&facts.hostname),
        "network-interfaces": interfaces(facts),
        "preempted": flag(facts.termination_time().is_some()),
        "remaining-cpu-time": -1,
        "scheduling": {
            "automatic-restart": flag(!facts.is_spot()),
            "on-host-maintenance": "TERMINATE",
            "preemptible": flag(facts.is_spot()),
        },
        "service-accounts": {},
        "tags": facts.tags(),
        "virtual-clock": {"drift-token": "0"},
        "zone": format!("projects/0/zones/{}", facts.zone()),
    });
    let project = json!({"attributes": {}, "numeric-project-id": 0, "project-id": PROJECT});
    Value::from_iter([("instance", instance), ("project", project)])
}

/// Google's guest agent reads no metadata at all unless this is a number. But a guest runs its
/// first boot again when its id changes, so a record gets a number only by asking for one.
fn id(facts: &Facts<'_>) -> Value {
    let number = match scalar_text(&facts.document["gce_id"]).as_deref().map(str::trim) {
        // 63 bits, for the clients that read it into a signed integer.
        Some(text) if text.eq_ignore_ascii_case("auto") => {
            Some(fingerprint(facts.id.as_bytes()) >> 1)
        }
        Some(text) => text.parse().ok(),
        None => None,
    };
    let number = number.or_else(|| facts.document["id"].as_u64());
    number.map_or_else(|| facts.id.as_str().into(), Value::from)
}

fn flag(is_set: bool) -> &'static str {
    if is_set { "TRUE" } else { "FALSE" }
}

fn attributes(facts: &Facts<'_>) -> Map<String, Value> {
    let custom = facts.customdata().filter(|(key, _)| is_listable(key));
    let mut attributes: Map<_, _> = custom.map(|(key, text)| (key, text.into())).collect();
    let user = facts.field(&["ssh_user"]).unwrap_or_else(|| DEFAULT_SSH_USER.to_owned());
    // cloud-init drops a whole key for one character of its comment that is not ASCII.
    let line = |key: &String| format!("{user}:{key}").replace(|c: char| !c.is_ascii(), "_");
    let keys: Vec<String> = facts.ssh_keys().iter().map(line).collect();
    if !keys.is_empty() {
        attributes.insert("ssh-keys".into(), keys.join("\n").into());
    }
    if let Some(userdata) = &facts.instance.userdata {
        attributes.remove("user-data-encoding");
        let text = String::from_utf8(userdata.to_vec()).unwrap_or_else(|_| {
            attributes.insert("user-data-encoding".into(), "base64".into());
            BASE64_STANDARD.encode(userdata)
        });
        attributes.insert("user-data".into(), text.into());
    }
    attributes
}

/// Addresses go on the first interface, which exists even if no MAC is known.
fn interfaces(facts: &Facts<'_>) -> Vec<Value> {
    let macs = facts.network.interfaces.iter().map(|interface| json!({"mac": interface.mac}));
    let mut interfaces: Vec<Value> = macs.collect();
    if interfaces.is_empty() {
        interfaces.push(json!({}));
    }
    let first = &mut interfaces[0];
    if let Some(ip) = facts.local_ipv4() {
        first["ip"] = json!(ip);
    }
    if let Some(entry) = facts.assignment(facts.local_ipv4()) {
        first["subnetmask"] = json!(entry.net.netmask());
        if let Some(gateway) = entry.gateway {
            first["gateway"] = json!(gateway);
        }
    }
    if let Some(ip) = facts.ipv6() {
        first["ipv6s"] = json!([ip]);
    }
    if let Some(ip) = facts.public_ipv4() {
        first["access-configs"] = json!([{"external-ip": ip, "type": "ONE_TO_ONE_NAT"}]);
    }
    interfaces
}
