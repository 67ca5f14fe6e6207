//! Images that would ignore our seed, told by the names of their partitions.

use anyhow::bail;

struct System {
    name: &'static str,
    /// It has all of these.
    partitions: &'static [&'static str],
    configured_by: &'static str,
    cure: &'static str,
}

const SYSTEMS: [System; 3] = [
    System {
        name: "Flatcar",
        partitions: &["USR-A", "USR-B", "OEM"],
        configured_by: "Ignition",
        cure: "netboot its PXE image, and run `flatcar-install`",
    },
    System {
        name: "Fedora CoreOS",
        partitions: &["EFI-SYSTEM", "boot", "root"],
        configured_by: "Ignition",
        cure: "netboot its live image with `coreos.inst.install_dev`, which runs `coreos-installer`",
    },
    System {
        name: "Talos",
        partitions: &["BOOT", "META"],
        configured_by: "its own machine configuration",
        cure: "netboot its kernel with `talos.config`, and it installs itself",
    },
];

pub fn refuse(partition_names: &[&str]) -> anyhow::Result<()> {
    let is_it =
        |system: &&System| system.partitions.iter().all(|name| partition_names.contains(name));
    let Some(System { name, configured_by, cure, .. }) = SYSTEMS.iter().find(is_it) else {
        return Ok(());
    };
    bail!(
        "the image has the partitions of {name}, which takes {configured_by} and would ignore our \
         cloud-init seed. Use its own installer: {cure}. Nothing was written"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_system_is_sent_to_its_own_installer() {
        for (names, cure) in [
            (&["EFI-SYSTEM", "BIOS-BOOT", "USR-A", "USR-B", "OEM", "ROOT"][..], "flatcar-install"),
            (&["BIOS-BOOT", "EFI-SYSTEM", "boot", "root"], "coreos-installer"),
            (&["EFI", "BIOS", "BOOT", "META"], "talos.config"),
        ] {
            assert!(refuse(names).unwrap_err().to_string().contains(cure), "{names:?}");
        }
    }

    #[test]
    fn cloud_images_pass() {
        for names in [&["", "", ""][..], &["biosboot", "EFI System Partition", "boot", "root"]] {
            assert!(refuse(names).is_ok(), "{names:?}");
        }
    }
}
