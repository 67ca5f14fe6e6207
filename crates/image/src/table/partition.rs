//! A partition that a table has, and one that is to be added to it.

use std::ops::Range;

use crate::{Error, MIB};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Partition {
    /// Its slot in the table, from 1.
    pub number: u32,
    /// In bytes.
    pub range: Range<u64>,
    /// Empty in an MBR.
    pub name: String,
    pub is_efi_system: bool,
    pub signature: Signature,
}

/// What firmware knows a partition by, in the byte order of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signature {
    /// The partition's own GUID.
    Gpt([u8; 16]),
    /// The disk's signature.
    Mbr([u8; 4]),
}

/// A FAT file system to put in a new partition. That goes at the disk's end, where it does not
/// keep the image's last partition from growing.
#[derive(Clone)]
pub struct LastPartition {
    /// An MBR has no place for this, nor for `guid`.
    pub name: String,
    pub guid: [u8; 16],
    pub content: Vec<u8>,
}

impl LastPartition {
    /// The last whole MiBs of `free` that hold the content.
    pub(super) fn place(&self, free: Range<u64>, disk_size: u64) -> Result<Range<u64>, Error> {
        const ALIGNMENT: u64 = MIB as u64;
        let size = (self.content.len() as u64).next_multiple_of(ALIGNMENT).max(ALIGNMENT);
        let end = free.end / ALIGNMENT * ALIGNMENT;
        let least_end = free.start.next_multiple_of(ALIGNMENT) + size;
        if end < least_end {
            let needed = disk_size + (least_end - free.end);
            return Err(Error::TooLarge { needed, available: disk_size });
        }
        Ok(end - size..end)
    }

    pub(crate) fn no_place(&self, problem: &str) -> Error {
        Error::unsupported(
            format!("{problem}, so the partition `{}` cannot be added", self.name),
            "use an image of a whole disk, with a GPT that has a free entry",
        )
    }
}
