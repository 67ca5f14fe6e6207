//! Writes a download into the cache. Every call here may block.

use std::{
    fs::File,
    io::{self, Write},
    sync::Arc,
};

use aws_lc_rs::digest;
use nix::sys::statvfs::fstatvfs;

use super::directory::{Directory, Slot};

/// A download on its way into the cache. Dropping it deletes the file, which may block.
pub struct Writer {
    pub slot: Slot,
    pub hasher: Option<digest::Context>,
    pub length: u64,
}

/// Why a [`Writer`] cannot go on.
pub enum WriteError {
    TooLarge,
    DiskFull,
    Io(io::Error),
}

impl Writer {
    /// Makes room for the `announced` length.
    pub fn start(
        directory: &Arc<Directory>,
        announced: Option<u64>,
        hasher: Option<digest::Context>,
    ) -> Result<Self, WriteError> {
        let mut slot = directory.start().map_err(WriteError::Io)?;
        match announced {
            Some(length) if !slot.reserve(length) => Err(WriteError::TooLarge),
            Some(length) if free_space(&slot.file) < length.into() => Err(WriteError::DiskFull),
            _ => Ok(Self { slot, hasher, length: 0 }),
        }
    }

    pub fn append(mut self, chunk: &[u8]) -> Result<Self, WriteError> {
        self.length += chunk.len() as u64;
        if !self.slot.reserve(self.length) {
            return Err(WriteError::TooLarge);
        }
        self.hasher.iter_mut().for_each(|hasher| hasher.update(chunk));
        (&**self.slot.file).write_all(chunk).map_err(WriteError::Io)?;
        Ok(self)
    }
}

fn free_space(file: &File) -> u128 {
    // A file system that keeps no count reports no blocks at all.
    let disk = fstatvfs(file).ok().filter(|disk| disk.blocks() > 0);
    // Blocks are counted in fragments. The "block size" is only the best size for a write.
    disk.map_or(u128::MAX, |disk| {
        u128::from(disk.blocks_available()) * u128::from(disk.fragment_size())
    })
}
