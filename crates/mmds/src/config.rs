//! A VM's configuration: all that a snapshot carries. It holds neither data nor keys.

use std::{fmt, net::Ipv4Addr, num::NonZeroU8, ops::RangeInclusive, str::FromStr};

use firstlight_model::Mac;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::Fault;

const DEFAULT_ADDRESS: Ipv4Addr = Ipv4Addr::new(169, 254, 169, 254);
/// RFC 3927 reserves the first and the last 256 addresses.
const LINK_LOCAL: RangeInclusive<Ipv4Addr> =
    Ipv4Addr::new(169, 254, 1, 0)..=Ipv4Addr::new(169, 254, 254, 255);

/// Safe as a file name, a path segment and a metric's label.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct VmId(String);

/// The VM of the routes that name none.
impl Default for VmId {
    fn default() -> Self {
        Self("default".to_owned())
    }
}

impl FromStr for VmId {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        let valid = plain && (1..=64).contains(&text.len()) && !text.starts_with('.');
        valid.then(|| Self(text.to_owned())).ok_or(Fault::InvalidVmId)
    }
}

impl fmt::Display for VmId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// Only the first two fields concern us. The others are the hypervisor's to apply, and are kept
/// for whoever reads the configuration back.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Interface {
    pub iface_id: String,
    pub host_dev_name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    guest_mac: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    mtu: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rx_rate_limiter: Option<Map<String, Value>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tx_rate_limiter: Option<Map<String, Value>>,
}

impl Interface {
    fn check(&self) -> Result<(), Fault> {
        check_interface_id(&self.iface_id)?;
        // The kernel's dev_valid_name.
        let name = self.host_dev_name.as_str();
        let forbidden = |c: char| c.is_whitespace() || "/:\0".contains(c);
        if !(1..16).contains(&name.len()) || name.contains(forbidden) || matches!(name, "." | "..")
        {
            return Err(Fault::InvalidDevice(name.to_owned()));
        }
        self.guest_mac.as_deref().map(Mac::from_str).transpose()?;
        Ok(())
    }
}

pub fn check_interface_id(id: &str) -> Result<(), Fault> {
    match id {
        "" => Err(Fault::EmptyId),
        _ if id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') => Ok(()),
        _ => Err(Fault::InvalidId),
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, Serialize)]
pub enum Version {
    #[default]
    V1,
    V2,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct MmdsConfig {
    #[serde(default)]
    pub version: Version,
    pub network_interfaces: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ipv4_address: Option<Ipv4Addr>,
    #[serde(default)]
    pub imds_compat: bool,
    /// Not in Firecracker, whose replies always have an IP TTL of 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    hop_limit: Option<NonZeroU8>,
}

/// The two keys of Firecracker's configuration file that concern MMDS. Others are passed over, so
/// these are required: a misspelt one must not leave a VM without its service.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub struct VmConfig {
    #[serde(rename = "network-interfaces")]
    pub(crate) interfaces: Vec<Interface>,
    #[serde(rename = "mmds-config", deserialize_with = "Option::deserialize")]
    pub(crate) mmds: Option<MmdsConfig>,
}

impl VmConfig {
    pub(crate) fn check(&self) -> Result<(), Fault> {
        for (index, interface) in self.interfaces.iter().enumerate() {
            interface.check()?;
            if self.interfaces[..index].iter().any(|other| other.iface_id == interface.iface_id) {
                return Err(Fault::RepeatedId(interface.iface_id.clone()));
            }
        }
        if !LINK_LOCAL.contains(&self.address()) {
            return Err(Fault::NotLinkLocal);
        }
        let mut listed = self.mmds.iter().flat_map(|mmds| &mmds.network_interfaces);
        if listed.any(|id| self.interface(id).is_none()) {
            return Err(Fault::UnknownInterface);
        }
        Ok(())
    }

    pub(crate) fn interface(&self, id: &str) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.iface_id == id)
    }

    pub(crate) fn interface_on(&self, device: &str) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.host_dev_name == device)
    }

    /// As in Firecracker, an interface that is replaced loses its access.
    pub(crate) fn put_interface(&mut self, interface: Interface) {
        self.remove_interface(&interface.iface_id);
        self.interfaces.push(interface);
    }

    pub(crate) fn remove_interface(&mut self, id: &str) {
        self.interfaces.retain(|interface| interface.iface_id != id);
        if let Some(mmds) = &mut self.mmds {
            mmds.network_interfaces.retain(|listed| listed != id);
        }
    }

    pub(crate) fn has_access(&self, interface: &Interface) -> bool {
        self.mmds.as_ref().is_some_and(|mmds| mmds.network_interfaces.contains(&interface.iface_id))
    }

    /// The reply to `GET /vm/config`. As in Firecracker every field is there, null if it is unset.
    pub(crate) fn in_effect(&self) -> Value {
        let interfaces = self.interfaces.iter().map(|interface| {
            json!({
                "iface_id": interface.iface_id,
                "host_dev_name": interface.host_dev_name,
                "guest_mac": interface.guest_mac,
                "mtu": interface.mtu,
                "rx_rate_limiter": interface.rx_rate_limiter,
                "tx_rate_limiter": interface.tx_rate_limiter,
            })
        });
        json!({
            "network-interfaces": Value::from_iter(interfaces),
            "mmds-config": self.mmds_in_effect(),
        })
    }

    /// Firecracker reads this back from its devices: with the default address filled in, and each
    /// interface once, in the devices' order.
    pub(crate) fn mmds_in_effect(&self) -> Option<MmdsConfig> {
        let served = self.interfaces.iter().filter(|interface| self.has_access(interface));
        Some(MmdsConfig {
            network_interfaces: served.map(|interface| interface.iface_id.clone()).collect(),
            ipv4_address: Some(self.address()),
            ..self.mmds.clone()?
        })
    }

    pub(crate) fn address(&self) -> Ipv4Addr {
        self.mmds.as_ref().and_then(|mmds| mmds.ipv4_address).unwrap_or(DEFAULT_ADDRESS)
    }

    pub(crate) fn hop_limit(&self) -> NonZeroU8 {
        self.mmds.as_ref().and_then(|mmds| mmds.hop_limit).unwrap_or(NonZeroU8::MIN)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn checked(interface: Value, mmds: Value) -> Result<(), Fault> {
        let config = json!({"network-interfaces": [interface], "mmds-config": mmds, "drives": []});
        serde_json::from_value::<VmConfig>(config)?.check()
    }

    #[test]
    fn the_address_is_usable_link_local() {
        for (address, valid) in [
            ("169.254.0.255", false),
            ("169.254.1.0", true),
            ("169.254.254.255", true),
            ("169.254.255.0", false),
            ("10.0.0.1", false),
        ] {
            let mmds = json!({"network_interfaces": ["a"], "ipv4_address": address});
            let outcome = checked(json!({"iface_id": "a", "host_dev_name": "tap0"}), mmds);
            assert_eq!(outcome.is_ok(), valid, "{address}");
        }
    }

    #[test]
    fn a_device_name_is_one_that_the_kernel_allows() {
        let check = |name| checked(json!({"iface_id": "a", "host_dev_name": name}), Value::Null);
        assert!(check("fifteen-letters").is_ok());
        for name in ["", "sixteen--letters", "tap0 ", "tap0\r", "/dev/tap0", "tap0:1", "a\0b", ".."]
        {
            assert!(matches!(check(name), Err(Fault::InvalidDevice(_))), "{name:?}");
        }
    }

    #[test]
    fn a_misspelt_key_is_named() {
        let text = r#"{"network-interfaces": [], "mmds_config": {}}"#;
        let error = serde_json::from_str::<VmConfig>(text).unwrap_err();
        assert!(error.to_string().starts_with("missing field `mmds-config`"), "{error}");
    }

    #[test]
    fn a_vm_id_cannot_leave_its_directory() {
        assert!("6f1c-web_1.example".parse::<VmId>().is_ok());
        for id in ["", "..", ".lock", "a/b", "a%2fb", "a\"b", &"a".repeat(65)] {
            assert!(id.parse::<VmId>().is_err(), "{id}");
        }
    }
}
