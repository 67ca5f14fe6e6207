//! Which modules an installer needs: those that reach a wired network or a local disk.
//!
//! Each rule is the start of a path under `kernel/`. What a chosen module depends on comes with
//! it, whatever the rules say.

pub const WANTED: &[&str] = &[
    // Wired networks. A NIC's PHY has a driver of its own, which is no dependency of the NIC's.
    "drivers/net/ethernet/",
    "drivers/net/mdio/",
    "drivers/net/pcs/",
    "drivers/net/phy/",
    "drivers/net/usb/",
    "net/ipv6/ipv6.",
    "net/packet/af_packet.",
    "net/unix/unix.",
    // Disks.
    "drivers/ata/",
    "drivers/block/mtip32xx/",
    "drivers/message/fusion/mptsas.",
    "drivers/message/fusion/mptspi.",
    "drivers/misc/cardreader/",
    "drivers/mmc/",
    "drivers/nvme/host/nvme.",
    "drivers/scsi/",
    "drivers/ufs/",
    "drivers/usb/storage/",
    // Buses. Intel's VMD, which hides NVMe disks, is a PCI controller.
    "drivers/pci/controller/",
    "drivers/phy/",
    "drivers/usb/host/",
    // Hypervisors. Their SCSI drivers are among the others.
    "drivers/block/virtio_blk.",
    "drivers/block/xen-blkfront.",
    "drivers/hv/hv_vmbus.",
    "drivers/net/hyperv/",
    "drivers/net/virtio_net.",
    "drivers/net/vmxnet3/",
    "drivers/net/xen-netfront.",
    "drivers/virtio/virtio_mmio.",
    "drivers/virtio/virtio_pci.",
    // For the UEFI boot entry.
    "fs/efivarfs/",
];

pub const UNWANTED: &[&str] = &[
    // The chips of switches.
    "drivers/net/ethernet/marvell/prestera/",
    "drivers/net/ethernet/mellanox/mlxsw/",
    // Fibre Channel and iSCSI. They are large, and their disks may belong to other machines too.
    "drivers/scsi/be2iscsi/",
    "drivers/scsi/bfa/",
    "drivers/scsi/bnx2",
    "drivers/scsi/csiostor/",
    "drivers/scsi/cxgbi/",
    "drivers/scsi/elx/",
    "drivers/scsi/fcoe/",
    "drivers/scsi/fnic/",
    "drivers/scsi/iscsi_",
    "drivers/scsi/libfc/",
    "drivers/scsi/libiscsi",
    "drivers/scsi/lpfc/",
    "drivers/scsi/qed",
    "drivers/scsi/qla2xxx/",
    "drivers/scsi/qla4xxx/",
    "drivers/scsi/scsi_transport_iscsi.",
    // Not disks.
    "drivers/scsi/ch.",
    "drivers/scsi/scsi_debug.",
    "drivers/scsi/sg.",
    "drivers/scsi/sr_mod.",
    "drivers/scsi/st.",
];

/// A soft dependency may be an alias, such as `crc32c`. Those are sought only here, which saves
/// decompressing every module of the kernel.
pub const ALGORITHMS: &[&str] = &["arch/", "crypto/", "lib/"];

pub fn is_wanted(path: &str) -> bool {
    is_under(WANTED, path) && !is_under(UNWANTED, path)
}

pub fn is_under(rules: &[&str], path: &str) -> bool {
    rules.iter().any(|rule| path.starts_with(rule))
}
