//! Why a write failed, and what it left on the disk.

use std::io::{self, ErrorKind};

use crate::{Contents, Digest};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the image: {0}")]
    Read(io::Error),
    #[error("cannot download the image: {0}")]
    Download(String),
    #[error("the image changed while it was being read; try again")]
    Changed,
    #[error("the image is cut short; fetch it again")]
    Truncated,
    #[error(
        "the image is cut short: it has {size} bytes, and its partition table describes \
         {described}; fetch it again, or give its digest if it is meant to be so"
    )]
    ShorterThanTable { size: u64, described: u64 },
    #[error("the image is damaged: {0}; fetch or build it again")]
    Damaged(String),
    #[error("the image {problem}; {cure}")]
    Unsupported { problem: String, cure: &'static str },
    #[error(
        "the image's digest is {actual}, not {expected}; fetch it again, and check that the digest \
         is of this very file, as published"
    )]
    WrongDigest { expected: Digest, actual: Digest },
    #[error(
        "the image needs at least {needed} bytes, and the target has {available}; use a larger \
         disk, or grow a file with `truncate -s`"
    )]
    TooLarge { needed: u64, available: u64 },
    #[error(
        "the image's partition table counts in sectors of {image} bytes, and the disk's have \
         {disk}; use an image built for {disk}-byte sectors, or another disk"
    )]
    SectorSize { image: u32, disk: u32 },
    #[error("cannot open the target: {0}")]
    Target(String),
    #[error("the target is in use: {0}")]
    InUse(String),
    #[error("the target holds {0}; if that may be destroyed, pass --erase")]
    NotBlank(Contents),
    #[error(
        "cannot {action} the target at byte {offset}: {error}; look in the kernel's log, and for \
         a file, at the free space"
    )]
    Disk { action: &'static str, offset: u64, error: io::Error },
    #[error("cannot flush the target: {0}; look in the kernel's log")]
    Flush(io::Error),
    #[error("the write was cancelled")]
    Cancelled,
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
}

impl Error {
    pub(crate) fn damaged(reason: impl ToString) -> Self {
        Self::Damaged(reason.to_string())
    }

    pub(crate) fn unsupported(problem: impl Into<String>, cure: &'static str) -> Self {
        Self::Unsupported { problem: problem.into(), cure }
    }

    /// Sorts an error that came out of a decoder. The source's own pass through it, wrapped.
    pub(crate) fn from_decoder(error: io::Error) -> Self {
        match error.downcast::<Self>() {
            Ok(ours) => ours,
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Self::Truncated,
            Err(error) => Self::damaged(error),
        }
    }
}

/// What a failed write left behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskState {
    Unchanged,
    /// Its first and last MiB are zero, so it has no boot code and no partition table.
    Unbootable,
    /// The disk failed so that not even those could be zeroed.
    Unknown,
}

#[derive(Debug, thiserror::Error)]
#[error("{error}. {}", match disk {
    DiskState::Unchanged => "Nothing was written",
    DiskState::Unbootable => "The target is left with no partition table, and cannot boot",
    DiskState::Unknown => "The target could not be wiped, and must not be booted",
})]
pub struct Failure {
    pub error: Error,
    pub disk: DiskState,
}
