//! The labels and UUIDs by which a system finds its file systems.
//!
//! If another disk has one too, as after an earlier install there, the new system may mount that
//! disk's root, or read its seed.

use std::{
    collections::BTreeSet, fs::File, io::Read, io::Seek, io::SeekFrom, ops::Range, path::Path,
};

use firstlight_image::{Signature, Table};
use uuid::Uuid;

/// Holds a partition table.
const HEAD_SIZE: u64 = 1 << 20;
/// Holds every superblock below.
const PROBE_SIZE: u64 = 68 << 10;

struct Superblock {
    magic: (usize, &'static [u8]),
    label: Range<usize>,
    uuid: Option<usize>,
}

/// ext2 to ext4, XFS, Btrfs, FAT12 and FAT16, FAT32, and ISO 9660.
const SUPERBLOCKS: [Superblock; 6] = [
    Superblock { magic: (1080, b"\x53\xef"), label: 1144..1160, uuid: Some(1128) },
    Superblock { magic: (0, b"XFSB"), label: 108..120, uuid: Some(32) },
    Superblock { magic: (65600, b"_BHRfS_M"), label: 65835..66091, uuid: Some(65568) },
    Superblock { magic: (54, b"FAT1"), label: 43..54, uuid: None },
    Superblock { magic: (82, b"FAT32"), label: 71..82, uuid: None },
    Superblock { magic: (32769, b"CD001"), label: 32808..32840, uuid: None },
];

/// As fstab writes them, such as `LABEL=root`. It only reads, and passes over what it cannot read.
pub fn of_disk(path: &Path) -> BTreeSet<String> {
    let Ok(disk) = File::open(path) else { return BTreeSet::new() };
    let head = read(&disk, 0, HEAD_SIZE);
    let mut labels = BTreeSet::from_iter(of_volume(&head));
    let table = Table::parse(&head).ok().flatten();
    for partition in table.iter().flat_map(Table::partitions) {
        labels.extend(of_volume(&read(&disk, partition.range.start, PROBE_SIZE)));
        if let Signature::Gpt(guid) = partition.signature {
            labels.insert(format!("PARTUUID={}", Uuid::from_bytes_le(guid)));
        }
    }
    labels
}

fn read(mut disk: &File, offset: u64, length: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    _ = disk.seek(SeekFrom::Start(offset)).and_then(|_| disk.take(length).read_to_end(&mut bytes));
    bytes
}

fn of_volume(start: &[u8]) -> Vec<String> {
    let mut labels = Vec::new();
    for Superblock { magic: (offset, magic), label, uuid } in SUPERBLOCKS {
        if !start.get(offset..).is_some_and(|rest| rest.starts_with(magic)) {
            continue;
        }
        labels.extend(start.get(label).and_then(label_text).map(|text| format!("LABEL={text}")));
        if let Some(uuid) = uuid.and_then(|offset| start.get(offset..)?.first_chunk()) {
            labels.push(format!("UUID={}", Uuid::from_bytes(*uuid)));
        }
    }
    labels
}

fn label_text(field: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(field.split(|byte| *byte == 0).next()?);
    match text.trim_end() {
        "" | "NO NAME" => None,
        // cloud-init takes either.
        "CIDATA" => Some("cidata".to_owned()),
        text => Some(text.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use firstlight_config_drive::{Format, write_fat, write_iso};
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_seed_has_one_label_as_fat_and_as_iso() {
        let files = [("meta-data", "{}")];
        let fat = write_fat(Format::NoCloud, &files, 512).unwrap();
        assert_eq!(of_volume(&fat), ["LABEL=cidata"]);
        assert_eq!(of_volume(&write_iso(Format::NoCloud, &files).unwrap()), ["LABEL=cidata"]);
    }

    #[test]
    fn ext4_has_a_label_and_a_uuid() {
        let mut volume = vec![0; 2048];
        volume[1024 + 0x38..][..2].copy_from_slice(&0xef53u16.to_le_bytes());
        volume[1024 + 0x68..][..16].fill(0xab);
        volume[1024 + 0x78..][..4].copy_from_slice(b"root");
        assert_eq!(of_volume(&volume), ["LABEL=root", "UUID=abababab-abab-abab-abab-abababababab"]);
    }

    proptest! {
        #[test]
        fn a_superblock_may_be_cut_anywhere(kind in 0..SUPERBLOCKS.len(), fill: u8, more in 0..600usize) {
            let (offset, magic) = SUPERBLOCKS[kind].magic;
            let volume = [&vec![fill; offset], magic, &vec![fill; more]].concat();
            prop_assert!(of_volume(&volume).len() <= 2);
        }
    }
}
