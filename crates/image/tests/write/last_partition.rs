//! The partition that is added at the disk's end.

use firstlight_image::{DiskState, LastPartition, Options, Table};
use proptest::prelude::*;

use crate::{
    assert_fails,
    support::{MIB, disk::MemoryDisk, erasing, noise, sparse, tables::put_mbr, write_with},
    tables::gpt_image,
};

fn options() -> Options {
    let last = LastPartition { name: "cidata".to_owned(), guid: [7; 16], content: noise(9, MIB) };
    Options { last_partition: Some(last), ..erasing(None) }
}

fn mbr_image(partitions: usize) -> Vec<u8> {
    let mut image = sparse(3 * MIB);
    put_mbr(&mut image, 512, &vec![(0x83, MIB..2 * MIB); partitions]);
    image
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn it_takes_the_last_whole_mib(kind in 0..3usize, further_sectors in 8..900usize) {
        let (image, sector) =
            [(gpt_image(512), 512), (gpt_image(4096), 4096), (mbr_image(1), 512)][kind].clone();
        let size = 3 * MIB + 4096 * further_sectors;
        let mut disk = MemoryDisk::used(size);
        disk.sector_size = Some(sector);
        write_with(&image, &disk, &options()).unwrap();

        let bytes = disk.bytes();
        let partitions = Table::parse(&bytes).unwrap().unwrap().partitions();
        prop_assert_eq!(&partitions[..1], Table::parse(&image).unwrap().unwrap().partitions());
        prop_assert!(bytes[MIB..2 * MIB] == image[MIB..2 * MIB]);
        let backup_size = if kind == 2 { 0 } else { 128 * 128 + sector as usize };
        let end = (size - backup_size) / MIB * MIB;
        prop_assert_eq!(&partitions[1].range, &((end - MIB) as u64..end as u64));
        prop_assert!(bytes[end - MIB..end] == noise(9, MIB));
    }
}

#[test]
fn an_image_that_leaves_no_place_for_it_is_refused_before_any_write() {
    for (image, disk_size, text) in [
        (gpt_image(512), 3 * MIB, "needs at least 3162624 bytes"),
        (mbr_image(4), 9 * MIB, "has a full MBR, so the partition `cidata` cannot be added"),
        (sparse(3 * MIB), 9 * MIB, "has no partition table"),
    ] {
        let disk = MemoryDisk::used(disk_size);
        let state = assert_fails(write_with(&image, &disk, &options()), &disk, text);
        assert_eq!(state, DiskState::Unchanged);
    }
}

#[test]
fn whichever_call_fails_the_disk_cannot_boot_without_it() {
    let sound = MemoryDisk::used(9 * MIB);
    write_with(&gpt_image(512), &sound, &options()).unwrap();
    for call in 0..sound.calls().len() {
        let mut disk = MemoryDisk::used(9 * MIB);
        disk.failing = call..call + 1;
        let outcome = write_with(&gpt_image(512), &disk, &options());
        assert_eq!(assert_fails(outcome, &disk, "injected fault"), DiskState::Unbootable);
    }
}
