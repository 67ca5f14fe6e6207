//! qcow2 in any order, and damaged.

use std::io::{self, Cursor, Read, Seek, SeekFrom};

use firstlight_image::{DiskState, Source};
use proptest::prelude::*;

use crate::{
    assert_fails, assert_refused,
    support::{
        MIB,
        disk::MemoryDisk,
        erasing, noise, put,
        qcow2::{Layout, build, tables},
        sparse, write,
    },
};

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn any_layout_gives_the_disk_that_it_was_made_from(
        size in 1..3 * MIB,
        runs in prop::collection::vec((0..3 * MIB, 1..80_000usize), 0..5),
        cluster_bits in 9..=21u32,
        seed in 0..8u64,
        has_zstd: bool,
    ) {
        let mut image = vec![0; size];
        for (start, length) in runs {
            let start = start % size;
            put(&mut image, start, &noise(start as u64, length.min(size - start)));
        }
        let disk = MemoryDisk::used(size);
        let written = write(&build(&image, Layout { cluster_bits, seed, has_zstd }), &disk).unwrap();
        prop_assert_eq!(written.size, size as u64);
        prop_assert!(disk.bytes() == image);
    }
}

proptest! {
    #[test]
    fn damaged_tables_give_an_image_or_a_disk_that_cannot_boot(
        has_zstd: bool,
        damage in prop::collection::vec((0..3usize, 0..112usize, any::<u8>()), 1..4),
    ) {
        let mut file = build(&noise(1, 40_000), Layout { cluster_bits: 10, seed: 3, has_zstd });
        let (l1, l2) = tables(&file);
        for (table, offset, byte) in damage {
            file[[offset, l1 + offset % 8, l2 + offset][table]] = byte;
        }
        let disk = MemoryDisk::used(100_000);
        match write(&file, &disk) {
            Ok(written) => prop_assert!(written.size <= 100_000),
            failed => _ = assert_fails(failed, &disk, "the image"),
        }
    }
}

#[test]
fn what_cannot_be_read_safely_is_refused_before_any_write() {
    let file = build(&sparse(2 * MIB), Layout::PLAIN);
    let (l1, l2) = tables(&file);
    for (offset, bytes, text) in [
        (7, &[1][..], "is qcow version 1"),
        (14, &[1], "needs a backing file"),
        (23, &[8], "cluster size is out of range"),
        (23, &[64], "cluster size is out of range"),
        (35, &[2], "is encrypted"),
        (39, &[0], "L1 table is too short"),
        (79, &[2], "marked it as corrupt"),
        (79, &[4], "keeps its data in another file"),
        (79, &[8], "unknown compression"),
        (79, &[32], "unknown feature"),
        (28, &[1], "use a larger disk"),
        (24, &[0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 255, 255, 255, 255], "too many clusters"),
        (40, &[255], "is cut short"),
        (l1 + 6, &[2], "middle of a cluster"),
        (l2 + 3, &[1], "is cut short"),
        (l2 + 8, &file[l2..l2 + 8], "one cluster for two things"),
        (l2, &file[l1..l1 + 8], "one cluster for two things"),
    ] {
        let mut file = file.clone();
        put(&mut file, offset, bytes);
        assert_refused(&file, &MemoryDisk::used(2 * MIB), text);
    }
    for length in [50, file.len() / 2, file.len() - 1] {
        assert_refused(&file[..length], &MemoryDisk::used(2 * MIB), "is cut short");
    }
}

#[test]
fn a_cluster_that_is_marked_zero_hides_its_old_data() {
    let mut image = sparse(2 * MIB);
    let mut file = build(&image, Layout::PLAIN);
    let (_, l2) = tables(&file);
    file[l2 + 15] |= 1;
    image[1 << 16..2 << 16].fill(0);
    let disk = MemoryDisk::used(2 * MIB);
    write(&file, &disk).unwrap();
    assert!(disk.bytes() == image);
}

#[test]
fn a_map_of_millions_of_pieces_is_refused() {
    // Nine L2 tables of 1 MiB, each full of compressed clusters.
    let mut file = build(&[1], Layout { cluster_bits: 20, ..Layout::PLAIN });
    put(&mut file, 24, &(9u64 << 37).to_be_bytes());
    file[39] = 9;
    file.resize(4 * MIB, 0);
    for table in 0..9 {
        let offset = file.len() as u64;
        put(&mut file, 3 * MIB + 8 * table, &offset.to_be_bytes());
        file.extend((1u64 << 62 | 1 << 20).to_be_bytes().repeat(MIB / 8));
    }
    let target = tempfile::NamedTempFile::new().unwrap();
    target.as_file().set_len(9 << 37).unwrap();
    let device = firstlight_image::Device::open(target.path()).unwrap();
    let source = Source::reader(Cursor::new(file)).unwrap();
    let failure = firstlight_image::write(source, &device, &erasing(None), |_| {}).unwrap_err();
    assert!(failure.to_string().contains("over a million pieces"), "{failure}");
    assert_eq!(failure.disk, DiskState::Unchanged);
}

/// Gives a false byte the first time that it is read, and the true one later.
struct TwoFaced {
    file: Cursor<Vec<u8>>,
    false_byte: Option<usize>,
}

impl Read for TwoFaced {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let start = self.file.position() as usize;
        let count = self.file.read(buffer)?;
        if let Some(offset) = self.false_byte.take_if(|at| (start..start + count).contains(at)) {
            buffer[offset - start] ^= 1;
        }
        Ok(count)
    }
}

impl Seek for TwoFaced {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.file.seek(position)
    }
}

#[test]
fn a_false_table_cannot_slip_past_the_digest() {
    let file = build(&sparse(2 * MIB), Layout::PLAIN);
    let options = erasing(crate::sha256(&file));
    // The bit that makes the first cluster read as zeros.
    let false_byte = Some(tables(&file).1 + 7);
    let source = Source::reader(TwoFaced { file: Cursor::new(file), false_byte }).unwrap();
    let disk = MemoryDisk::used(2 * MIB);
    let outcome = firstlight_image::write(source, &disk, &options, |_| {});
    assert_fails(outcome, &disk, "changed while it was being read");
}
