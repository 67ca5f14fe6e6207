//! Where the bytes of boot files come from: this host, or a cache of what upstreams sent.

mod cache;
mod directory;
mod disk;
mod download;
mod local;
mod policy;
mod writer;

use std::sync::Arc;

pub use cache::{Cache, Fetched};
pub use directory::CacheError;
pub use disk::{Disk, DiskPermit, OpenFile};
pub use local::LocalFiles;
use tokio::sync::watch;

use crate::Source;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FileError {
    #[error("{0} is not under a --file-root")]
    Outside(Source),
    #[error("cannot read {0}: {1}")]
    Unreadable(Source, String),
    #[error("cannot fetch {0}: {1}")]
    Upstream(Source, String),
    #[error("{0} has SHA-256 {found}, not {expected}", found = .1[0], expected = .1[1])]
    Mismatch(Source, Box<[String; 2]>),
}

/// An open file, which may still be growing.
#[derive(Clone)]
pub struct Content {
    pub file: Arc<OpenFile>,
    /// Its length when whole.
    pub length: u64,
    /// How much of it is there. The channel closes short of `length` if the download breaks.
    pub arrived: Option<watch::Receiver<u64>>,
}

fn check_digest(file: Source, found: &[u8], expected: &[u8]) -> Result<(), FileError> {
    if found == expected {
        return Ok(());
    }
    Err(FileError::Mismatch(file, [found, expected].map(hex::encode).into()))
}
