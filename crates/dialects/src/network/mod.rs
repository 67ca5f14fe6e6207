//! Network config in cloud-init's and OpenStack's formats, derived from one plan.

mod netplan;
mod openstack;

use std::{collections::HashSet, net::IpAddr};

use firstlight_model::{
    JsonText, Mac,
    json::scalar_text,
    network::{Assignment, Interface, Network},
};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde_json::Value;

use crate::{Settings, facts::Facts};

const LACP: &str = "802.3ad";
const LINK_CHECK_MS: u32 = 100;
const LINK_DELAY_MS: u32 = 200;
const HASH_POLICY: &str = "layer3+4";
/// Where a private address leads on a machine that also has a public one, unless told.
const DEFAULT_PRIVATE_SUBNET: Ipv4Net =
    Ipv4Net::new_assert(std::net::Ipv4Addr::new(10, 0, 0, 0), 8);

struct Plan<'a> {
    network: &'a Network,
    /// The device that gets every address: the first bond, or else the first interface.
    device: &'a str,
    /// Each address, with the destinations that its gateway leads to.
    addresses: Vec<(&'a Assignment, Vec<(IpNet, IpAddr)>)>,
    nameservers: &'a [IpAddr],
    /// The interface names that the document gives, each with its MAC.
    given_names: HashSet<(&'a str, Mac)>,
}

/// Version 2 of cloud-init's format, unless the record has its own; and Talos's, if that differs.
pub(crate) fn network_configs(
    facts: &Facts<'_>,
    settings: &Settings,
) -> (Option<Value>, Option<Value>) {
    let Some(plan) = Plan::of(facts, settings) else {
        return (facts.instance.network_config.as_ref().map(JsonText::to_value), None);
    };
    let config = netplan::config(&plan);
    let talos_config = netplan::for_talos(&config);
    (Some(config), talos_config)
}

/// OpenStack's `network_data.json`, unless the record has its own.
pub(crate) fn network_data(facts: &Facts<'_>, settings: &Settings) -> Option<Value> {
    let own = facts.instance.network_data.as_ref().map(JsonText::to_value);
    own.or_else(|| Plan::of(facts, settings).map(|plan| openstack::network_data(&plan)))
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
        let given_names = given_names(&facts.document);
        Some(Self { network, device, addresses: routed(network), nameservers, given_names })
    }

    /// Whether the record names this interface, and so asks the guest to rename it.
    ///
    /// The other names only tie the parts of a config together. A guest that fetches its config
    /// has a link up already, and cloud-init fails to rename that.
    fn has_given_name(&self, interface: &Interface) -> bool {
        self.given_names.contains(&(interface.name.as_str(), interface.mac))
    }
}

fn given_names(document: &Value) -> HashSet<(&str, Mac)> {
    let entries = document["network"]["interfaces"].as_array().into_iter().flatten();
    entries
        .filter_map(|entry| {
            let mac = scalar_text(&entry["mac"])?.trim().parse().ok()?;
            Some((entry["name"].as_str()?, mac))
        })
        .collect()
}

/// Whether the guest has to be told that `gateway` is on its link, as with a /32 address.
fn is_outside_subnet(entry: &Assignment, gateway: IpAddr) -> bool {
    let is_link_local = matches!(gateway, IpAddr::V6(ip) if ip.is_unicast_link_local());
    !is_link_local && !entry.net.contains(&gateway)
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
    let mut taken = HashSet::new();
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
