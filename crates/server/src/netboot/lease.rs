//! Works out an instance's DHCP lease from its record.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use firstlight_model::{Instance, Mac, network::Network};
use firstlight_netboot::{Lease, Refusal};
use ipnet::{IpNet, Ipv4Net};

/// The longest label of a DNS name.
const MAX_HOSTNAME: usize = 63;

pub struct Reservations {
    /// What to tell a machine whose record does not describe its network. The first match counts.
    pub subnets: Vec<Subnet>,
    pub lease_time: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subnet {
    pub network: Ipv4Net,
    pub gateway: Option<Ipv4Addr>,
    pub dns: Vec<Ipv4Addr>,
}

impl Reservations {
    /// `link` is an address on the machine's segment. `nameservers` are the last resort.
    pub(super) fn lease(
        &self,
        instance: &Instance,
        mac: Mac,
        link: Ipv4Addr,
        nameservers: &[IpAddr],
    ) -> Result<Lease, Refusal> {
        let network = Network::of(instance);
        let known_by = instance.addresses.iter().filter_map(|address| address.single());
        let mut addresses = Vec::new();
        for address in known_by.chain(network.addresses.iter().map(|entry| entry.net.addr())) {
            addresses
                .extend(v4(&address).filter(|ip| !ip.is_loopback() && !addresses.contains(ip)));
        }
        let first = *addresses.first().ok_or(Refusal::new("its instance has no IPv4 address"))?;
        let mut leases: Vec<Lease> =
            addresses.into_iter().filter_map(|address| self.describe(address, &network)).collect();
        if leases.iter().any(|lease| lease.address.contains(&link)) {
            leases.retain(|lease| lease.address.contains(&link));
            // Two NICs on one segment must not get the same address, if the record has two.
            let position = instance.macs.iter().position(|known| *known == mac);
            leases.drain(..position.filter(|position| *position < leases.len()).unwrap_or(0));
        }
        let mut lease = leases.into_iter().next().ok_or_else(|| {
            Refusal::new(format!(
                "the subnet of {first} is not known; give it in the record's `network`, or with \
                 --dhcp-subnet"
            ))
        })?;
        if lease.dns.is_empty() {
            lease.dns = nameservers.iter().filter_map(v4).collect();
        }
        let hostname = instance.hostname_and_tags().0.or_else(|| instance.name.clone());
        lease.hostname = hostname.as_deref().and_then(first_label);
        Ok(lease)
    }

    /// Each value comes from the record, or else from the subnet.
    fn describe(&self, address: Ipv4Addr, network: &Network) -> Option<Lease> {
        let entry = network.addresses.iter().find(|entry| entry.net.addr() == address);
        let subnet = self.subnets.iter().find(|subnet| subnet.network.contains(&address));
        let gateway = entry.and_then(|entry| v4(&entry.gateway?));
        // An entry that gives no prefix reads as a /32.
        let recorded = entry.map(|entry| entry.net).as_ref().map(IpNet::prefix_len);
        let prefix = (recorded.filter(|length| *length < 32))
            .or(subnet.map(|subnet| subnet.network.prefix_len()))
            .or(recorded.filter(|_| gateway.is_some()))?;
        let mut dns: Vec<Ipv4Addr> = network.nameservers.iter().filter_map(v4).collect();
        if dns.is_empty() {
            dns.extend(subnet.iter().flat_map(|subnet| &subnet.dns));
        }
        Some(Lease {
            address: Ipv4Net::new(address, prefix).ok()?,
            gateway: gateway.or(subnet.and_then(|subnet| subnet.gateway)),
            dns,
            hostname: None,
            duration: self.lease_time,
        })
    }
}

fn v4(address: &IpAddr) -> Option<Ipv4Addr> {
    if let IpAddr::V4(address) = address { Some(*address) } else { None }
}

/// DHCP clients hand this to shell scripts.
fn first_label(hostname: &str) -> Option<String> {
    let is_plain = |label: &&str| {
        (1..=MAX_HOSTNAME).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    hostname.split('.').next().filter(is_plain).map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use firstlight_model::JsonText;
    use serde_json::{Value, json};

    use super::*;

    /// The lease of the `nic`th of two NICs, in short.
    fn lease(addresses: &[&str], metadata: Value, nic: u8, link: &str) -> String {
        let instance = Instance {
            addresses: addresses.iter().map(|text| text.parse().unwrap()).collect(),
            macs: vec![Mac([0; 6]), Mac([1; 6])],
            metadata: Some(JsonText::new(&metadata)),
            ..Instance::default()
        };
        let subnets = [("10.1.0.0/24", Some([10, 1, 0, 1].into())), ("10.2.0.0/16", None)];
        let subnets = subnets.map(|(network, gateway)| Subnet {
            network: network.parse().unwrap(),
            gateway,
            dns: gateway.into_iter().collect(),
        });
        let reservations = Reservations { subnets: subnets.into(), lease_time: Duration::ZERO };
        let fallback = ["2001:db8::53", "10.0.0.53"].map(|text| text.parse().unwrap());
        match reservations.lease(&instance, Mac([nic; 6]), link.parse().unwrap(), &fallback) {
            Ok(Lease { address, gateway, dns, hostname, .. }) => {
                format!("{address} {gateway:?} {dns:?} {hostname:?}")
            }
            Err(refusal) => refusal.to_string(),
        }
    }

    #[test]
    fn the_record_wins_and_the_subnet_fills_its_gaps() {
        let entry = json!({"address": "10.1.0.7", "cidr": 28, "gateway": "10.1.0.14"});
        let network = json!({"addresses": [entry], "nameservers": ["10.9.9.9"]});
        assert_eq!(
            lease(&[], json!({"network": network, "hostname": "web.lab"}), 0, "10.1.0.2"),
            r#"10.1.0.7/28 Some(10.1.0.14) [10.9.9.9] Some("web")"#
        );
        let bare = json!({"network": {"addresses": [{"address": "10.1.0.7"}]}, "hostname": "a;b"});
        assert_eq!(lease(&[], bare, 0, "10.1.0.2"), "10.1.0.7/24 Some(10.1.0.1) [10.1.0.1] None");
    }

    #[test]
    fn the_address_suits_the_segment_and_the_nic() {
        let addresses = ["2001:db8::1", "127.0.0.5", "10.1.0.7", "10.2.0.7", "10.2.0.8"];
        for (nic, link, expected) in [
            (1, "10.1.0.2", "10.1.0.7/24"),
            (0, "10.2.0.2", "10.2.0.7/16 None [10.0.0.53]"),
            (1, "10.2.0.2", "10.2.0.8/16"),
            (0, "10.3.0.2", "10.1.0.7/24"),
        ] {
            let lease = lease(&addresses, json!({}), nic, link);
            assert!(lease.starts_with(expected), "{lease}");
        }
    }

    #[test]
    fn what_is_missing_is_named() {
        assert!(lease(&["10.1.0.0/28"], json!({}), 0, "10.1.0.2").contains("no IPv4 address"));
        assert!(lease(&["10.3.0.7"], json!({}), 0, "10.1.0.2").contains("--dhcp-subnet"));
    }
}
