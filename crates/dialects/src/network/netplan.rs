//! Version 2 of cloud-init's network config, which is a subset of netplan's.
//!
//! <https://docs.cloud-init.io/en/latest/reference/network-config-format-v2.html>

use std::collections::HashSet;

use firstlight_model::network::Bond;
use ipnet::{IpNet, Ipv6Net};
use serde_json::{Map, Value, json};

use super::{HASH_POLICY, LACP, LINK_CHECK_MS, LINK_DELAY_MS, Plan, is_outside_subnet};

/// cloud-init 22.4 turns `::/0` into `::/64` for every renderer but netplan. This route, given
/// beside it, keeps such a guest on the Internet.
const GLOBAL_UNICAST: &str = "2000::/3";

const LINK_CHECK: &str = "mii-monitor-interval";

pub(super) fn config(plan: &Plan<'_>) -> Value {
    let members: HashSet<_> = plan.network.bonds.iter().flat_map(|bond| &bond.members).collect();
    let mut ethernets = Map::new();
    for interface in &plan.network.interfaces {
        let mut device = json!({"match": {"macaddress": interface.mac}});
        // Except for netplan, cloud-init bonds the links that are named as in the bond's list.
        if plan.has_given_name(interface) || members.contains(&interface.name) {
            device["set-name"] = interface.name.as_str().into();
        }
        ethernets.insert(interface.name.clone(), device);
    }
    let mut bonds: Map<_, _> =
        plan.network.bonds.iter().map(|bond| (bond.name.clone(), bond_device(bond))).collect();
    if let Some(device) = bonds.get_mut(plan.device).or_else(|| ethernets.get_mut(plan.device)) {
        add_addresses(plan, device);
    }
    let mut config = json!({"version": 2, "ethernets": ethernets});
    if !bonds.is_empty() {
        config["bonds"] = bonds.into();
    }
    config
}

/// `None` if Talos can read `config` as it is. cloud-init's schema wants a bond's link check as a
/// string, and Talos decodes it only from a number.
pub(super) fn for_talos(config: &Value) -> Option<Value> {
    config.get("bonds")?;
    let mut config = config.clone();
    for bond in config.get_mut("bonds")?.as_object_mut()?.values_mut() {
        bond["parameters"][LINK_CHECK] = LINK_CHECK_MS.into();
    }
    Some(config)
}

fn add_addresses(plan: &Plan<'_>, device: &mut Value) {
    if plan.addresses.is_empty() {
        device["dhcp4"] = true.into();
    } else {
        device["addresses"] =
            plan.addresses.iter().map(|(entry, _)| entry.net.to_string()).collect();
    }
    let routes = routes(plan);
    if !routes.is_empty() {
        device["routes"] = routes.into();
    }
    if !plan.nameservers.is_empty() {
        device["nameservers"] = json!({"addresses": plan.nameservers});
    }
}

fn routes(plan: &Plan<'_>) -> Vec<Value> {
    let mut routes = Vec::new();
    for (entry, destinations) in &plan.addresses {
        for (to, via) in destinations {
            let mut route = json!({"to": to.to_string(), "via": via});
            if is_outside_subnet(entry, *via) {
                route["on-link"] = true.into();
            }
            routes.push(route.clone());
            if *to == IpNet::V6(Ipv6Net::default()) {
                route["to"] = GLOBAL_UNICAST.into();
                routes.push(route);
            }
        }
    }
    routes
}

fn bond_device(bond: &Bond) -> Value {
    let mut parameters = json!({
        "mode": bond.mode,
        LINK_CHECK: LINK_CHECK_MS.to_string(),
        "up-delay": LINK_DELAY_MS,
        "down-delay": LINK_DELAY_MS,
        "transmit-hash-policy": HASH_POLICY,
    });
    if bond.mode == LACP {
        parameters["lacp-rate"] = "fast".into();
    }
    json!({"interfaces": bond.members, "macaddress": bond.mac, "parameters": parameters})
}
