//! A damaged ISO or FAT image gives files or an error, within bounds.

#![no_main]

use std::{io::Cursor, sync::LazyLock};

use firstlight_config_drive::{Format, MAX_FILE_SIZE, Volume, write_iso};

const PATHS: [&str; 2] = ["user-data", "openstack/latest/meta_data.json"];

static IMAGES: LazyLock<[Vec<u8>; 2]> =
    LazyLock::new(|| [write_iso(Format::NoCloud, &PATHS.map(|path| (path, path))).unwrap(), fat()]);

/// FAT12 in 64 sectors: one each for the boot record, the table and the root, which has one file.
fn fat() -> Vec<u8> {
    let mut image = vec![0; 64 * 512];
    for (offset, bytes) in [
        (0, &b"\xeb\x3c\x90FIRSTLIT\0\x02\x01\x01\0\x01\x10\0\x40\0\xf8\x01\0"[..]),
        (38, b"\x29\0\0\0\0CIDATA     FAT12   "),
        (510, b"\x55\xaa\xf8\xff\xff\xff\x0f"),
        (1024, b"CONFIG     \x20"),
        (1050, b"\x02\0\x05"),
    ] {
        image[offset..][..bytes.len()].copy_from_slice(bytes);
    }
    image
}

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<(u8, u16, u8)>)| {
    let (is_fat, damage) = input;
    let (mut image, is_whole) = (IMAGES[usize::from(is_fat)].clone(), damage.is_empty());
    // Structures stand at the start of a sector.
    let (size, sector_size) = (image.len(), if is_fat { 512 } else { 2048 });
    for (sector, offset, byte) in damage {
        image[(usize::from(sector) * sector_size + usize::from(offset) % 512) % size] = byte;
    }
    let opened = Volume::open(Cursor::new(image));
    assert!(opened.is_ok() || !is_whole);
    let Ok(mut volume) = opened else { return };
    for path in PATHS.into_iter().chain(["config"]) {
        assert!(volume.read(path).ok().flatten().is_none_or(|file| file.len() <= MAX_FILE_SIZE));
    }
});
