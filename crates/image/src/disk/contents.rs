//! What a disk holds, judged by its first and last MiB.
//!
//! Partition tables, file systems, RAID and volume managers all keep a signature in one of those.
//! Any byte there that is not zero counts, so a kind that we cannot name is protected too.

use std::{fmt, ops::Range};

use super::{Disk, ends, failed};
use crate::{
    Error, MIB, Partition, Scheme, Table,
    bytes::{at_most, has_magic, is_zero},
};

/// Offset, magic and name.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (0, b"XFSB", "an XFS file system"),
    (0, b"QFI\xfb", "a qcow2 image"),
    (3, b"NTFS    ", "an NTFS file system"),
    (54, b"FAT1", "a FAT file system"),
    (82, b"FAT32", "a FAT file system"),
    (512, b"LABELONE", "an LVM volume"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (4086, b"SWAPSPACE2", "swap space"),
    (4096, b"\xfc\x4e\x2b\xa9", "a member of a RAID array"),
    (32769, b"CD001", "an ISO 9660 file system"),
    (65600, b"_BHRfS_M", "a Btrfs file system"),
];

#[derive(Clone, Debug)]
pub enum Contents {
    Blank,
    Partitions(Box<Table>),
    /// Anything else, with words for it.
    Other(&'static str),
}

/// Only reads.
pub fn inspect(disk: &dyn Disk) -> Result<Contents, Error> {
    let [head, tail] = ends(0..disk.size());
    let head = read(disk, head)?;
    if let Ok(Some(table)) = Table::parse(&head) {
        return Ok(Contents::Partitions(Box::new(table)));
    }
    let known = SIGNATURES.iter().find(|(offset, magic, _)| has_magic(&head, *offset, magic));
    Ok(match known {
        Some((_, _, name)) => Contents::Other(name),
        None if !is_zero(&head) => Contents::Other("data in its first MiB"),
        None if !is_zero(&read(disk, tail)?) => Contents::Other("data in its last MiB"),
        None => Contents::Blank,
    })
}

fn read(disk: &dyn Disk, range: Range<u64>) -> Result<Vec<u8>, Error> {
    let mut bytes = vec![0; at_most(range.end - range.start, MIB)];
    disk.read_at(range.start, &mut bytes).map_err(failed("read", range.start))?;
    Ok(bytes)
}

impl Contents {
    /// Zeroes both ends of each partition. A partition that is later made in the same place would
    /// otherwise bring an old RAID member or volume back to life.
    pub(crate) fn wipe_partitions(&self, disk: &dyn Disk) -> Result<(), Error> {
        let Self::Partitions(table) = self else { return Ok(()) };
        // An old MBR counts in the sectors of the disk that it is on.
        let scale = match (table.scheme(), disk.sector_size()) {
            (Scheme::Mbr, Some(size)) => u64::from(size / table.sector_size()),
            _ => 1,
        };
        let on_disk = |offset: u64| disk.size().min(offset * scale);
        for Partition { range, .. } in table.partitions() {
            for end in ends(on_disk(range.start)..on_disk(range.end)) {
                disk.zero(end.clone()).map_err(failed("zero", end.start))?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Contents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = match self {
            Self::Blank => return f.write_str("nothing"),
            Self::Other(name) => return f.write_str(name),
            Self::Partitions(table) => table,
        };
        let scheme = match table.scheme() {
            Scheme::Gpt => "a GPT",
            Scheme::Mbr => "an MBR",
        };
        match table.partitions().len() {
            1 => write!(f, "{scheme} with 1 partition"),
            count => write!(f, "{scheme} with {count} partitions"),
        }
    }
}
