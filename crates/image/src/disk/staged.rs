//! A disk whose first and last MiB are held in memory until the image has been verified.
//!
//! The first has the boot code and the partition table. The last may have the GPT's backup, from
//! which firmware and tools can restore the table.

use std::ops::Range;

use parking_lot::Mutex;

use super::{ALIGNMENT, Disk, ends, failed};
use crate::{Error, MIB, bytes::at_most};

pub struct Staged<'a> {
    disk: &'a dyn Disk,
    /// All that goes straight to the disk.
    middle: Range<u64>,
    head: Mutex<Vec<u8>>,
    tail: Mutex<Vec<u8>>,
}

/// Leaves a disk that cannot boot, even after a power cut.
pub fn wipe_ends(disk: &dyn Disk) -> Result<(), Error> {
    let [head, tail] =
        ends(0..disk.size()).map(|end| disk.zero(end.clone()).map_err(failed("zero", end.start)));
    let flushed = disk.flush().map_err(Error::Flush);
    head.and(tail).and(flushed)
}

impl<'a> Staged<'a> {
    pub fn new(disk: &'a dyn Disk) -> Self {
        let [head, tail] = ends(0..disk.size());
        let zeros = |end: &Range<u64>| Mutex::new(vec![0; at_most(end.end - end.start, MIB)]);
        Self { disk, middle: head.end..tail.start, head: zeros(&head), tail: zeros(&tail) }
    }

    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        self.check_end(offset + bytes.len() as u64)?;
        let before = |limit: u64| at_most(limit.saturating_sub(offset), bytes.len());
        let (rest, for_tail) = bytes.split_at(before(self.middle.end));
        let (for_head, for_disk) = rest.split_at(before(self.middle.start));
        hold(&self.head, offset, for_head);
        hold(&self.tail, offset.saturating_sub(self.middle.end), for_tail);
        if for_disk.is_empty() {
            return Ok(());
        }
        self.write_through(offset + for_head.len() as u64, for_disk)
    }

    /// For a range that has not been written: the held ends start as zeros.
    pub fn zero(&self, range: Range<u64>) -> Result<(), Error> {
        self.check_end(range.end)?;
        let start = range.start.max(self.middle.start);
        let end = range.end.min(self.middle.end);
        if start >= end {
            return Ok(());
        }
        self.disk.zero(start..end).map_err(failed("zero", start))
    }

    pub fn check_end(&self, end: u64) -> Result<(), Error> {
        let available = self.disk.size();
        if end > available { Err(Error::TooLarge { needed: end, available }) } else { Ok(()) }
    }

    pub fn head(&self) -> Vec<u8> {
        self.head.lock().clone()
    }

    /// A disk may reorder writes between flushes. So the first sector, without which nothing boots
    /// and no GPT counts, goes alone and last.
    pub fn commit(self) -> Result<(), Error> {
        let head = self.head.lock();
        let (first, rest) = head.split_at(head.len().min(ALIGNMENT));
        self.disk.flush().map_err(Error::Flush)?;
        self.write_through(self.middle.end, &self.tail.lock())?;
        self.write_through(first.len() as u64, rest)?;
        self.disk.flush().map_err(Error::Flush)?;
        self.write_through(0, first)?;
        self.disk.flush().map_err(Error::Flush)
    }

    fn write_through(&self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        self.disk.write_at(offset, bytes).map_err(failed("write to", offset))
    }
}

fn hold(end: &Mutex<Vec<u8>>, offset: u64, bytes: &[u8]) {
    if !bytes.is_empty() {
        end.lock()[at_most(offset, MIB)..][..bytes.len()].copy_from_slice(bytes);
    }
}
