//! Names the place where a disk is plugged in.
//!
//! For virtio, SATA, NVMe, USB and plain SCSI, that is udev's name in `/dev/disk/by-path`. Behind a
//! SAS or Fibre Channel adapter udev has other names, and this gives the SCSI address.

use std::path::Path;

use super::{attribute, children, name_of};

/// `disk` is its directory in `/sys/block`.
pub fn of(disk: &Path) -> Option<String> {
    let mut device = disk.join("device").canonicalize().ok()?;
    // With multipath, an NVMe disk's device is a subsystem, which links to its controllers.
    if name_of(&device).starts_with("nvme-subsys") {
        let controller = children(&device).into_iter().find(|child| is_numbered(child, "nvme"))?;
        device = controller.canonicalize().ok()?;
    }
    // Nearest to the disk first.
    let chain: Vec<&Path> =
        device.ancestors().take_while(|path| !path.ends_with("devices")).collect();
    let names: Vec<String> = chain.iter().map(|path| name_of(path)).collect();

    let mut parts = vec![controller(&names)?];
    if let Some(port) = names.iter().find_map(|name| usb_port(name)) {
        parts.push(format!("usb-0:{port}"));
    }
    if let Some(namespace) = attribute(disk, "nsid") {
        parts.push(format!("nvme-{namespace}"));
    }
    // The host's number depends on the order in which drivers loaded.
    if let [_host, channel, target, lun] = names.first()?.split(':').collect::<Vec<_>>()[..] {
        parts.push(match chain.iter().find_map(|path| ata_port(path)) {
            Some(port) if channel == "0" => format!("ata-{port}.{target}"),
            Some(port) => format!("ata-{port}.{channel}.0"),
            None => format!("scsi-0:{channel}:{target}:{lun}"),
        });
    }
    Some(parts.join("-"))
}

/// The nearest PCI function. Without one, the devices from the top down to the first whose number
/// is given out at boot.
fn controller(names: &[String]) -> Option<String> {
    if let Some(address) = names.iter().find(|name| is_pci_address(name)) {
        return Some(format!("pci-{address}"));
    }
    let is_fixed = |name: &&str| {
        !["host", "ata", "usb", "virtio", "nvme", "mmc_host"]
            .iter()
            .any(|kind| name.starts_with(kind))
    };
    let fixed: Vec<_> = names.iter().rev().map(String::as_str).take_while(is_fixed).collect();
    (!fixed.is_empty()).then(|| fixed.join("-"))
}

/// `0000:00:1f.2`
fn is_pci_address(name: &str) -> bool {
    let parts: Vec<_> = name.split([':', '.']).collect();
    matches!(parts[..], [domain, bus, slot, _] if domain.len() >= 4 && bus.len() == 2 && slot.len() == 2)
        && name.contains('.')
        && parts.iter().all(|part| u32::from_str_radix(part, 16).is_ok())
}

/// `1.4:1.0` from the interface `2-1.4:1.0`.
fn usb_port(name: &str) -> Option<&str> {
    let (bus, port) = name.split_once('-')?;
    (bus.parse::<u32>().is_ok() && port.contains(':')).then_some(port)
}

fn ata_port(device: &Path) -> Option<String> {
    attribute(&device.join("ata_port").join(name_of(device)), "port_no")
}

pub fn is_on_usb(disk: &Path) -> bool {
    let device = disk.join("device").canonicalize().unwrap_or_default();
    device.ancestors().any(|path| is_numbered(path, "usb"))
}

fn is_numbered(path: &Path, prefix: &str) -> bool {
    name_of(path).strip_prefix(prefix).is_some_and(|number| number.parse::<u32>().is_ok())
}
