//! The master boot record: <https://uefi.org/specs/UEFI/2.10/05_GUID_Partition_Table_Format.html>,
//! section 5.2.

use std::{array, ops::Range};

use super::Patch;
use crate::bytes::{field, has_magic};

pub const SECTOR_SIZE: u32 = 512;
const ENTRIES: usize = 446;
const ENTRY_SIZE: usize = 16;
const SIGNATURE: usize = 510;
const PROTECTIVE: u8 = 0xee;

/// Offsets in an entry.
const STATUS: usize = 0;
const TYPE: usize = 4;
const LAST_CHS: Range<usize> = 5..8;
const FIRST_LBA: usize = 8;
const SECTOR_COUNT: usize = 12;

#[derive(Clone, Debug)]
pub struct Mbr {
    entries: [[u8; ENTRY_SIZE]; 4],
}

impl Mbr {
    pub fn parse(head: &[u8]) -> Option<Self> {
        let mbr = Self { entries: array::from_fn(|slot| field(head, ENTRIES + slot * ENTRY_SIZE)) };
        // The boot sector of FAT or NTFS has the same signature, with code or zeros for entries.
        let is_table = has_magic(head, SIGNATURE, b"\x55\xaa")
            && mbr.entries.iter().all(|entry| matches!(entry[STATUS], 0 | 0x80))
            && mbr.used().next().is_some();
        is_table.then_some(mbr)
    }

    pub fn announces_gpt(&self) -> bool {
        self.used().any(|(_, entry)| entry[TYPE] == PROTECTIVE)
    }

    pub fn partitions(&self) -> Vec<Range<u64>> {
        let bytes = |entry: &[u8], offset| {
            u64::from(u32::from_le_bytes(field(entry, offset))) * u64::from(SECTOR_SIZE)
        };
        let range = |(_, entry): (usize, &[u8; ENTRY_SIZE])| {
            let start = bytes(entry, FIRST_LBA);
            start..start + bytes(entry, SECTOR_COUNT)
        };
        self.used().map(range).collect()
    }

    /// Makes the protective entry cover the disk. In a hybrid MBR it would cover the others, so that
    /// is left as it is.
    pub fn stretch_protective(&self, last_lba: u64) -> Option<Patch> {
        let used: Vec<_> = self.used().collect();
        let [(slot, &(mut entry))] = used[..] else { return None };
        entry[LAST_CHS].fill(0xff);
        let count = u32::try_from(last_lba).unwrap_or(u32::MAX);
        entry[SECTOR_COUNT..].copy_from_slice(&count.to_le_bytes());
        Some(Patch { offset: (ENTRIES + slot * ENTRY_SIZE) as u64, bytes: entry.to_vec() })
    }

    fn used(&self) -> impl Iterator<Item = (usize, &[u8; ENTRY_SIZE])> {
        self.entries.iter().enumerate().filter(|(_, entry)| entry[TYPE] != 0)
    }
}
