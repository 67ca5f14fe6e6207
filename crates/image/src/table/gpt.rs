//! The GUID partition table: <https://uefi.org/specs/UEFI/2.10/05_GUID_Partition_Table_Format.html>,
//! section 5.3. The header and the entries are kept as bytes, so that all we do not change survives.

use std::ops::Range;

use super::{LastPartition, Partition, Patch, Signature, end_of_last};
use crate::{
    Error,
    bytes::{field, has_magic, is_zero},
};

const SECTOR_SIZES: [u32; 4] = [512, 1024, 2048, 4096];
const MIN_HEADER_SIZE: usize = 92;
const MIN_ENTRY_SIZE: usize = 128;
/// Beyond any disk, and low enough that no offset in bytes overflows.
const MAX_LBA: u64 = 1 << 50;

/// Offsets in the header.
const HEADER_SIZE: usize = 12;
const HEADER_CRC: usize = 16;
const MY_LBA: usize = 24;
const ALTERNATE_LBA: usize = 32;
const FIRST_USABLE_LBA: usize = 40;
const LAST_USABLE_LBA: usize = 48;
const ENTRIES_LBA: usize = 72;
const ENTRY_COUNT: usize = 80;
const ENTRY_SIZE: usize = 84;
const ENTRIES_CRC: usize = 88;

/// Offsets in an entry.
const TYPE_GUID: Range<usize> = 0..16;
const OWN_GUID: usize = 16;
const FIRST_LBA: usize = 32;
const LAST_LBA: usize = 40;
const NAME: Range<usize> = 56..128;

/// Partition types, as they are stored: C12A7328-F81F-11D2-BA4B-00A0C93EC93B, and
/// EBD0A0A2-B9E5-4433-87C0-68B6B72699C7, which is the usual one for FAT.
const EFI_SYSTEM: &[u8] = b"\x28\x73\x2a\xc1\x1f\xf8\xd2\x11\xba\x4b\x00\xa0\xc9\x3e\xc9\x3b";
const BASIC_DATA: &[u8] = b"\xa2\xa0\xd0\xeb\xe5\xb9\x33\x44\x87\xc0\x68\xb6\xb7\x26\x99\xc7";

#[derive(Clone, Debug)]
pub struct Gpt {
    sector_size: u32,
    header: Vec<u8>,
    entries: Vec<u8>,
}

impl Gpt {
    pub fn parse(head: &[u8]) -> Result<Self, Error> {
        // The header is in the second sector, so its place gives the sector size away.
        let sector_size = SECTOR_SIZES
            .into_iter()
            .find(|size| has_magic(head, *size as usize, b"EFI PART"))
            .ok_or_else(|| Error::damaged("its MBR announces a GPT, and there is none"))?;
        let sector = head.get(sector_size as usize..2 * sector_size as usize);
        let header = read_header(sector.ok_or(Error::Truncated)?)?;
        let entries = read_entries(head, header, sector_size)?;
        let gpt = Self { sector_size, header: header.to_vec(), entries: entries.to_vec() };
        gpt.check_layout()?;
        Ok(gpt)
    }

    /// The parts must come in order, so that moving the backup can overwrite none of them.
    fn check_layout(&self) -> Result<(), Error> {
        let usable = lba(&self.header, FIRST_USABLE_LBA)..=lba(&self.header, LAST_USABLE_LBA);
        let backup = lba(&self.header, ALTERNATE_LBA);
        let is_in_order = lba(&self.header, MY_LBA) == 1
            && lba(&self.header, ENTRIES_LBA) >= 2
            && lba(&self.header, ENTRIES_LBA) + self.entry_sectors() <= *usable.start()
            && !usable.is_empty()
            && usable.end().saturating_add(self.entry_sectors()) < backup
            && backup < MAX_LBA;
        if !is_in_order {
            return Err(Error::damaged("the areas of its GPT overlap"));
        }
        let is_usable = |(_, entry): (u32, &[u8])| {
            let (first, last) = (lba(entry, FIRST_LBA), lba(entry, LAST_LBA));
            first <= last && usable.contains(&first) && usable.contains(&last)
        };
        if !self.used().all(is_usable) {
            return Err(Error::damaged("a partition lies outside its GPT's usable area"));
        }
        Ok(())
    }

    pub fn sector_size(&self) -> u32 {
        self.sector_size
    }

    pub fn partitions(&self) -> Vec<Partition> {
        let partition = |(number, entry): (u32, &[u8])| Partition {
            number,
            range: self.offset(lba(entry, FIRST_LBA))..self.offset(lba(entry, LAST_LBA) + 1),
            name: read_name(&entry[NAME]),
            is_efi_system: &entry[TYPE_GUID] == EFI_SYSTEM,
            signature: Signature::Gpt(field(entry, OWN_GUID)),
        };
        self.used().map(partition).collect()
    }

    pub fn described_size(&self) -> u64 {
        self.offset(lba(&self.header, ALTERNATE_LBA) + 1)
    }

    /// With its backup ending at `last_lba`, and the space before that usable.
    pub fn stretched(&self, last_lba: u64) -> Self {
        let mut gpt = self.clone();
        if last_lba != lba(&self.header, ALTERNATE_LBA) {
            set_lba(&mut gpt.header, ALTERNATE_LBA, last_lba);
            set_lba(&mut gpt.header, LAST_USABLE_LBA, last_lba - self.entry_sectors() - 1);
        }
        gpt
    }

    /// Returns the new partition's offset.
    pub fn add(&mut self, last: &LastPartition, disk_size: u64) -> Result<u64, Error> {
        let first_usable = self.offset(lba(&self.header, FIRST_USABLE_LBA));
        let free_start = end_of_last(&self.partitions()).max(first_usable);
        let free_end = self.offset(lba(&self.header, LAST_USABLE_LBA) + 1);
        let range = last.place(free_start..free_end, disk_size)?;

        let mut entries = self.entries.chunks_exact_mut(word(&self.header, ENTRY_SIZE) as usize);
        let entry = entries
            .find(|entry| is_zero(&entry[TYPE_GUID]))
            .ok_or_else(|| last.no_place("has a full GPT"))?;
        entry.fill(0);
        entry[TYPE_GUID].copy_from_slice(BASIC_DATA);
        entry[OWN_GUID..FIRST_LBA].copy_from_slice(&last.guid);
        set_lba(entry, FIRST_LBA, range.start / u64::from(self.sector_size));
        set_lba(entry, LAST_LBA, range.end / u64::from(self.sector_size) - 1);
        for (place, unit) in entry[NAME].chunks_exact_mut(2).zip(last.name.encode_utf16()) {
            place.copy_from_slice(&unit.to_le_bytes());
        }
        let crc = crc32fast::hash(&self.entries);
        self.header[ENTRIES_CRC..][..4].copy_from_slice(&crc.to_le_bytes());
        Ok(range.start)
    }

    pub fn both_copies(&self) -> [Patch; 4] {
        let last_lba = lba(&self.header, ALTERNATE_LBA);
        let entries_lba = last_lba - self.entry_sectors();
        let mut backup = self.header.clone();
        set_lba(&mut backup, MY_LBA, last_lba);
        set_lba(&mut backup, ALTERNATE_LBA, 1);
        set_lba(&mut backup, ENTRIES_LBA, entries_lba);
        [
            self.patch(1, with_crc(self.header.clone())),
            self.patch(lba(&self.header, ENTRIES_LBA), self.entries.clone()),
            self.patch(entries_lba, self.entries.clone()),
            self.patch(last_lba, with_crc(backup)),
        ]
    }

    fn patch(&self, lba: u64, mut bytes: Vec<u8>) -> Patch {
        bytes.resize(bytes.len().next_multiple_of(self.sector_size as usize), 0);
        Patch { offset: self.offset(lba), bytes }
    }

    /// Each with its number.
    fn used(&self) -> impl Iterator<Item = (u32, &[u8])> {
        let entries = self.entries.chunks_exact(word(&self.header, ENTRY_SIZE) as usize);
        (1..).zip(entries).filter(|(_, entry)| !is_zero(&entry[TYPE_GUID]))
    }

    fn entry_sectors(&self) -> u64 {
        self.entries.len().div_ceil(self.sector_size as usize) as u64
    }

    fn offset(&self, lba: u64) -> u64 {
        lba * u64::from(self.sector_size)
    }
}

fn read_header(sector: &[u8]) -> Result<&[u8], Error> {
    match sector.get(..word(sector, HEADER_SIZE) as usize) {
        Some(header) if header.len() >= MIN_HEADER_SIZE && with_crc(header.to_vec()) == header => {
            Ok(header)
        }
        _ => Err(Error::damaged("its GPT's header fails its checksum")),
    }
}

fn read_entries<'a>(head: &'a [u8], header: &[u8], sector_size: u32) -> Result<&'a [u8], Error> {
    let entry_size = word(header, ENTRY_SIZE) as usize;
    if entry_size < MIN_ENTRY_SIZE {
        return Err(Error::damaged("its GPT's entries are too short"));
    }
    let start = lba(header, ENTRIES_LBA).saturating_mul(sector_size.into());
    let start = usize::try_from(start).unwrap_or(usize::MAX);
    let end = start.saturating_add(entry_size.saturating_mul(word(header, ENTRY_COUNT) as usize));
    if end > crate::MIB {
        return Err(Error::unsupported(
            "has GPT entries beyond its first MiB",
            "move them there with `sgdisk --move-main-table`",
        ));
    }
    let entries = head.get(start..end).ok_or(Error::Truncated)?;
    if crc32fast::hash(entries) != word(header, ENTRIES_CRC) {
        return Err(Error::damaged("its GPT's entries fail their checksum"));
    }
    Ok(entries)
}

fn read_name(bytes: &[u8]) -> String {
    let units = bytes.as_chunks().0.iter().map(|unit| u16::from_le_bytes(*unit));
    String::from_utf16_lossy(&units.take_while(|unit| *unit != 0).collect::<Vec<_>>())
}

fn with_crc(mut header: Vec<u8>) -> Vec<u8> {
    header[HEADER_CRC..][..4].fill(0);
    let crc = crc32fast::hash(&header);
    header[HEADER_CRC..][..4].copy_from_slice(&crc.to_le_bytes());
    header
}

fn word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(field(bytes, offset))
}

fn lba(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(field(bytes, offset))
}

fn set_lba(bytes: &mut [u8], offset: usize, lba: u64) {
    bytes[offset..][..8].copy_from_slice(&lba.to_le_bytes());
}
