//! What an image is written to.

mod contents;
mod device;
mod staged;
mod users;

use std::{io, ops::Range};

pub(crate) use self::staged::{Staged, wipe_ends};
pub use self::{
    contents::{Contents, inspect},
    device::Device,
};
use crate::{Error, MIB};

/// The size of each end of a disk or partition, where tables and signatures are kept.
const END_SIZE: u64 = MIB as u64;

/// A multiple of every sector size. Direct I/O wants offsets, lengths and memory aligned to it.
pub(crate) const ALIGNMENT: usize = 4096;

/// Storage of a fixed size. [`Device`] is the real one; tests put in one that fails.
///
/// Several threads write at once, never to the same bytes.
pub trait Disk: Sync {
    fn size(&self) -> u64;

    /// `None` for a file, which takes an image of any sector size.
    fn sector_size(&self) -> Option<u32>;

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Afterwards the range reads as zeros, which a discard would not promise.
    fn zero(&self, range: Range<u64>) -> io::Result<()>;

    /// Returns once all that was written would survive a power cut.
    fn flush(&self) -> io::Result<()>;
}

/// The first and the last MiB of `whole`. Where those would overlap, the last is shorter.
fn ends(whole: Range<u64>) -> [Range<u64>; 2] {
    let head_end = whole.end.min(whole.start + END_SIZE);
    let tail_start = head_end.max(whole.end.saturating_sub(END_SIZE));
    [whole.start..head_end, tail_start..whole.end]
}

fn failed(action: &'static str, offset: u64) -> impl FnOnce(io::Error) -> Error {
    move |error| Error::Disk { action, offset, error }
}
