//! A block device, or a file that stands for one, open for our use alone.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, ErrorKind, Seek, SeekFrom},
    ops::Range,
    os::{
        fd::AsRawFd,
        unix::fs::{FileExt, FileTypeExt, OpenOptionsExt},
    },
    path::Path,
    thread,
    time::Duration,
};

use rustix::{
    fs::{FallocateFlags, FlockOperation, fallocate, fcntl_lock, flock, ioctl_blksszget},
    io::Errno,
};

use super::{ALIGNMENT, Disk, users};
use crate::{Error, MIB, bytes::at_most};

/// A direct write waits for the disk, so short ones are left to the page cache, which merges them.
const MIN_DIRECT_WRITE: usize = 256 << 10;
/// udev locks a disk for a moment whenever it has changed.
const LOCK_TRIES: u32 = 20;
const LOCK_PAUSE: Duration = Duration::from_millis(50);
const BLKRRPART: libc::Ioctl = libc::_IO(0x12, 95);

pub struct Device {
    file: File,
    /// The same, past the page cache. That saves a copy, evicts nothing on a machine that runs from
    /// RAM, and keeps the progress true. Some file systems do not allow it.
    direct: Option<File>,
    size: u64,
    sector_size: Option<u32>,
}

impl Device {
    /// Fails if it is mounted or held. It then stays locked until it is dropped.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let metadata = fs::metadata(path).map_err(cannot_open)?;
        let is_block = metadata.file_type().is_block_device();
        if !is_block && !metadata.is_file() {
            return Err(Error::Target("it is neither a block device nor a file".to_owned()));
        }
        if let Some(user) = users::find(&metadata) {
            return Err(Error::InUse(user));
        }
        // Linux lets such a device be opened for writing, and fails only the writes.
        if is_block && users::is_read_only(&metadata) {
            return Err(Error::Target("it is read-only; see `blockdev --setrw`".to_owned()));
        }
        // This claims a block device, and fails if the kernel uses it or any of its partitions:
        // https://man7.org/linux/man-pages/man2/open.2.html
        let claim = if is_block { libc::O_EXCL } else { 0 };
        let open = |path: &Path, flags| {
            OpenOptions::new().read(true).write(true).custom_flags(flags).open(path)
        };
        let mut file = open(path, claim).map_err(cannot_open)?;
        lock(&file)?;
        let size = file.seek(SeekFrom::End(0)).map_err(cannot_open)?;
        let sector_size = is_block.then(|| ioctl_blksszget(&file)).transpose();
        let sector_size = sector_size.map_err(|error| cannot_open(error.into()))?;
        // By its descriptor, since the path may have come to name another disk.
        let same = format!("/proc/self/fd/{}", file.as_raw_fd());
        let direct = open(Path::new(&same), libc::O_DIRECT).ok();
        Ok(Self { file, direct, size, sector_size })
    }

    /// Has the kernel take up the new partitions. A file, and a device that cannot have any, need
    /// nothing.
    #[allow(unsafe_code)]
    pub fn reread_partitions(&self) -> io::Result<()> {
        if self.sector_size.is_none() {
            return Ok(());
        }
        // SAFETY: the descriptor is open, and this request takes no argument.
        if unsafe { libc::ioctl(self.file.as_raw_fd(), BLKRRPART) } == 0 {
            return Ok(());
        }
        match io::Error::last_os_error() {
            error if error.kind() == ErrorKind::InvalidInput => Ok(()),
            error => Err(error),
        }
    }

    /// Whether the device or the file system did it. On a block device both modes promise zeros.
    /// The first frees the space; for the second the kernel writes zeros if the device cannot.
    fn zero_in_place(&self, range: &Range<u64>) -> io::Result<bool> {
        for mode in [FallocateFlags::PUNCH_HOLE, FallocateFlags::ZERO_RANGE] {
            let mode = mode | FallocateFlags::KEEP_SIZE;
            match fallocate(&self.file, mode, range.start, range.end - range.start) {
                Ok(()) => return Ok(true),
                Err(Errno::OPNOTSUPP | Errno::NODEV | Errno::NOSYS | Errno::INVAL) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(false)
    }

    fn write_zeros(&self, range: Range<u64>) -> io::Result<()> {
        let zeros = vec![0; at_most(range.end - range.start, MIB)];
        for offset in range.clone().step_by(MIB) {
            self.file.write_all_at(&zeros[..at_most(range.end - offset, MIB)], offset)?;
        }
        Ok(())
    }
}

impl Disk for Device {
    fn size(&self) -> u64 {
        self.size
    }

    fn sector_size(&self) -> Option<u32> {
        self.sector_size
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let is_aligned = offset.is_multiple_of(ALIGNMENT as u64)
            && bytes.len().is_multiple_of(ALIGNMENT)
            && bytes.as_ptr().addr().is_multiple_of(ALIGNMENT);
        if let Some(direct) = &self.direct
            && is_aligned
            && bytes.len() >= MIN_DIRECT_WRITE
        {
            match direct.write_all_at(bytes, offset) {
                // It wants a coarser alignment.
                Err(error) if error.kind() == ErrorKind::InvalidInput => {}
                outcome => return outcome,
            }
        }
        self.file.write_all_at(bytes, offset)
    }

    fn zero(&self, range: Range<u64>) -> io::Result<()> {
        // A device zeroes only whole sectors.
        let block = ALIGNMENT as u64;
        let whole = range.start.next_multiple_of(block)..range.end / block * block;
        if whole.is_empty() || !self.zero_in_place(&whole)? {
            return self.write_zeros(range);
        }
        self.write_zeros(range.start..whole.start)?;
        self.write_zeros(whole.end..range.end)
    }

    fn flush(&self) -> io::Result<()> {
        self.file.sync_all()
    }
}

/// Takes both kinds of lock. udev and partitioning tools use `flock`
/// (<https://systemd.io/BLOCK_DEVICE_LOCKING/>), and QEMU uses `fcntl`.
fn lock(file: &File) -> Result<(), Error> {
    let exclusive = FlockOperation::NonBlockingLockExclusive;
    for _ in 0..LOCK_TRIES {
        match flock(file, exclusive).and_then(|()| fcntl_lock(file, exclusive)) {
            Err(Errno::WOULDBLOCK | Errno::ACCESS) => thread::sleep(LOCK_PAUSE),
            // Any other error is that of a file system without locks.
            _ => return Ok(()),
        }
    }
    Err(Error::InUse("another program has locked it; stop that, or its virtual machine".to_owned()))
}

fn cannot_open(error: io::Error) -> Error {
    let cure = match error.kind() {
        ErrorKind::ResourceBusy | ErrorKind::ExecutableFileBusy => {
            let reason =
                "it is mounted, is swap, or is claimed by a program; `lsblk` may say which";
            return Error::InUse(reason.to_owned());
        }
        ErrorKind::NotFound => "; name a device, or make a file with `truncate -s SIZE`",
        ErrorKind::PermissionDenied => "; run as root, and check that it is not read-only",
        _ => "",
    };
    Error::Target(format!("{error}{cure}"))
}
