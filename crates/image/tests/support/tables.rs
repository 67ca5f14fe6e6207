//! Puts partition tables into images. Partitions are given in bytes.

use std::ops::Range;

use super::put;

const ENTRIES_SIZE: usize = 128 * 128;

pub fn put_mbr(image: &mut [u8], sector: usize, partitions: &[(u8, Range<usize>)]) {
    image[446..510].fill(0);
    for (slot, (kind, range)) in partitions.iter().enumerate() {
        let entry = 446 + 16 * slot;
        image[entry + 4] = *kind;
        put(image, entry + 8, &((range.start / sector) as u32).to_le_bytes());
        put(image, entry + 12, &((range.len() / sector) as u32).to_le_bytes());
    }
    put(image, 510, b"\x55\xaa");
}

/// Both copies, and the protective MBR.
pub fn put_gpt(image: &mut [u8], sector: usize, partitions: &[Range<usize>]) {
    let size = image.len();
    put_mbr(image, sector, &[(0xee, sector..size)]);
    image[451..454].fill(0xff);
    let mut entries = vec![0; ENTRIES_SIZE];
    for (entry, range) in entries.chunks_mut(128).zip(partitions) {
        put(entry, 0, b"a partition typeits own identity");
        put(entry, 32, &((range.start / sector) as u64).to_le_bytes());
        put(entry, 40, &((range.end / sector - 1) as u64).to_le_bytes());
    }
    let last = size / sector - 1;
    let span = ENTRIES_SIZE / sector;
    for (own, other, entries_lba) in [(1, last, 2), (last, 1, last - span)] {
        let mut header = vec![0; sector];
        put(&mut header, 0, b"EFI PART\0\0\x01\0\x5c");
        let lbas =
            [(24, own), (32, other), (40, 2 + span), (48, last - span - 1), (72, entries_lba)];
        for (offset, lba) in lbas {
            put(&mut header, offset, &(lba as u64).to_le_bytes());
        }
        put(&mut header, 56, b"disk's own GUID!");
        put(&mut header, 80, b"\x80\0\0\0\x80");
        put(image, own * sector, &header);
        put(image, entries_lba * sector, &entries);
        seal_gpt(image, own * sector, entries_lba * sector);
    }
}

/// Makes both checksums of a header right, as they are in an image that is hostile on purpose.
pub fn seal_gpt(image: &mut [u8], header: usize, entries: usize) {
    let word = |offset: usize| {
        u32::from_le_bytes(image[header + offset..][..4].try_into().unwrap()) as usize
    };
    let length = word(80).saturating_mul(word(84)).min(image.len() - entries);
    let crc = crc32fast::hash(&image[entries..][..length]);
    put(image, header + 88, &crc.to_le_bytes());
    put(image, header + 16, &[0; 4]);
    let crc = crc32fast::hash(&image[header..][..92]);
    put(image, header + 16, &crc.to_le_bytes());
}
