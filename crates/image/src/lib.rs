//! Writes a disk image to a disk, so that the disk holds the whole, verified image or cannot boot.
//!
//! This crate is internal: its interface may change in any release.
//!
//! Open a [`Source`] and a [`Device`], and call [`write()`]. All I/O blocks. The calling thread reads,
//! hashes and decompresses the source, while a few others write.

mod bytes;
mod digest;
mod disk;
mod error;
mod format;
mod pipeline;
mod qcow2;
mod source;
mod stream;
mod table;
mod write;

pub use self::{
    digest::{Digest, InvalidDigest},
    disk::{Contents, Device, Disk, inspect},
    error::{DiskState, Error, Failure},
    format::{Compression, Format},
    source::Source,
    table::{LastPartition, Partition, Scheme, Signature, Table},
    write::{Options, Prepared, Progress, Written, prepare, write},
};

const MIB: usize = 1 << 20;
