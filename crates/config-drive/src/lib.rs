//! Data disks: the small volumes that carry a machine's first configuration.
//!
//! [`Volume`] reads files from an ISO 9660 or FAT volume without mounting it, and [`write_iso`]
//! and [`write_fat`] make one. The file systems themselves come from the `hadris` crates.

mod device;
mod format;
mod read;
mod write;

pub use format::Format;
pub use read::{ReadError, Volume};
pub use write::{WriteError, write_fat, write_iso};

/// The largest file that is read from a disk or written to one.
pub const MAX_FILE_SIZE: usize = 16 << 20;
