//! Disks: <https://docs.kernel.org/admin-guide/abi-stable.html#abi-file-stable-sysfs-block>.

use std::{fmt, fs, ops::Range, path::Path};

use firstlight_model::install::DiskIdentity;

use super::{Sysfs, attribute, bus_path, children, flag, name_of, trimmed};

/// `size` counts in these, whatever the disk's own sectors are.
const SIZE_UNIT: u64 = 512;
/// Before the serial in SCSI's page 0x80.
const PAGE_HEADER_SIZE: usize = 4;
/// In SCSI's page 0x89, which holds an ATA disk's IDENTIFY data from byte 60: its words 27 to 46.
const ATA_MODEL: Range<usize> = 114..154;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Disk {
    /// The kernel's, such as `sda`.
    pub name: String,
    pub identity: DiskIdentity,
    pub model: Option<String>,
    pub sector_size: u32,
    pub is_rotational: bool,
    /// Also anything on USB, such as a BMC's virtual media, and an SD card.
    pub is_removable: bool,
    pub is_read_only: bool,
}

impl Sysfs {
    /// Whole disks that are hardware. A disk with several paths is listed once for each.
    pub fn disks(&self) -> Vec<Disk> {
        let all = children(&self.0.join("block"));
        all.iter().filter(|path| is_disk(path)).filter_map(|path| Disk::read(path)).collect()
    }
}

fn is_disk(path: &Path) -> bool {
    let name = name_of(path);
    let is_optical_or_floppy = name.starts_with("sr") || name.starts_with("fd");
    let is_emmc_boot_area = name.starts_with("mmcblk") && name.contains("boot");
    // A loop, RAM or RAID device has no `device`. NVMe hides each single path to a disk.
    path.join("device").exists()
        && !flag(path, "hidden")
        && !is_optical_or_floppy
        && !is_emmc_boot_area
}

impl Disk {
    fn read(path: &Path) -> Option<Self> {
        let sectors: u64 = attribute(path, "size")?.parse().ok()?;
        let mut identity = DiskIdentity::new(sectors.checked_mul(SIZE_UNIT)?);
        identity.serial = serial(path);
        identity.wwn = wwn(path);
        identity.path = bus_path::of(path);
        let is_sd_card = attribute(path, "device/type").is_some_and(|kind| kind == "SD");
        Some(Self {
            name: name_of(path),
            identity,
            model: model(path),
            sector_size: attribute(path, "queue/logical_block_size")?.parse().ok()?,
            is_rotational: flag(path, "queue/rotational"),
            is_removable: flag(path, "removable") || bus_path::is_on_usb(path) || is_sd_card,
            is_read_only: flag(path, "ro"),
        })
    }

    /// Whether the two seem to be paths to one disk.
    pub fn is_twin_of(&self, other: &Self) -> bool {
        self.name != other.name
            && self.identity.wwn.is_some()
            && self.identity.is_same_disk(&other.identity)
    }
}

/// Where virtio, NVMe and MMC, and SCSI and SATA keep it.
fn serial(disk: &Path) -> Option<String> {
    attribute(disk, "serial")
        .or_else(|| attribute(disk, "device/serial"))
        .or_else(|| trimmed(fs::read(disk.join("device/vpd_pg80")).ok()?.get(PAGE_HEADER_SIZE..)?))
}

/// Where a disk has none, the kernel makes up a `t10.` or `nvme.` name, which need not be unique.
fn wwn(disk: &Path) -> Option<String> {
    let id = attribute(disk, "wwid").or_else(|| attribute(disk, "device/wwid"))?;
    let (kind, digits) = id.split_once('.')?;
    let is_real =
        matches!(kind, "naa" | "eui" | "uuid") && digits.contains(|c| !matches!(c, '0' | '-'));
    is_real.then_some(id)
}

/// `device/model` has only the first 16 characters of a SATA disk's.
fn model(disk: &Path) -> Option<String> {
    ata_model(disk)
        .or_else(|| attribute(disk, "device/model"))
        .or_else(|| attribute(disk, "device/name"))
}

/// ATA swaps each pair of characters.
fn ata_model(disk: &Path) -> Option<String> {
    let page = fs::read(disk.join("device/vpd_pg89")).ok()?;
    let pairs = page.get(ATA_MODEL)?.as_chunks().0;
    trimmed(&pairs.iter().flat_map(|[second, first]| [*first, *second]).collect::<Vec<_>>())
}

/// With all that a hint could name.
impl fmt::Display for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let DiskIdentity { size, serial, wwn, path, .. } = &self.identity;
        write!(f, "/dev/{} ({:.1} GB", self.name, *size as f64 / 1e9)?;
        for (key, value) in
            [("model", &self.model), ("serial", serial), ("wwn", wwn), ("path", path)]
        {
            if let Some(value) = value {
                write!(f, ", {key} {value}")?;
            }
        }
        for (word, applies) in [
            ("rotational", self.is_rotational),
            ("removable", self.is_removable),
            ("read-only", self.is_read_only),
            ("no medium", *size == 0),
        ] {
            if applies {
                write!(f, ", {word}")?;
            }
        }
        f.write_str(")")
    }
}

#[cfg(test)]
mod tests {
    use crate::fixtures::Tree;

    const GB: u64 = 1_000_000_000;

    fn listed(tree: &Tree) -> Vec<String> {
        tree.sysfs().disks().iter().map(ToString::to_string).collect()
    }

    #[test]
    fn each_kind_of_disk_gives_its_names() {
        let tree = Tree::new();
        tree.block("vda", "pci0000:00/0000:00:04.0/virtio1", GB, &[("serial", "root\0\0")]);

        let port = "pci0000:00/0000:00:1f.2/ata7";
        tree.put(&format!("sys/devices/{port}/ata_port/ata7"), &[("port_no", "3\n")]);
        let identify = format!("{:114}{:40}", "", "aSsmnu gSS D68 0VE O");
        let sata = [
            ("device/vpd_pg80", "\0\x01\0\x08  S3Z9NB"),
            ("device/vpd_pg89", &identify),
            ("device/model", "Samsung SSD 860 \n"),
            ("device/wwid", "naa.5002538e\n"),
        ];
        tree.block("sda", &format!("{port}/host6/target6:0:0/6:0:0:0"), 2 * GB, &sata);

        let scsi = [("device/wwid", "t10.QEMU disk"), ("queue/rotational", "1"), ("ro", "1")];
        tree.block(
            "sdb",
            "pci0000:00/0000:00:1c.0/0000:03:00.0/host9/target9:2:1/9:2:1:0",
            GB,
            &scsi,
        );
        let usb = "pci0000:00/0000:00:14.0/usb2/2-1/2-1.4/2-1.4:1.0/host4/target4:0:0/4:0:0:0";
        tree.block("sdc", usb, 0, &[]);
        let card = "platform/fe340000.mmc/mmc_host/mmc0/mmc0:aaaa";
        tree.block("mmcblk0", card, GB, &[("device/type", "SD"), ("device/name", "SC64G")]);
        assert_eq!(
            listed(&tree),
            [
                "/dev/mmcblk0 (1.0 GB, model SC64G, path platform-fe340000.mmc, removable)",
                "/dev/sda (2.0 GB, model Samsung SSD 860 EVO, serial S3Z9NB, wwn naa.5002538e, \
                 path pci-0000:00:1f.2-ata-3.0)",
                "/dev/sdb (1.0 GB, path pci-0000:03:00.0-scsi-0:2:1:0, rotational, read-only)",
                "/dev/sdc (0.0 GB, path pci-0000:00:14.0-usb-0:1.4:1.0-scsi-0:0:0:0, removable, no medium)",
                "/dev/vda (1.0 GB, serial root, path pci-0000:00:04.0)",
            ]
        );
    }

    #[test]
    fn an_nvme_disk_with_multipath_is_listed_once_at_its_controller() {
        let tree = Tree::new();
        let controller = "pci0000:00/0000:00:05.0/nvme/nvme0";
        let subsystem = "virtual/nvme-subsystem/nvme-subsys0";
        tree.block("nvme0c0n1", controller, GB, &[("hidden", "1")]);
        let files = [("nsid", "1"), ("device/serial", "N1  \n"), ("wwid", "eui.0000000000000000")];
        tree.block("nvme0n1", subsystem, GB, &files);
        tree.link(&format!("sys/devices/{subsystem}/nvme0"), &format!("sys/devices/{controller}"));
        assert_eq!(
            listed(&tree),
            ["/dev/nvme0n1 (1.0 GB, serial N1, path pci-0000:00:05.0-nvme-1)"]
        );
    }

    #[test]
    fn what_is_no_disk_is_left_out() {
        let tree = Tree::new();
        for name in ["sr0", "fd0", "mmcblk0boot1"] {
            tree.block(name, "platform/some", GB, &[]);
        }
        tree.put("sys/block/loop0", &[("size", "8"), ("queue/logical_block_size", "512")]);
        assert!(listed(&tree).is_empty());
    }
}
