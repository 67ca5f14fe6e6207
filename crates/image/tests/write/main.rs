//! The writer, with images that are built here, disks in memory, files, and servers on loopback.

#![allow(clippy::unwrap_used, clippy::cast_possible_truncation)]
// Partitions are ranges, and one of them is a list too.
#![allow(clippy::single_range_in_vec_init)]

mod downloads;
mod faults;
mod formats;
mod last_partition;
mod qcow2;
#[path = "../support/mod.rs"]
mod support;
mod tables;
mod targets;

use aws_lc_rs::digest::{Algorithm, SHA256, digest};
use firstlight_image::{Digest, DiskState, Failure, Written};

use crate::support::disk::MemoryDisk;

fn hex(algorithm: &'static Algorithm, file: &[u8]) -> String {
    digest(algorithm, file).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

fn sha256(file: &[u8]) -> Option<Digest> {
    Some(Digest::sha256(&hex(&SHA256, file)).unwrap())
}

/// Checks that the disk is as the failure says: untouched, or unable to boot.
#[track_caller]
fn assert_fails(outcome: Result<Written, Failure>, disk: &MemoryDisk, text: &str) -> DiskState {
    let failure = outcome.unwrap_err();
    assert!(failure.to_string().contains(text), "{failure}");
    match failure.disk {
        DiskState::Unchanged => assert_eq!(disk.calls(), []),
        DiskState::Unbootable => assert!(disk.has_zero_ends(), "{failure}"),
        DiskState::Unknown => panic!("{failure}"),
    }
    failure.disk
}

#[track_caller]
fn assert_refused(file: &[u8], disk: &MemoryDisk, text: &str) {
    assert_eq!(assert_fails(support::write(file, disk), disk, text), DiskState::Unchanged);
}
