//! Network settings that a guest would get in part, or the wrong way round.

use std::net::IpAddr;

use firstlight_model::{
    FieldError, Mac,
    json::{scalar_list, scalar_text},
    network::Network,
};
use serde_json::{Value, json};

use super::items;

/// Switches of network config version 2. cloud-init takes any text there for true, even "no".
const SWITCHES: [&str; 5] = ["dhcp4", "dhcp6", "accept-ra", "optional", "wakeonlan"];

/// Checks `metadata.network`, of which [`Network`] leaves out whatever makes no sense.
pub(super) fn check_description(network: &Value) -> Vec<FieldError> {
    let mut warnings = Vec::new();
    let mut warn = |field: String, problem: &str| {
        warnings.push(FieldError::new(field, problem).within("network"));
    };
    if network.get("ethernets").or(network.get("config")).is_some() {
        warn(String::new(), "is in cloud-init's format, which goes in `network_config`");
        return warnings;
    }
    for key in ["addresses", "interfaces"] {
        if !network[key].is_null() && !network[key].is_array() {
            warn(key.into(), "is passed over: expected a list");
        }
    }
    for (position, entry) in items(&network["addresses"]) {
        if let Some(problem) = address_flaw(entry) {
            warn(format!("addresses[{position}]"), problem);
        }
    }
    for (position, interface) in items(&network["interfaces"]) {
        if scalar_text(&interface["mac"]).is_none_or(|mac| mac.trim().parse::<Mac>().is_err()) {
            warn(format!("interfaces[{position}]"), "is passed over: it has no valid `mac`");
        }
    }
    let nameservers = &network["nameservers"];
    let is_invalid = |server: &String| server.trim().parse::<IpAddr>().is_err();
    if nameservers.is_object() || scalar_list(nameservers).iter().any(is_invalid) {
        warn("nameservers".into(), "expected a list of IP addresses; all else is passed over");
    }
    warnings
}

fn address_flaw(entry: &Value) -> Option<&'static str> {
    if entry["enabled"] == false {
        return None;
    }
    let network = Network::read(&json!({"addresses": [entry]}));
    let Some(read) = network.addresses.first() else {
        return Some("is passed over: expected a mapping with a valid `address`");
    };
    let is_given = |key: &str| !entry[key].is_null() && entry[key] != "";
    let is_word = |key: &str, words: [&str; 3]| {
        entry[key].as_str().is_some_and(|text| words.contains(&&*text.to_ascii_lowercase()))
    };
    if is_given("gateway") && read.gateway.is_none() {
        Some("its `gateway` is passed over: expected an IP address of the same family")
    } else if is_word("enabled", ["no", "off", "false"]) {
        Some("stays enabled; write `enabled: false`")
    } else if is_word("public", ["yes", "on", "true"]) && !read.is_public {
        Some("stays private; write `public: true`")
    } else {
        None
    }
}

/// Checks `network_config`, where netplan's files have `yes` and `no`, which we keep as text.
pub(super) fn check_config(config: &Value) -> Vec<FieldError> {
    let config = config.get("network").unwrap_or(config);
    let mut warnings = Vec::new();
    for kind in ["ethernets", "bonds", "bridges", "vlans"] {
        for (name, device) in config[kind].as_object().into_iter().flatten() {
            for switch in SWITCHES.iter().filter(|switch| device[**switch].is_string()) {
                warnings.push(FieldError::new(
                    format!("network_config.{kind}.{name}.{switch}"),
                    "is served as text, which cloud-init may take for true; write true or false",
                ));
            }
        }
    }
    warnings
}
