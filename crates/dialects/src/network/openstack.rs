//! OpenStack's `network_data.json`.
//!
//! <https://docs.openstack.org/nova/latest/user/metadata.html#openstack-format-metadata>

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use firstlight_model::network::{Assignment, Bond};
use ipnet::IpNet;
use serde_json::{Value, json};

use super::{HASH_POLICY, LACP, LINK_CHECK_MS, LINK_DELAY_MS, Plan, is_outside_subnet};

/// For a default route that repeats the network's `gateway`. netplan objects to two with one metric.
const REPEATED_ROUTE_METRIC: u32 = 2048;

pub(super) fn network_data(plan: &Plan<'_>) -> Value {
    let mut links = Vec::new();
    for interface in &plan.network.interfaces {
        let mut link =
            json!({"id": interface.name, "type": "phy", "ethernet_mac_address": interface.mac});
        if plan.has_given_name(interface) {
            link["name"] = interface.name.as_str().into();
        }
        links.push(link);
    }
    links.extend(plan.network.bonds.iter().map(bond_link));
    let mut networks: Vec<Value> =
        plan.addresses.iter().map(|(entry, routes)| static_network(entry, routes)).collect();
    if networks.is_empty() {
        networks.push(json!({"type": "ipv4_dhcp"}));
    }
    for (number, network) in networks.iter_mut().enumerate() {
        network["id"] = format!("network{number}").into();
        network["link"] = plan.device.into();
    }
    let services = plan.nameservers.iter().map(|ip| json!({"type": "dns", "address": ip}));
    json!({"links": links, "networks": networks, "services": services.collect::<Value>()})
}

/// A route here cannot say that its gateway is on the link. So a gateway outside the subnet is said
/// in each of the ways that some guest needs:
///
/// - as the network's `gateway`, which cloud-init marks as on the link;
/// - by a host route with no next hop, as Neutron does, for Talos and for the other routes;
/// - as a route like any other, which is all that cloudbase-init reads.
fn static_network(entry: &Assignment, destinations: &[(IpNet, IpAddr)]) -> Value {
    let mut network = json!({
        "type": if entry.net.addr().is_ipv4() { "ipv4" } else { "ipv6" },
        "ip_address": entry.net.addr(),
        "netmask": entry.net.netmask(),
    });
    let mut routes = Vec::new();
    let gateway = destinations.first().map(|(_, via)| *via);
    let outside = gateway.filter(|gateway| is_outside_subnet(entry, *gateway));
    if let Some(gateway) = outside {
        let no_next_hop: IpAddr = match gateway {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        routes.push(route(gateway.into(), no_next_hop));
    }
    for (to, via) in destinations {
        let mut route = route(*to, *via);
        if outside.is_some() && to.prefix_len() == 0 {
            network["gateway"] = json!(via);
            route["metric"] = REPEATED_ROUTE_METRIC.into();
        }
        routes.push(route);
    }
    network["routes"] = routes.into();
    network
}

fn route(to: IpNet, via: IpAddr) -> Value {
    json!({"network": to.network(), "netmask": to.netmask(), "gateway": via})
}

fn bond_link(bond: &Bond) -> Value {
    let mut link = json!({
        "id": bond.name,
        "name": bond.name,
        "type": "bond",
        "ethernet_mac_address": bond.mac,
        "bond_links": bond.members,
        "bond_mode": bond.mode,
        "bond_miimon": LINK_CHECK_MS,
        // cloud-init's schema wants this one delay as a string.
        "bond_updelay": LINK_DELAY_MS.to_string(),
        "bond_downdelay": LINK_DELAY_MS,
        "bond_xmit_hash_policy": HASH_POLICY,
    });
    if bond.mode == LACP {
        link["bond_lacp_rate"] = "fast".into();
    }
    link
}
