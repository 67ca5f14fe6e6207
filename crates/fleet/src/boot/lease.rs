//! Works out an instance's DHCP lease from its record.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use firstlight_model::{Instance, Mac, network::Network};
use firstlight_netboot::{Lease, NoLease, Refusal, Segment};
use ipnet::{IpNet, Ipv4Net};

/// The longest label of a DNS name.
const MAX_HOSTNAME: usize = 63;

pub struct LeasePolicy {
    /// What to tell a machine whose record does not describe its network. The first match counts.
    pub subnets: Vec<DhcpSubnet>,
    pub lease_time: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DhcpSubnet {
    pub network: Ipv4Net,
    pub gateway: Option<Ipv4Addr>,
    pub dns: Vec<Ipv4Addr>,
}

impl LeasePolicy {
    /// `nameservers` are the last resort.
    pub(super) fn lease(
        &self,
        instance: &Instance,
        mac: Mac,
        segment: &Segment,
        nameservers: &[IpAddr],
    ) -> Result<Lease, NoLease> {
        let network = Network::of(instance);
        let known_by = instance.addresses.iter().filter_map(|address| address.single());
        let mut addresses = Vec::new();
        for address in known_by.chain(network.addresses.iter().map(|entry| entry.net.addr())) {
            addresses
                .extend(v4(&address).filter(|ip| !ip.is_loopback() && !addresses.contains(ip)));
        }
        let first = *addresses.first().ok_or(Refusal::new("its instance has no IPv4 address"))?;
        let links = self.links(segment);
        let leases: Vec<Lease> = addresses
            .iter()
            .filter_map(|address| self.describe(*address, &network, &links))
            .collect();
        let on_link = |link| leases.iter().filter(|lease| suits(lease, link)).collect::<Vec<_>>();
        let mut lease = match links.iter().map(on_link).find(|found| !found.is_empty()) {
            Some(found) => {
                // Two NICs on one segment must not get the same address, if the record has two.
                let position = instance.macs.iter().position(|known| *known == mac);
                found[position.filter(|position| *position < found.len()).unwrap_or(0)].clone()
            }
            None if self.knows(segment) => return Err(elsewhere(&addresses, &links)),
            None => leases.first().cloned().ok_or_else(|| {
                Refusal::new(format!(
                    "the subnet of {first} is not known; give it in the record's `network`, or \
                     with --dhcp-subnet"
                ))
            })?,
        };
        if lease.dns.is_empty() {
            lease.dns = nameservers.iter().filter_map(v4).collect();
        }
        let hostname = instance.hostname_and_tags().0.or_else(|| instance.name.clone());
        lease.hostname = hostname.as_deref().and_then(first_label);
        Ok(lease)
    }

    /// Addresses on the segment, each with its subnet's prefix length, or 32 if that is not known.
    fn links(&self, segment: &Segment) -> Vec<Ipv4Net> {
        if let Segment::Attached(ours) = segment {
            return ours.clone();
        }
        let link = segment.link();
        let known = self.subnet_of(link).map(|subnet| subnet.network.prefix_len());
        vec![known.and_then(|prefix| Ipv4Net::new(link, prefix).ok()).unwrap_or(link.into())]
    }

    /// Whether we can tell that an address does not belong on the segment. A relay may well send
    /// from an address that is on none of its machines' segments, such as its loopback.
    fn knows(&self, segment: &Segment) -> bool {
        matches!(segment, Segment::Attached(_)) || self.subnet_of(segment.link()).is_some()
    }

    fn subnet_of(&self, address: Ipv4Addr) -> Option<&DhcpSubnet> {
        self.subnets.iter().find(|subnet| subnet.network.contains(&address))
    }

    /// Each value comes from the record, or else from the subnet, or else from our own link.
    fn describe(&self, address: Ipv4Addr, network: &Network, links: &[Ipv4Net]) -> Option<Lease> {
        let entry = network.addresses.iter().find(|entry| entry.net.addr() == address);
        let subnet = self.subnet_of(address);
        let gateway = entry.and_then(|entry| v4(&entry.gateway?));
        // The interface may have gained a subnet since `subnets` was made.
        let link = links.iter().find(|link| link.prefix_len() < 32 && link.contains(&address));
        // An entry that gives no prefix reads as a /32.
        let recorded = entry.map(|entry| entry.net).as_ref().map(IpNet::prefix_len);
        let prefix = (recorded.filter(|length| *length < 32))
            .or(subnet.map(|subnet| subnet.network.prefix_len()))
            .or(link.map(Ipv4Net::prefix_len))
            .or(recorded.filter(|_| gateway.is_some()))?;
        let mut dns: Vec<Ipv4Addr> = network.nameservers.iter().filter_map(v4).collect();
        if dns.is_empty() {
            dns.extend(subnet.iter().flat_map(|subnet| &subnet.dns));
        }
        Some(Lease {
            address: Ipv4Net::new(address, prefix).ok()?,
            // The subnet's router may itself be one of the machines.
            gateway: gateway
                .or(subnet.and_then(|subnet| subnet.gateway))
                .filter(|it| *it != address),
            dns,
            hostname: None,
            duration: self.lease_time,
        })
    }
}

fn suits(lease: &Lease, link: &Ipv4Net) -> bool {
    // A /32 is on no subnet. It works wherever its gateway is.
    let gateway = lease.gateway.filter(|_| lease.address.prefix_len() == 32);
    lease.address.contains(&link.addr())
        || link.contains(&lease.address.addr())
        || gateway.is_some_and(|gateway| link.contains(&gateway))
}

fn elsewhere(addresses: &[Ipv4Addr], links: &[Ipv4Net]) -> NoLease {
    let addresses: Vec<String> = addresses.iter().map(ToString::to_string).collect();
    let subnets: Vec<String> = links.iter().map(|link| link.trunc().to_string()).collect();
    NoLease::Unusable(Refusal::new(format!(
        "it asks from {}, where it has no address; it has {}",
        subnets.join(" or "),
        addresses.join(", ")
    )))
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

    /// Behind a relay at `link`.
    fn lease(addresses: &[&str], metadata: Value, nic: u8, link: &str) -> String {
        lease_on(addresses, metadata, nic, &Segment::Relayed(link.parse().unwrap()))
    }

    /// The lease of the `nic`th of two NICs, in short.
    fn lease_on(addresses: &[&str], metadata: Value, nic: u8, segment: &Segment) -> String {
        let instance = Instance {
            addresses: addresses.iter().map(|text| text.parse().unwrap()).collect(),
            macs: vec![Mac([0; 6]), Mac([1; 6])],
            metadata: Some(JsonText::new(&metadata)),
            ..Instance::default()
        };
        let subnets = [("10.1.0.0/24", Some([10, 1, 0, 1].into())), ("10.2.0.0/16", None)];
        let subnets = subnets.map(|(network, gateway)| DhcpSubnet {
            network: network.parse().unwrap(),
            gateway,
            dns: gateway.into_iter().collect(),
        });
        let reservations = LeasePolicy { subnets: subnets.into(), lease_time: Duration::ZERO };
        let fallback = ["2001:db8::53", "10.0.0.53"].map(|text| text.parse().unwrap());
        match reservations.lease(&instance, Mac([nic; 6]), segment, &fallback) {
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
    fn an_address_of_another_segment_is_not_leased() {
        let attached = |ours: &[&str]| {
            Segment::Attached(ours.iter().map(|net| net.parse().unwrap()).collect())
        };
        let refusal = "it asks from 10.2.0.0/16, where it has no address; it has 10.1.0.7";
        for (segment, expected) in [
            (attached(&["10.2.0.2/16"]), refusal),
            (Segment::Relayed([10, 2, 0, 2].into()), refusal),
            (attached(&["10.2.0.2/16", "10.1.0.2/24"]), "10.1.0.7/24"),
            (attached(&["10.1.0.2/32"]), "10.1.0.7/24"),
            (Segment::Routed([10, 1, 0, 7].into()), "10.1.0.7/24"),
        ] {
            let lease = lease_on(&["10.1.0.7"], json!({}), 0, &segment);
            assert!(lease.starts_with(expected), "{lease}");
        }
        let on_a_new_subnet = lease_on(&["10.3.0.7"], json!({}), 0, &attached(&["10.3.0.2/25"]));
        assert!(on_a_new_subnet.starts_with("10.3.0.7/25"), "{on_a_new_subnet}");
    }

    #[test]
    fn a_lone_address_is_leased_beside_its_gateway_and_a_gateway_gets_no_route_to_itself() {
        let entry = json!({"address": "203.0.113.7", "cidr": 32, "gateway": "10.1.0.1"});
        let routed = |link| lease(&[], json!({"network": {"addresses": [entry]}}), 0, link);
        assert!(routed("10.1.0.2").starts_with("203.0.113.7/32 Some(10.1.0.1)"));
        assert!(routed("10.2.0.2").contains("no address"));
        assert!(lease(&["10.1.0.1"], json!({}), 0, "10.1.0.2").starts_with("10.1.0.1/24 None"));
    }

    #[test]
    fn what_is_missing_is_named() {
        assert!(lease(&["10.1.0.0/28"], json!({}), 0, "10.1.0.2").contains("no IPv4 address"));
        assert!(lease(&["10.3.0.7"], json!({}), 0, "10.3.0.2").contains("--dhcp-subnet"));
    }
}
