//! Network config in cloud-init's and OpenStack's formats, derived from one plan.

use std::net::IpAddr;

use firstlight_model::{
    JsonText,
    network::{Assignment, Bond, Network},
};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde_json::{Map, Value, json};

use crate::{Settings, facts::Facts};

const LACP: &str = "802.3ad";
const LINK_CHECK_MS: u32 = 100;
const LINK_DELAY_MS: u32 = 200;
const HASH_POLICY: &str = "layer3+4";
/// Where a private address leads on a machine that also has a public one, unless told.
const DEFAULT_PRIVATE_SUBNET: Ipv4Net =
    Ipv4Net::new_assert(std::net::Ipv4Addr::new(10, 0, 0, 0), 8);

/// cloud-init 22.4 turns `::/0` into `::/64` for every renderer but netplan. This route, given
/// beside it, keeps such a guest on the Internet.
const GLOBAL_UNICAST: &str = "2000::/3";

struct Plan<'a> {
    network: &'a Network,
    /// The device that gets every address: the first bond, or else the first interface.
    device: &'a str,
    /// Each address, with the destinations that its gateway leads to.
    addresses: Vec<(&'a Assignment, Vec<(IpNet, IpAddr)>)>,
    nameservers: &'a [IpAddr],
}

/// Version 2 of cloud-init's format, unless the record has its own.
pub(crate) fn network_config(facts: &Facts<'_>, settings: &Settings) -> Option<Value> {
    let own = facts.instance.network_config.as_ref().map(JsonText::to_value);
    own.or_else(|| Plan::of(facts, settings).map(|plan| plan.netplan()))
}

/// OpenStack's `network_data.json`, unless the record has its own.
pub(crate) fn network_data(facts: &Facts<'_>, settings: &Settings) -> Option<Value> {
    let own = facts.instance.network_data.as_ref().map(JsonText::to_value);
    own.or_else(|| Plan::of(facts, settings).map(|plan| plan.openstack()))
}

impl<'a> Plan<'a> {
    fn of(facts: &'a Facts<'_>, settings: &'a Settings) -> Option<Self> {
        let (network, instance) = (&facts.network, facts.instance);
        // One format derived beside the operator's own in the other would contradict it.
        let has_own = instance.network_config.is_some() || instance.network_data.is_some();
        let interface = network.interfaces.first().filter(|_| network.is_described && !has_own)?;
        let device = network.bonds.first().map_or(&interface.name, |bond| &bond.name);
        let own = &network.nameservers;
        let nameservers = if own.is_empty() { &settings.nameservers } else { own };
        Some(Self { network, device, addresses: routed(network), nameservers })
    }

    fn netplan(&self) -> Value {
        let (mut ethernets, mut bonds) = (Map::new(), Map::new());
        for interface in &self.network.interfaces {
            let device =
                json!({"match": {"macaddress": interface.mac}, "set-name": interface.name});
            ethernets.insert(interface.name.clone(), device);
        }
        for bond in &self.network.bonds {
            bonds.insert(bond.name.clone(), netplan_bond(bond));
        }
        if let Some(device) = bonds.get_mut(self.device).or_else(|| ethernets.get_mut(self.device))
        {
            self.add_netplan_addresses(device);
        }
        let mut config = json!({"version": 2, "ethernets": ethernets});
        if !bonds.is_empty() {
            config["bonds"] = bonds.into();
        }
        config
    }

    fn add_netplan_addresses(&self, device: &mut Value) {
        let mut routes = Vec::new();
        for (entry, (to, via)) in self
            .addresses
            .iter()
            .flat_map(|(entry, routes)| routes.iter().map(move |route| (entry, route)))
        {
            let mut route = json!({"to": to.to_string(), "via": via});
            if !entry.net.contains(via) {
                route["on-link"] = true.into();
            }
            routes.push(route.clone());
            if *to == IpNet::V6(Ipv6Net::default()) {
                route["to"] = GLOBAL_UNICAST.into();
                routes.push(route);
            }
        }
        if self.addresses.is_empty() {
            device["dhcp4"] = true.into();
        } else {
            device["addresses"] =
                self.addresses.iter().map(|(entry, _)| entry.net.to_string()).collect();
        }
        if !routes.is_empty() {
            device["routes"] = routes.into();
        }
        if !self.nameservers.is_empty() {
            device["nameservers"] = json!({"addresses": self.nameservers});
        }
    }

    fn openstack(&self) -> Value {
        // cloud-init fails on a link without a name if the guest lacks its MAC.
        let interfaces = self.network.interfaces.iter().map(|interface| {
            json!({"id": interface.name, "name": interface.name, "type": "phy",
                   "ethernet_mac_address": interface.mac})
        });
        let links: Vec<_> =
            interfaces.chain(self.network.bonds.iter().map(openstack_bond)).collect();
        let mut networks = Vec::new();
        for (entry, routes) in &self.addresses {
            let routes = routes.iter().map(|(to, via)| {
                json!({"network": to.network(), "netmask": to.netmask(), "gateway": via})
            });
            networks.push(json!({
                "id": format!("network{}", networks.len()),
                "link": self.device,
                "type": if entry.net.addr().is_ipv4() { "ipv4" } else { "ipv6" },
                "ip_address": entry.net.addr(),
                "netmask": entry.net.netmask(),
                "routes": routes.collect::<Value>(),
            }));
        }
        if networks.is_empty() {
            networks.push(json!({"id": "network0", "link": self.device, "type": "ipv4_dhcp"}));
        }
        let services = self.nameservers.iter().map(|ip| json!({"type": "dns", "address": ip}));
        json!({"links": links, "networks": networks, "services": services.collect::<Value>()})
    }
}

/// Gives each destination to the first address that leads there.
fn routed(network: &Network) -> Vec<(&Assignment, Vec<(IpNet, IpAddr)>)> {
    let has_public_route = (network.addresses.iter())
        .any(|entry| entry.is_public && entry.gateway.is_some_and(|ip| ip.is_ipv4()));
    let mut private = network.private_subnets.clone();
    private.retain(|subnet| subnet.addr().is_ipv4());
    if private.is_empty() {
        private.push(
            if has_public_route { DEFAULT_PRIVATE_SUBNET } else { Ipv4Net::default() }.into(),
        );
    }
    let mut taken = std::collections::HashSet::new();
    let mut routes_of = |entry: &Assignment| {
        let destinations = match entry.net {
            IpNet::V6(_) => vec![Ipv6Net::default().into()],
            IpNet::V4(_) if entry.is_public => vec![Ipv4Net::default().into()],
            IpNet::V4(_) => private.clone(),
        };
        let routes = destinations.into_iter().filter_map(|to| Some((to, entry.gateway?)));
        routes.filter(|(to, _)| taken.insert(*to)).collect()
    };
    network.addresses.iter().map(|entry| (entry, routes_of(entry))).collect()
}

fn netplan_bond(bond: &Bond) -> Value {
    let mut parameters = json!({
        "mode": bond.mode,
        "mii-monitor-interval": LINK_CHECK_MS,
        "up-delay": LINK_DELAY_MS,
        "down-delay": LINK_DELAY_MS,
        "transmit-hash-policy": HASH_POLICY,
    });
    if bond.mode == LACP {
        parameters["lacp-rate"] = "fast".into();
    }
    json!({"interfaces": bond.members, "macaddress": bond.mac, "parameters": parameters})
}

fn openstack_bond(bond: &Bond) -> Value {
    let mut link = json!({
        "id": bond.name,
        "name": bond.name,
        "type": "bond",
        "ethernet_mac_address": bond.mac,
        "bond_links": bond.members,
        "bond_mode": bond.mode,
        "bond_miimon": LINK_CHECK_MS,
        "bond_updelay": LINK_DELAY_MS,
        "bond_downdelay": LINK_DELAY_MS,
        "bond_xmit_hash_policy": HASH_POLICY,
    });
    if bond.mode == LACP {
        link["bond_lacp_rate"] = "fast".into();
    }
    link
}
