//! The `network` of an Equinix-style document, read leniently: what makes no sense is left out.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

use ipnet::IpNet;
use serde_json::Value;

use crate::{Instance, Mac, json};

/// The kernel's names for bonding modes, by number.
const BOND_MODES: [&str; 7] = [
    "balance-rr",
    "active-backup",
    "balance-xor",
    "broadcast",
    "802.3ad",
    "balance-tlb",
    "balance-alb",
];
/// The mode that works with any switch.
const DEFAULT_BOND_MODE: &str = BOND_MODES[1];
/// Linux's IFNAMSIZ, less the final zero.
pub(crate) const MAX_INTERFACE_NAME: usize = 15;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Network {
    /// The document's, or else one for each of the instance's MACs.
    pub interfaces: Vec<Interface>,
    pub bonds: Vec<Bond>,
    pub addresses: Vec<Assignment>,
    pub nameservers: Vec<IpAddr>,
    pub private_subnets: Vec<IpNet>,
    /// Whether the document itself gave an interface or an address.
    pub is_described: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Interface {
    pub name: String,
    pub mac: Mac,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Bond {
    pub name: String,
    pub mac: Mac,
    pub mode: &'static str,
    pub members: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    /// The address, with its subnet's prefix length.
    pub net: IpNet,
    pub gateway: Option<IpAddr>,
    pub is_public: bool,
}

impl Network {
    pub fn of(instance: &Instance) -> Self {
        let picked =
            instance.metadata.as_ref().map(|text| text.pick(["network", "private_subnets"]));
        let [described, private_subnets] = picked.unwrap_or_default();
        let mut network = Self::read(&described);
        network.private_subnets = parsed_list(&private_subnets).iter().map(IpNet::trunc).collect();
        if network.interfaces.is_empty() {
            let mut taken = Taken::default();
            instance.macs.iter().for_each(|mac| _ = network.add_interface(None, *mac, &mut taken));
        }
        network
    }

    /// From a document's `network` alone.
    pub fn read(described: &Value) -> Self {
        let mut network = Self {
            addresses: items(&described["addresses"]).filter_map(Assignment::read).collect(),
            nameservers: parsed_list(&described["nameservers"]),
            ..Self::default()
        };
        network.read_interfaces(described);
        network.is_described = !network.interfaces.is_empty() || !network.addresses.is_empty();
        network
    }

    fn read_interfaces(&mut self, network: &Value) {
        let mut taken = Taken::default();
        let mut memberships = Vec::new();
        for interface in items(&network["interfaces"]) {
            let Some(mac) = parsed(&interface["mac"]) else { continue };
            let name = self.add_interface(interface["name"].as_str(), mac, &mut taken);
            let bond = interface["bond"].as_str().filter(|bond| !bond.is_empty());
            memberships.extend(bond.zip(name).map(|(bond, name)| (bond, name, mac)));
        }
        let bonding = &network["bonding"];
        let mode = json::scalar_text(&bonding["mode"]).unwrap_or_default();
        let numbered = mode.parse().ok().and_then(|number: usize| BOND_MODES.get(number));
        let mode = numbered.or_else(|| BOND_MODES.iter().find(|name| **name == mode));
        let mode = mode.copied().unwrap_or(DEFAULT_BOND_MODE);
        // Only the first bond gets it, since two with one MAC would confuse the switch.
        let mut bond_mac = parsed(&bonding["mac"]);
        let mut positions = HashMap::new();
        for (label, member, member_mac) in memberships {
            let position = *positions.entry(label).or_insert(self.bonds.len());
            if position == self.bonds.len() {
                let mac = bond_mac.take().unwrap_or(member_mac);
                let name = taken.free_name(Some(label), "bond", position);
                self.bonds.push(Bond { name, mac, mode, members: Vec::new() });
            }
            self.bonds[position].members.push(member);
        }
    }

    fn add_interface(&mut self, name: Option<&str>, mac: Mac, taken: &mut Taken) -> Option<String> {
        if !taken.macs.insert(mac) {
            return None;
        }
        let name = taken.free_name(name, "eth", self.interfaces.len());
        self.interfaces.push(Interface { name: name.clone(), mac });
        Some(name)
    }
}

/// The MACs and names that devices have so far. A document may describe tens of thousands.
#[derive(Default)]
struct Taken {
    macs: HashSet<Mac>,
    names: HashSet<String>,
    /// For each stem, the number at which the last search for a name ended.
    last_numbers: HashMap<&'static str, usize>,
}

impl Taken {
    /// `wanted`, unless it is taken or no device can have it. Guests paste these into scripts.
    fn free_name(&mut self, wanted: Option<&str>, stem: &'static str, first: usize) -> String {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '_' | '-');
        if let Some(name) = wanted
            && name.len() <= MAX_INTERFACE_NAME
            && name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(is_plain)
            && self.names.insert(name.to_owned())
        {
            return name.to_owned();
        }
        let number = self.last_numbers.entry(stem).or_default();
        *number = first.max(*number);
        while !self.names.insert(format!("{stem}{number}")) {
            *number += 1;
        }
        format!("{stem}{number}")
    }
}

impl Bond {
    /// The kernel's number for the mode.
    pub fn mode_number(&self) -> u8 {
        (0..).zip(BOND_MODES).find(|(_, name)| *name == self.mode).map_or(0, |(number, _)| number)
    }
}

impl Assignment {
    fn read(entry: &Value) -> Option<Self> {
        let written = entry["address"].as_str().filter(|_| entry["enabled"] != false)?.trim();
        let net = written.parse().ok().or_else(|| {
            let ip: IpAddr = written.parse().ok()?;
            let by_length = parsed(&entry["cidr"]).and_then(|length| IpNet::new(ip, length).ok());
            let by_mask = || IpNet::with_netmask(ip, parsed(&entry["netmask"])?).ok();
            Some(by_length.or_else(by_mask).unwrap_or_else(|| ip.into()))
        })?;
        let gateway =
            parsed(&entry["gateway"]).filter(|ip: &IpAddr| ip.is_ipv4() == net.addr().is_ipv4());
        Some(Self { net, gateway, is_public: parsed(&entry["public"]) == Some(true) })
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn parsed<T: std::str::FromStr>(value: &Value) -> Option<T> {
    json::scalar_text(value)?.trim().parse().ok()
}

fn parsed_list<T: std::str::FromStr>(list: &Value) -> Vec<T> {
    json::scalar_list(list).iter().filter_map(|item| item.trim().parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::JsonText;

    fn read(network: Value) -> Network {
        let metadata = Some(JsonText::new(&json!({"network": network})));
        Network::of(&Instance { metadata, ..Instance::default() })
    }

    #[test]
    fn a_prefix_comes_from_any_of_its_spellings() {
        let network = read(json!({"addresses": [
            {"address": "10.0.0.2/8"},
            {"address": "10.0.0.3", "cidr": "24"},
            {"address": "10.0.0.4", "netmask": "255.255.0.0"},
            {"address": "2001:0db8::5", "netmask": "ffff:ffff::"},
            {"address": "10.0.0.6", "enabled": false},
            {"address": 7},
        ]}));
        let nets: Vec<_> = network.addresses.iter().map(|entry| entry.net.to_string()).collect();
        assert_eq!(nets, ["10.0.0.2/8", "10.0.0.3/24", "10.0.0.4/16", "2001:db8::5/32"]);
    }

    #[test]
    fn device_names_are_plain_and_distinct() {
        let network = read(json!({"interfaces": [
            {"name": "eth1", "mac": "02:00:00:00:00:01", "bond": "eth1"},
            {"name": "eth1", "mac": "02:00:00:00:00:02", "bond": "eth1"},
            {"name": "a; reboot", "mac": "02:00:00:00:00:03"},
            {"name": "again", "mac": "02:00:00:00:00:03"},
        ]}));
        let names: Vec<_> = network.interfaces.iter().map(|interface| &interface.name).collect();
        assert_eq!(names, ["eth1", "eth2", "eth3"]);
        assert_eq!((network.bonds[0].name.as_str(), network.bonds[0].members.len()), ("bond0", 2));
    }
}
