//! Partition tables, read from the first MiB of an image or a disk. Nothing here does I/O.

mod gpt;
mod mbr;
mod partition;

pub use self::partition::{LastPartition, Partition, Signature};
use self::{gpt::Gpt, mbr::Mbr};
use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Gpt,
    Mbr,
}

#[derive(Clone, Debug)]
pub struct Table {
    mbr: Mbr,
    gpt: Option<Gpt>,
}

/// Bytes to write at an offset of the disk.
pub(crate) struct Patch {
    pub offset: u64,
    pub bytes: Vec<u8>,
}

impl Table {
    /// `None` if there is no table, as in the image of a bare file system.
    pub fn parse(head: &[u8]) -> Result<Option<Self>, Error> {
        let Some(mbr) = Mbr::parse(head) else { return Ok(None) };
        // Linux and UEFI, too, take a GPT for a leftover unless the MBR announces it.
        let gpt = if mbr.announces_gpt() { Some(Gpt::parse(head)?) } else { None };
        Ok(Some(Self { mbr, gpt }))
    }

    pub fn scheme(&self) -> Scheme {
        if self.gpt.is_some() { Scheme::Gpt } else { Scheme::Mbr }
    }

    /// An MBR does not record this, and is taken to count in sectors of 512 bytes.
    pub fn sector_size(&self) -> u32 {
        self.gpt.as_ref().map_or(mbr::SECTOR_SIZE, Gpt::sector_size)
    }

    /// An MBR's extended partition counts as one.
    pub fn partitions(&self) -> Vec<Partition> {
        self.gpt.as_ref().map_or_else(|| self.mbr.partitions(), Gpt::partitions)
    }

    /// The least size of a disk that holds all that the table describes.
    pub fn described_size(&self) -> u64 {
        match &self.gpt {
            Some(gpt) => gpt.described_size(),
            None => end_of_last(&self.partitions()),
        }
    }

    /// What makes the table span a disk of at least [`Self::described_size`], and adds `last`.
    pub(crate) fn fit(
        &self,
        disk_size: u64,
        last: Option<&LastPartition>,
    ) -> Result<Vec<Patch>, Error> {
        let Some(old) = &self.gpt else {
            return last.map_or(Ok(Vec::new()), |last| self.mbr.add(last, disk_size));
        };
        let last_lba = disk_size / u64::from(old.sector_size()) - 1;
        let mut gpt = old.stretched(last_lba);
        let mut patches = Vec::new();
        if let Some(last) = last {
            let offset = gpt.add(last, disk_size)?;
            patches.push(Patch { offset, bytes: last.content.clone() });
        }
        patches.extend(gpt.both_copies());
        if disk_size > old.described_size() {
            patches.extend(self.mbr.stretch_protective(last_lba));
        }
        Ok(patches)
    }
}

fn end_of_last(partitions: &[Partition]) -> u64 {
    partitions.iter().map(|partition| partition.range.end).max().unwrap_or(0)
}
