//! The devices on every bus, and whether they have drivers.

use std::{
    collections::HashSet,
    fmt,
    path::{Path, PathBuf},
};

use super::{Sysfs, attribute, children, name_of};

/// A network or storage controller.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PciDevice {
    pub address: String,
    /// Vendor and device, as `lspci -n` prints them.
    pub id: String,
    pub is_network: bool,
}

impl Sysfs {
    /// Rises whenever a device appears, goes or changes.
    pub fn event_count(&self) -> u64 {
        attribute(&self.0, "kernel/uevent_seqnum").and_then(|count| count.parse().ok()).unwrap_or(0)
    }

    /// Those of the devices that are not in `seen`, which then are.
    pub fn new_modaliases(&self, seen: &mut HashSet<PathBuf>) -> Vec<String> {
        let buses = children(&self.0.join("bus"));
        let devices = buses.iter().flat_map(|bus| children(&bus.join("devices")));
        devices
            .filter(|device| seen.insert(device.clone()))
            .filter_map(|new| modalias(&new))
            .collect()
    }

    pub fn devices_without_driver(&self) -> Vec<PciDevice> {
        let devices = children(&self.0.join("bus/pci/devices"));
        let unbound = devices.iter().filter(|device| !device.join("driver").exists());
        unbound.filter_map(|device| PciDevice::read(device)).collect()
    }

    /// An NVMe controller may take many seconds to become ready, and makes no event meanwhile.
    pub fn has_starting_controller(&self) -> bool {
        children(&self.0.join("class/nvme")).iter().any(|controller| {
            let state = attribute(controller, "state");
            matches!(state.as_deref(), Some("new" | "resetting" | "connecting"))
        })
    }
}

/// From `uevent`, since some buses, such as MMC's, have no `modalias` file.
fn modalias(device: &Path) -> Option<String> {
    let variables = attribute(device, "uevent")?;
    variables.lines().find_map(|line| line.strip_prefix("MODALIAS=")).map(str::to_owned)
}

impl PciDevice {
    fn read(device: &Path) -> Option<Self> {
        let hex = |name| Some(attribute(device, name)?.trim_start_matches("0x").to_owned());
        // The base class: https://pci-ids.ucw.cz/read/PD
        let is_network = match hex("class")?.get(..2)? {
            "01" => false,
            "02" => true,
            _ => return None,
        };
        let id = format!("{}:{}", hex("vendor")?, hex("device")?);
        Some(Self { address: name_of(device), id, is_network })
    }
}

impl fmt::Display for PciDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if self.is_network { "network" } else { "storage" };
        write!(f, "the {kind} device {} at PCI {}", self.id, self.address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::Tree;

    #[test]
    fn each_device_gives_its_modalias_once() {
        let tree = Tree::new();
        let seen = &mut HashSet::new();
        tree.put("sys/bus/pci/devices/a", &[("uevent", "PCI_ID=1\nMODALIAS=pci:v1\n")]);
        tree.put("sys/bus/memory/devices/b", &[("uevent", "")]);
        assert_eq!(tree.sysfs().new_modaliases(seen), ["pci:v1"]);
        tree.put("sys/bus/mmc/devices/c", &[("uevent", "MODALIAS=mmc:block\n")]);
        assert_eq!(tree.sysfs().new_modaliases(seen), ["mmc:block"]);
    }

    #[test]
    fn only_controllers_without_a_driver_are_named() {
        let tree = Tree::new();
        for (address, class) in
            [("00:01.0", "0x020000"), ("00:02.0", "0x020000"), ("00:03.0", "0x030000")]
        {
            let files = [("class", class), ("vendor", "0x8086\n"), ("device", "0x125c\n")];
            tree.put(&format!("sys/bus/pci/devices/0000:{address}"), &files);
        }
        tree.put("sys/bus/pci/devices/0000:00:01.0/driver", &[]);
        let named: Vec<_> =
            tree.sysfs().devices_without_driver().iter().map(ToString::to_string).collect();
        assert_eq!(named, ["the network device 8086:125c at PCI 0000:00:02.0"]);
    }
}
