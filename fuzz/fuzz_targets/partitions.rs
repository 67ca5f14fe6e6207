//! Any MBR and GPT can be wiped from a disk. If an image with them is written, its partitions stay.

#![no_main]

#[path = "../../crates/image/tests/support/mod.rs"]
mod support;

use firstlight_image::Table;
use support::{
    disk::MemoryDisk,
    tables::{put_gpt, seal_gpt},
};

const IMAGE_SIZE: usize = 64 << 10;

libfuzzer_sys::fuzz_target!(|input: (bool, bool, u16, Vec<(u8, u8, u8)>)| {
    let (is_4k, is_sealed, further_bytes, damage) = input;
    let sector = if is_4k { 4096 } else { 512 };
    let mut image = vec![0; IMAGE_SIZE];
    put_gpt(&mut image, sector, &[24 << 10..32 << 10, 32 << 10..40 << 10]);
    for &(place, offset, byte) in &damage {
        image[[0, 256, sector, 2 * sector][usize::from(place % 4)] + usize::from(offset)] = byte;
    }
    if is_sealed {
        seal_gpt(&mut image, sector, 2 * sector);
    }
    let mut disk = MemoryDisk::holding([image.clone(), vec![0; further_bytes.into()]].concat());
    disk.sector_size = None;
    let Ok(written) = support::write(&image, &disk) else {
        assert!(!damage.is_empty());
        return;
    };
    let before = Table::parse(&image).unwrap().map(|table| table.partitions());
    assert_eq!(written.table.map(|table| table.partitions()), before);
    let ranges = before.into_iter().flatten().map(|partition| partition.range);
    for range in ranges.filter(|range| range.start >= 24 << 10) {
        let range = range.start as usize..range.end as usize;
        assert!(disk.bytes()[range.clone()] == image[range]);
    }
});
