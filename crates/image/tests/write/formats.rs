//! Formats, compressions and digests.

use std::io::{Cursor, Read};

use aws_lc_rs::digest::SHA512;
use firstlight_image::{Compression, Digest, DiskState, Format, Source};

use crate::{
    assert_fails, assert_refused, hex, sha256,
    support::{
        MIB,
        disk::{Call, MemoryDisk, OLD},
        erasing, noise, put,
        qcow2::{Layout, build},
        sparse, write, write_with,
    },
};

const ALL: [Compression; 4] =
    [Compression::Gzip, Compression::Xz, Compression::Bzip2, Compression::Zstd];

pub fn compress(compression: Compression, bytes: &[u8]) -> Vec<u8> {
    let mut encoder: Box<dyn Read> = match compression {
        Compression::Gzip => Box::new(flate2::read::GzEncoder::new(bytes, Default::default())),
        Compression::Xz => Box::new(liblzma::read::XzEncoder::new(bytes, 0)),
        Compression::Bzip2 => Box::new(bzip2::read::BzEncoder::new(bytes, Default::default())),
        Compression::Zstd => {
            let mut encoder = zstd::stream::read::Encoder::new(bytes, 1).unwrap();
            encoder.include_checksum(true).unwrap();
            Box::new(encoder)
        }
    };
    let mut packed = Vec::new();
    encoder.read_to_end(&mut packed).unwrap();
    packed
}

#[test]
fn every_format_in_every_compression_replaces_what_the_disk_held() {
    let image = sparse(4 * MIB);
    for (format, file) in
        [(Format::Raw, image.clone()), (Format::Qcow2, build(&image, Layout::MIXED))]
    {
        for compression in ALL.map(Some).into_iter().chain([None]) {
            let file = compression.map_or(file.clone(), |kind| compress(kind, &file));
            let disk = MemoryDisk::used(6 * MIB);
            let written = write_with(&file, &disk, &erasing(sha256(&file))).unwrap();
            assert_eq!((written.format, written.compression), (format, compression));
            assert_eq!(written.size, image.len() as u64);
            let expected = [image.clone(), vec![OLD; MIB], vec![0; MIB]].concat();
            assert!(disk.bytes() == expected, "{format} {compression:?}");
        }
    }
}

#[test]
fn an_image_of_any_length_may_fill_the_disk_and_no_more() {
    for size in [2, 513, MIB - 1, MIB, MIB + 1, 2 * MIB, 3 * MIB + 17] {
        let image = noise(1, size);
        let disk = MemoryDisk::used(size);
        write(&image, &disk).unwrap();
        assert!(disk.bytes() == image, "{size}");

        assert_refused(&image, &MemoryDisk::used(size - 1), "use a larger disk");
        let disk = MemoryDisk::used(size - 1);
        let packed = compress(Compression::Zstd, &image);
        assert_fails(write(&packed, &disk), &disk, "use a larger disk");
    }
}

#[test]
fn zeros_that_do_not_fit_are_too_large_too() {
    let disk = MemoryDisk::used(3 * MIB);
    let packed = compress(Compression::Zstd, &vec![0; 4 * MIB]);
    assert_fails(write(&packed, &disk), &disk, "use a larger disk");
}

#[test]
fn a_run_of_zeros_is_left_to_the_disk_in_one_call() {
    let disk = MemoryDisk::used(12 * MIB);
    write(&sparse(10 * MIB), &disk).unwrap();
    assert!(disk.calls().contains(&Call::Zero(2 * MIB..9 * MIB)), "{:?}", disk.calls());
}

#[test]
fn streams_that_were_joined_are_read_through() {
    let image = sparse(2 * MIB);
    for compression in ALL {
        let mut file: Vec<u8> =
            image.chunks(1_300_000).flat_map(|part| compress(compression, part)).collect();
        if compression == Compression::Zstd {
            file.splice(..0, *b"\x50\x2a\x4d\x18\x04\0\0\0skip");
        }
        let disk = MemoryDisk::used(image.len());
        write(&file, &disk).unwrap();
        assert!(disk.bytes() == image, "{compression}");
    }
}

#[test]
fn a_stream_that_is_cut_or_damaged_leaves_no_disk_that_boots() {
    let image = sparse(3 * MIB);
    for compression in ALL {
        let file = compress(compression, &image);
        for length in [8, file.len() / 2, file.len() - 9, file.len() - 1] {
            let disk = MemoryDisk::used(3 * MIB);
            assert_fails(write(&file[..length], &disk), &disk, "is cut short");
        }
        let mut damaged = file.clone();
        damaged[file.len() - 20_000] ^= 1;
        // A damaged block of bzip2 may swell to 46 MB before its checksum is reached.
        let disk = MemoryDisk::used(50 * MIB);
        assert_fails(write(&damaged, &disk), &disk, "is damaged");
    }
}

#[test]
fn the_digest_covers_the_last_byte_of_the_file() {
    let image = sparse(3 * MIB);
    let qcow2_with_slack = [build(&image, Layout::MIXED), vec![0; 300_000]].concat();
    for mut file in [image, qcow2_with_slack] {
        let sha512 = Digest::sha512(&hex(&SHA512, &file).to_uppercase()).unwrap();
        let digests = [sha256(&file), Some(sha512)];
        for digest in &digests {
            write_with(&file, &MemoryDisk::used(3 * MIB), &erasing(digest.clone())).unwrap();
        }
        *file.last_mut().unwrap() ^= 1;
        for digest in digests {
            let disk = MemoryDisk::used(3 * MIB);
            let text = format!("not {}", digest.as_ref().unwrap());
            let state = assert_fails(write_with(&file, &disk, &erasing(digest)), &disk, &text);
            assert_eq!(state, DiskState::Unbootable);
        }
    }
}

#[test]
fn a_digest_of_the_wrong_shape_is_refused() {
    for hex in [String::new(), "a".repeat(63), "a".repeat(128), "g".repeat(64), "é".repeat(32)] {
        assert!(Digest::sha256(&hex).unwrap_err().to_string().contains("64 hexadecimal digits"));
    }
}

#[test]
fn what_is_no_disk_image_is_named() {
    let mut tar = vec![0; 1024];
    put(&mut tar, 257, b"ustar");
    for (file, text) in [
        (Vec::new(), "is empty"),
        (b"\n<!DOCTYPE html><title>Index of /</title>".to_vec(), "is a web page"),
        (b"KDMV\x01".to_vec(), "is a VMDK; convert it"),
        (compress(Compression::Xz, &tar), "is a tar archive; unpack it"),
        (compress(Compression::Gzip, &compress(Compression::Xz, b"x")), "compressed twice"),
    ] {
        assert_refused(&file, &MemoryDisk::used(MIB), text);
    }
}

#[test]
fn a_stream_cannot_ask_for_a_large_window() {
    // A frame with a window of 2 GiB, and one stored byte.
    let zstd = b"\x28\xb5\x2f\xfd\0\xa8\x09\0\0x".to_vec();
    // The first block's header has the dictionary's size, here 1 GiB, and then its checksum.
    let mut xz = compress(Compression::Xz, b"x");
    xz[16] = 36;
    let crc = crc32fast::hash(&xz[12..20]);
    put(&mut xz, 20, &crc.to_le_bytes());
    for file in [zstd, xz] {
        assert_refused(&file, &MemoryDisk::used(MIB), "takes too much memory");
    }
}

#[test]
fn progress_only_rises_and_ends_at_the_whole() {
    let image = sparse(5 * MIB);
    for file in [compress(Compression::Zstd, &image), build(&image, Layout::MIXED), image] {
        let source = Source::reader(Cursor::new(file.clone())).unwrap();
        let mut reports = Vec::new();
        let disk = MemoryDisk::used(5 * MIB);
        firstlight_image::write(source, &disk, &erasing(None), |now| reports.push(now)).unwrap();
        assert!(reports.len() >= 5);
        assert!(reports.is_sorted_by_key(|report| report.read));
        assert!(reports.is_sorted_by_key(|report| report.written));
        let last = reports.last().unwrap();
        assert_eq!((last.read, last.written), (file.len() as u64, 5 * MIB as u64));
        assert_eq!(last.source_size, Some(last.read));
    }
}
