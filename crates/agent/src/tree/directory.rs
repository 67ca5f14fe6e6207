//! An open directory. Every call takes one name and follows no symlink, so nothing reached
//! through it lies outside it.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Write},
    os::{
        fd::OwnedFd,
        unix::fs::{DirBuilderExt, MetadataExt},
    },
    path::Path,
};

use rustix::{
    fs::{AtFlags, FileType, FlockOperation, Mode, OFlags},
    io::Errno,
};

use super::RESERVED;

const OPEN_DIRECTORY: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

pub struct Directory(OwnedFd);

impl Directory {
    /// The root is the operator's choice, so it alone may be a symlink.
    pub fn create_root(path: &Path) -> io::Result<Self> {
        fs::DirBuilder::new().recursive(true).mode(0o755).create(path)?;
        Ok(Self(rustix::fs::open(path, OPEN_DIRECTORY, Mode::empty())?))
    }

    /// Keeps other agents out until this is dropped.
    pub fn lock(&self) -> io::Result<()> {
        Ok(rustix::fs::flock(&self.0, FlockOperation::LockExclusive)?)
    }

    /// The directory that holds `path`, and its name there.
    pub(super) fn parent_of<'a>(&self, path: &'a str) -> io::Result<(Self, &'a str)> {
        let mut names = path.split('/');
        let last = names.next_back().unwrap_or_default();
        let parent = names.try_fold(Self(self.0.try_clone()?), |parent, name| parent.open(name))?;
        Ok((parent, last))
    }

    pub(super) fn open(&self, name: &str) -> io::Result<Self> {
        match rustix::fs::openat(&self.0, name, OPEN_DIRECTORY | OFlags::NOFOLLOW, Mode::empty()) {
            Err(Errno::LOOP | Errno::NOTDIR) => Err(io::Error::new(
                ErrorKind::NotADirectory,
                format!("`{name}` is a file or a symlink, not a directory"),
            )),
            result => Ok(Self(result?)),
        }
    }

    /// Makes a directory that only its owner can enter. False if the name is taken.
    pub(super) fn make(&self, name: &str) -> io::Result<bool> {
        match rustix::fs::mkdirat(&self.0, name, Mode::RWXU) {
            Err(Errno::EXIST) => Ok(false),
            result => Ok(result.map(|()| true)?),
        }
    }

    pub(super) fn mode(&self) -> io::Result<u32> {
        Ok(rustix::fs::fstat(&self.0)?.st_mode & 0o777)
    }

    pub(super) fn set_mode(&self, mode: u32) -> io::Result<()> {
        Ok(rustix::fs::fchmod(&self.0, Mode::from_raw_mode(mode))?)
    }

    /// The first `limit` bytes and the mode of a regular file; `None` if `name` is anything else.
    pub fn read(&self, name: &str, limit: usize) -> io::Result<Option<(Vec<u8>, u32)>> {
        match rustix::fs::statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(stat) if FileType::from_raw_mode(stat.st_mode).is_file() => {}
            Ok(_) | Err(Errno::NOENT) => return Ok(None),
            Err(error) => return Err(error.into()),
        }
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::openat(&self.0, name, flags, Mode::empty())?);
        let mut content = Vec::new();
        (&file).take(limit as u64).read_to_end(&mut content)?;
        Ok(Some((content, file.metadata()?.mode() & 0o7777)))
    }

    /// Puts a whole file in place in one step. False if it was already so, and was left alone.
    pub(super) fn put(&self, name: &str, content: &[u8], mode: u32) -> io::Result<bool> {
        let present = self.read(name, content.len() + 1).ok().flatten();
        if present.is_some_and(|present| present.0 == content && present.1 == mode) {
            return Ok(false);
        }
        // The root's lock makes one name enough, and a leftover from a crash goes first.
        let temporary = format!("{RESERVED}.new");
        _ = self.remove_file(&temporary);
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = File::from(rustix::fs::openat(&self.0, &temporary, flags, Mode::empty())?);
        file.write_all(content)
            .and_then(|()| Ok(rustix::fs::fchmod(&file, Mode::from_raw_mode(mode))?))
            .and_then(|()| file.sync_all())
            .and_then(|()| Ok(rustix::fs::renameat(&self.0, &temporary, &self.0, name)?))
            .inspect_err(|_| _ = self.remove_file(&temporary))?;
        Ok(true)
    }

    pub(super) fn remove_file(&self, name: &str) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.0, name, AtFlags::empty())?)
    }

    /// Fails unless the directory is empty.
    pub(super) fn remove_directory(&self, name: &str) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(&self.0, name, AtFlags::REMOVEDIR)?)
    }
}
