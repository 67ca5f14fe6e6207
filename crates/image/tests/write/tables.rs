//! Partition tables: the image's, and the disk's old one.

use firstlight_image::{Compression, Options, Scheme, Table};
use proptest::prelude::*;

use crate::{
    assert_fails, assert_refused,
    formats::compress,
    sha256,
    support::{
        MIB,
        disk::{MemoryDisk, OLD},
        erasing,
        qcow2::{Layout, build},
        sparse,
        tables::{put_gpt, put_mbr, seal_gpt},
        write, write_with,
    },
};

pub fn gpt_image(sector: usize) -> Vec<u8> {
    let mut image = sparse(3 * MIB);
    put_gpt(&mut image, sector, &[MIB..2 * MIB]);
    image
}

fn disk_with_sectors(size: usize, sector_size: Option<u32>) -> MemoryDisk {
    let mut disk = MemoryDisk::used(size);
    disk.sector_size = sector_size;
    disk
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn the_gpt_is_as_if_made_for_the_disk(
        sector in prop::sample::select(&[512, 4096][..]),
        further_sectors in prop_oneof![0..40usize, 0..3000usize],
        is_file: bool,
    ) {
        let image = gpt_image(sector);
        let size = image.len() + further_sectors * sector;
        let mut disk = MemoryDisk::holding(vec![0; size]);
        disk.sector_size = (!is_file).then_some(sector as u32);
        let table = write(&image, &disk).unwrap().table.unwrap();
        prop_assert_eq!(table.described_size(), size as u64);

        let mut expected = image;
        expected.resize(size, 0);
        put_gpt(&mut expected, sector, &[MIB..2 * MIB]);
        prop_assert!(disk.bytes() == expected);
    }
}

proptest! {
    #[test]
    fn a_gpt_that_is_accepted_is_valid_after_the_move(
        damage in prop::collection::vec((prop_oneof![446..604usize, 1024..1072usize], any::<u8>()), 1..3),
    ) {
        let mut image = vec![0; 100 * 512];
        put_gpt(&mut image, 512, &[40 * 512..60 * 512]);
        for (offset, byte) in damage {
            image[offset] = byte;
        }
        seal_gpt(&mut image, 512, 1024);
        let disk = MemoryDisk::used(300 * 512);
        match write(&image, &disk) {
            Ok(written) => {
                let partitions = |table: Option<Table>| table.map(|table| table.partitions());
                let before = partitions(Table::parse(&image).unwrap());
                prop_assert_eq!(&partitions(Table::parse(&disk.bytes()).unwrap()), &before);
                prop_assert_eq!(partitions(written.table), before);
            }
            failed => _ = assert_fails(failed, &disk, "Nothing was written"),
        }
    }
}

#[test]
fn an_image_for_another_disk_is_refused_before_any_write_in_any_format() {
    let mut mbr = sparse(3 * MIB);
    put_mbr(&mut mbr, 512, &[(0x83, MIB..3 * MIB)]);
    for (image, disk_size, sector_size, text) in [
        (gpt_image(512), 4 * MIB, 4096, "sectors of 512 bytes, and the disk's have 4096"),
        (gpt_image(4096), 4 * MIB, 512, "sectors of 4096 bytes, and the disk's have 512"),
        (mbr.clone(), 4 * MIB, 4096, "built for 4096-byte sectors"),
        (gpt_image(512), 3 * MIB - 512, 512, "needs at least 3145728 bytes"),
        (mbr, 2 * MIB, 512, "needs at least 3145728 bytes"),
    ] {
        for file in [compress(Compression::Zstd, &image), build(&image, Layout::MIXED), image] {
            assert_refused(&file, &disk_with_sectors(disk_size, Some(sector_size)), text);
        }
    }
}

#[test]
fn a_damaged_gpt_is_refused() {
    for (offset, text) in [(512, "there is none"), (570, "header fails"), (2000, "entries fail")] {
        let mut image = gpt_image(512);
        image[offset] ^= 1;
        assert_refused(&image, &MemoryDisk::used(4 * MIB), text);
    }
}

#[test]
fn an_image_shorter_than_its_table_needs_a_digest() {
    let cut = &gpt_image(512)[..2 * MIB];
    assert_refused(cut, &MemoryDisk::used(3 * MIB), "is cut short");
    let disk = MemoryDisk::used(3 * MIB);
    assert_fails(write(&compress(Compression::Zstd, cut), &disk), &disk, "is cut short");

    write_with(cut, &disk, &erasing(sha256(cut))).unwrap();
    assert!(disk.bytes().ends_with(&gpt_image(512)[3 * MIB - 33 * 512..]));
}

#[test]
fn a_hybrid_or_plain_mbr_is_kept() {
    let partition = (0x83, MIB..2 * MIB);
    for (entries, scheme) in
        [(&[(0xee, 512..MIB), partition.clone()][..], Scheme::Gpt), (&[partition], Scheme::Mbr)]
    {
        let mut image = gpt_image(512);
        put_mbr(&mut image, 512, entries);
        let disk = MemoryDisk::used(5 * MIB);
        assert_eq!(write(&image, &disk).unwrap().table.unwrap().scheme(), scheme);
        assert_eq!(disk.bytes()[..512], image[..512]);
        assert_eq!(disk.bytes()[5 * MIB - 512..].starts_with(b"EFI PART"), scheme == Scheme::Gpt);
    }
}

#[test]
fn both_ends_of_each_old_partition_are_wiped() {
    for (scheme, sector) in [(Scheme::Gpt, 512), (Scheme::Mbr, 512), (Scheme::Mbr, 4096)] {
        let mut old = vec![OLD; 9 * MIB];
        match scheme {
            Scheme::Gpt => put_gpt(&mut old, sector, &[3 * MIB..7 * MIB]),
            Scheme::Mbr => {
                put_mbr(&mut old, sector, &[(0xfd, 3 * MIB..7 * MIB), (0x83, 20 * MIB..30 * MIB)]);
            }
        }
        let mut disk = MemoryDisk::holding(old);
        disk.sector_size = Some(sector as u32);
        write(&vec![1; MIB], &disk).unwrap();
        let expected = [1, OLD, OLD, 0, OLD, OLD, 0, OLD, 0].map(|byte| vec![byte; MIB]).concat();
        assert!(disk.bytes() == expected, "{scheme:?} {sector}");
    }
}

#[test]
fn only_a_blank_disk_is_written_without_erase() {
    let with = |offset: usize, bytes: &[u8]| {
        let mut disk = vec![0; 3 * MIB];
        crate::support::put(&mut disk, offset, bytes);
        disk
    };
    for (old, text) in [
        (gpt_image(512), "holds a GPT with 1 partition; if that may be destroyed, pass --erase"),
        (with(0, b"LUKS\xba\xbe"), "a LUKS volume"),
        (with(MIB - 1, &[1]), "data in its first MiB"),
        (with(2 * MIB, &[1]), "data in its last MiB"),
    ] {
        let disk = MemoryDisk::holding(old);
        assert_fails(write_with(b"new", &disk, &Options::default()), &disk, text);
        assert_eq!(disk.calls(), []);
    }
    let disk = MemoryDisk::holding(vec![0; 3 * MIB]);
    write_with(b"new", &disk, &Options::default()).unwrap();
    assert!(disk.bytes().starts_with(b"new"));
}
