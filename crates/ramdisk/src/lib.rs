//! Builds the RAM system: a distribution's signed kernel, and an initrd that holds its network and
//! storage drivers with `firstlight` as `/init`. This crate is internal, and may change freely.
//!
//! A server calls [`ensure`], and `firstlight ramdisk build` calls [`build`]. They meet in one
//! directory, so the server boots what an operator built.
//!
//! The initrd is up to three zstd frames, which Linux unpacks in order: the drivers, any firmware,
//! and the program. Each is kept apart, so a new `firstlight` replaces only the last.

mod arch;
mod build;
mod cache;
mod debian;
mod decompress;
mod download;
mod elf;
mod error;
mod firmware;
mod kernel;
mod modules;
mod options;
mod program;
mod segment;
mod walk;

pub use arch::Arch;
pub use build::{Ramdisk, build, ensure};
pub use error::{Error, Result};
pub use options::{Archive, DEFAULT_MIRROR, DEFAULT_SUITE, Kernel, Options, Progress, Report};

/// The name of the cache in a server's data directory.
pub const DIRECTORY: &str = "ramdisk";

/// A file that exists only in the RAM system.
pub const MARKER: &str = "/etc/firstlight-ramdisk";
