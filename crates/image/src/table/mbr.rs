//! The master boot record: <https://uefi.org/specs/UEFI/2.10/05_GUID_Partition_Table_Format.html>,
//! section 5.2.

use std::{array, ops::Range};

use super::{LastPartition, Partition, Patch, Signature, end_of_last};
use crate::{
    Error,
    bytes::{field, has_magic},
};

pub const SECTOR_SIZE: u32 = 512;
const DISK_SIGNATURE: usize = 440;
const ENTRIES: usize = 446;
const ENTRY_SIZE: usize = 16;
const SIGNATURE: usize = 510;
/// Sectors are counted in 32 bits.
const MAX_DISK_SIZE: u64 = u32::MAX as u64 * SECTOR_SIZE as u64;

/// Partition types.
const FAT_WITH_LBA: u8 = 0x0e;
const PROTECTIVE: u8 = 0xee;
const EFI_SYSTEM: u8 = 0xef;

/// The highest cylinder, head and sector, which say that only the LBA counts.
const NO_CHS: [u8; 3] = [0xfe, 0xff, 0xff];

/// Offsets in an entry.
const STATUS: usize = 0;
const FIRST_CHS: Range<usize> = 1..4;
const TYPE: usize = 4;
const LAST_CHS: Range<usize> = 5..8;
const FIRST_LBA: usize = 8;
const SECTOR_COUNT: usize = 12;

#[derive(Clone, Debug)]
pub struct Mbr {
    disk_signature: [u8; 4],
    entries: [[u8; ENTRY_SIZE]; 4],
}

impl Mbr {
    pub fn parse(head: &[u8]) -> Option<Self> {
        let mbr = Self {
            disk_signature: field(head, DISK_SIGNATURE),
            entries: array::from_fn(|slot| field(head, ENTRIES + slot * ENTRY_SIZE)),
        };
        // The boot sector of FAT or NTFS has the same signature, with code or zeros for entries.
        let is_table = has_magic(head, SIGNATURE, b"\x55\xaa")
            && mbr.entries.iter().all(|entry| matches!(entry[STATUS], 0 | 0x80))
            && mbr.used().next().is_some();
        is_table.then_some(mbr)
    }

    pub fn announces_gpt(&self) -> bool {
        self.used().any(|(_, entry)| entry[TYPE] == PROTECTIVE)
    }

    pub fn partitions(&self) -> Vec<Partition> {
        let bytes = |entry: &[u8], offset| {
            u64::from(u32::from_le_bytes(field(entry, offset))) * u64::from(SECTOR_SIZE)
        };
        let partition = |(number, entry): (u32, &[u8; ENTRY_SIZE])| {
            let start = bytes(entry, FIRST_LBA);
            Partition {
                number,
                range: start..start + bytes(entry, SECTOR_COUNT),
                name: String::new(),
                is_efi_system: entry[TYPE] == EFI_SYSTEM,
                signature: Signature::Mbr(self.disk_signature),
            }
        };
        (1..).zip(&self.entries).filter(|(_, entry)| entry[TYPE] != 0).map(partition).collect()
    }

    /// The new entry, and its content. On a disk of over 2 TiB, it ends there.
    pub fn add(&self, last: &LastPartition, disk_size: u64) -> Result<Vec<Patch>, Error> {
        let slot = self.entries.iter().position(|entry| entry[TYPE] == 0);
        let slot = slot.ok_or_else(|| last.no_place("has a full MBR"))?;
        let free_start = end_of_last(&self.partitions()).max(SECTOR_SIZE.into());
        let range = last.place(free_start..disk_size.min(MAX_DISK_SIZE), disk_size)?;
        let sectors = |bytes: u64| field::<4>(&(bytes / u64::from(SECTOR_SIZE)).to_le_bytes(), 0);
        let mut entry = vec![0; ENTRY_SIZE];
        entry[FIRST_CHS].copy_from_slice(&NO_CHS);
        entry[TYPE] = FAT_WITH_LBA;
        entry[LAST_CHS].copy_from_slice(&NO_CHS);
        entry[FIRST_LBA..SECTOR_COUNT].copy_from_slice(&sectors(range.start));
        entry[SECTOR_COUNT..].copy_from_slice(&sectors(range.end - range.start));
        Ok(vec![
            Patch { offset: range.start, bytes: last.content.clone() },
            Patch { offset: (ENTRIES + slot * ENTRY_SIZE) as u64, bytes: entry },
        ])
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
