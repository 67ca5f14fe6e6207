//! A seekable stream as a block device that cannot be read for ever.

use std::io::{self, Read, Seek, SeekFrom};

use hadris_io::{Error, ErrorType};
use hadris_storage::{BlockIndex, BlockSize, sync::BlockDevice};

const BLOCK: BlockSize = BlockSize::new(512).expect("512 is a block size");
const BLOCK_BYTES: u64 = BLOCK.get() as u64;
/// Enough for several files of the largest size in the smallest clusters. A corrupt volume can
/// claim directories of gigabytes, and this is what ends the search through them.
const READ_BUDGET: usize = 128 << 20;

pub(crate) struct Device<R> {
    stream: R,
    blocks: u64,
    budget: usize,
}

impl<R: Read + Seek> Device<R> {
    pub fn new(mut stream: R) -> io::Result<Self> {
        let blocks = stream.seek(SeekFrom::End(0))? / BLOCK_BYTES;
        Ok(Self { stream, blocks, budget: READ_BUDGET })
    }

    /// The block at a byte offset, or `None` beyond the end.
    pub fn block_at(&mut self, offset: u64) -> io::Result<Option<[u8; 512]>> {
        if offset / BLOCK_BYTES >= self.blocks {
            return Ok(None);
        }
        let mut block = [0; 512];
        self.read_at(offset, &mut block)?;
        Ok(Some(block))
    }

    fn read_at(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let spent = || io::Error::other("its directories do not end");
        self.budget = self.budget.checked_sub(buffer.len()).ok_or_else(spent)?;
        self.stream.seek(SeekFrom::Start(offset))?;
        self.stream.read_exact(buffer)?;
        mend_linuxkit_record(offset, buffer);
        Ok(())
    }
}

impl<R> ErrorType for Device<R> {
    type Error = io::Error;
}

impl<R: Read + Seek> BlockDevice for Device<R> {
    fn block_size(&self) -> BlockSize {
        BLOCK
    }

    fn block_count(&self) -> u64 {
        self.blocks
    }

    fn read_blocks(
        &mut self,
        first: BlockIndex,
        buffer: &mut [u8],
    ) -> Result<(), Error<io::Error>> {
        self.read_at(first.get().saturating_mul(BLOCK_BYTES), buffer)
            .map_err(|error| Error::device(error, "cannot read the volume"))
    }
}

/// `linuxkit metadata create` pads its one file record to an even length, as ECMA-119 demands,
/// but leaves the padding out of the record's length byte. The record is always in the same
/// place: after `.` and `..` in a root directory at sector 20.
fn mend_linuxkit_record(offset: u64, buffer: &mut [u8]) {
    const ROOT_DIRECTORY: u64 = 20 * 2048;
    const DOT_RECORD: [u8; 10] = [34, 0, 20, 0, 0, 0, 0, 0, 0, 20];
    const RECORD: usize = 2 * 34;
    const NAME: &[u8] = b"\x06config\0\0";
    if offset == ROOT_DIRECTORY
        && buffer.starts_with(&DOT_RECORD)
        && buffer.get(RECORD + 32..).is_some_and(|name| name.starts_with(NAME))
        && buffer[RECORD] == 39
    {
        buffer[RECORD] = 40;
    }
}
