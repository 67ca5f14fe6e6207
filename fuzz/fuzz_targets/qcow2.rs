//! A damaged qcow2 is written within the disk's bounds, or leaves the disk unchanged or unable to boot.

#![no_main]

#[path = "../../crates/image/tests/support/mod.rs"]
mod support;

use firstlight_image::DiskState;
use support::{
    disk::MemoryDisk,
    qcow2::{Layout, build, tables},
};

const DISK_SIZE: usize = 64 << 10;

libfuzzer_sys::fuzz_target!(|input: (u8, u8, bool, Vec<(u8, u16, u8)>)| {
    let (bits, seed, has_zstd, damage) = input;
    let image = [&b"text ".repeat(400)[..], &[0; 30_000], &support::noise(1, 1500)].concat();
    let layout = Layout { cluster_bits: 9 + u32::from(bits % 7), seed: seed.into(), has_zstd };
    let mut file = build(&image, layout);
    let (l1, l2) = tables(&file);
    for &(place, offset, byte) in &damage {
        let offset = usize::from(offset);
        let places = [offset % 112, l1 + offset % 16, l2 + offset % 64, offset];
        let index = places[usize::from(place % 4)] % file.len();
        file[index] = byte;
    }
    let disk = MemoryDisk::used(DISK_SIZE);
    match support::write(&file, &disk) {
        Ok(_) => assert!(!damage.is_empty() || disk.bytes().starts_with(&image)),
        Err(failure) if damage.is_empty() => panic!("{failure}"),
        Err(failure) if failure.disk == DiskState::Unchanged => assert_eq!(disk.calls(), []),
        Err(_) => assert!(disk.has_zero_ends()),
    }
});
