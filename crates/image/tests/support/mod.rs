//! Images and a disk in memory, for the tests and the fuzz targets. They share no code with the crate.

// Each user needs only some of it. The sizes here are all small.
#![allow(dead_code, clippy::cast_possible_truncation)]

pub mod disk;
pub mod qcow2;
pub mod tables;

use std::io::Cursor;

use firstlight_image::{Digest, Failure, Options, Source, Written};

use self::disk::MemoryDisk;

pub const MIB: usize = 1 << 20;

/// Bytes that do not compress, the same for each seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    let mut bytes = Vec::with_capacity(length + 8);
    while bytes.len() < length {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        bytes.extend_from_slice(&state.to_le_bytes());
    }
    bytes.truncate(length);
    bytes
}

/// Zeros, with noise at both ends and across the first MiB's edge.
pub fn sparse(size: usize) -> Vec<u8> {
    let mut image = vec![0; size];
    for start in [0, MIB - 30_000, size - 70_000] {
        put(&mut image, start, &noise(start as u64, 70_000));
    }
    image
}

pub fn put(bytes: &mut [u8], offset: usize, value: &[u8]) {
    bytes[offset..][..value.len()].copy_from_slice(value);
}

pub fn erasing(digest: Option<Digest>) -> Options {
    Options { digest, erase: true, last_partition: None }
}

pub fn write_with(file: &[u8], disk: &MemoryDisk, options: &Options) -> Result<Written, Failure> {
    let source = Source::reader(Cursor::new(file.to_vec())).unwrap();
    firstlight_image::write(source, disk, options, |_| {})
}

pub fn write(file: &[u8], disk: &MemoryDisk) -> Result<Written, Failure> {
    write_with(file, disk, &erasing(None))
}
