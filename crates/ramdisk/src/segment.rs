//! One part of an initrd: cpio entries in a zstd frame. The same entries give the same bytes, since
//! every owner and time is zero.
//!
//! The format is <https://docs.kernel.org/driver-api/early-userspace/buffer-format.html>. Only the
//! last segment ends in cpio's trailer, so that `zstd -dc | cpio -t` lists them all.

use std::{
    collections::HashSet,
    fs::File,
    io::{self, Read},
    path::Path,
};

use cpio::newc::{Builder, ModeFileType};

use crate::error::invalid;

/// Higher levels take several times as long, to save a tenth.
const LEVEL: i32 = 9;
/// Drivers of one family repeat each other from far apart. The booting kernel allocates this
/// window, 16 MiB, while it unpacks.
const WINDOW_LOG: u32 = 24;

pub struct Segment {
    output: zstd::Encoder<'static, File>,
    directories: HashSet<String>,
    unpacked_size: u64,
}

impl Segment {
    pub fn create(path: &Path) -> io::Result<Self> {
        let mut output = zstd::Encoder::new(File::create_new(path)?, LEVEL)?;
        output.include_checksum(true)?;
        output.long_distance_matching(true)?;
        output.window_log(WINDOW_LOG)?;
        Ok(Self { output, directories: HashSet::new(), unpacked_size: 0 })
    }

    pub fn directory(&mut self, path: &str) -> io::Result<()> {
        let path = path.trim_start_matches('/');
        if path.is_empty() || !self.directories.insert(path.to_owned()) {
            return Ok(());
        }
        self.entry(path, |entry| entry.mode(0o755), ModeFileType::Directory, 0, io::empty())
    }

    pub fn file(&mut self, path: &str, content: &[u8]) -> io::Result<()> {
        let size = content.len() as u64;
        self.entry(path, |entry| entry.mode(0o644), ModeFileType::Regular, size, content)
    }

    pub fn executable(&mut self, path: &str, size: u64, content: impl Read) -> io::Result<()> {
        self.entry(path, |entry| entry.mode(0o755), ModeFileType::Regular, size, content)
    }

    pub fn symlink(&mut self, path: &str, target: &str) -> io::Result<()> {
        let size = target.len() as u64;
        self.entry(path, |entry| entry.mode(0o777), ModeFileType::Symlink, size, target.as_bytes())
    }

    pub fn character_device(&mut self, path: &str, major: u32, minor: u32) -> io::Result<()> {
        let describe = |entry: Builder| entry.mode(0o600).rdev_major(major).rdev_minor(minor);
        self.entry(path, describe, ModeFileType::Char, 0, io::empty())
    }

    fn entry(
        &mut self,
        path: &str,
        describe: impl FnOnce(Builder) -> Builder,
        kind: ModeFileType,
        size: u64,
        mut content: impl Read,
    ) -> io::Result<()> {
        let path = path.trim_start_matches('/');
        // Linux drops an entry whose directory has not come before it.
        if let Some((parent, _)) = path.rsplit_once('/') {
            self.directory(parent)?;
        }
        let length = u32::try_from(size).map_err(|_| invalid(format!("{path} is over 4 GiB")))?;
        let entry = describe(Builder::new(path)).set_mode_file_type(kind);
        let mut writer = entry.write(&mut self.output, length);
        if io::copy(&mut content, &mut writer)? != size {
            return Err(invalid(format!("{path} changed while it was read")));
        }
        writer.finish()?;
        self.unpacked_size += size;
        Ok(())
    }

    /// Returns the size of the files in it.
    pub fn finish(self) -> io::Result<u64> {
        self.output.finish()?;
        Ok(self.unpacked_size)
    }

    pub fn finish_with_trailer(mut self) -> io::Result<u64> {
        cpio::newc::trailer(&mut self.output)?;
        self.finish()
    }
}
