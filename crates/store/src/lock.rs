//! Keeps a second process away from files that one is using.

use std::{
    fs::{File, TryLockError},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use crate::Error;

/// Held until dropped. The kernel frees it when the process dies, so none is ever stale.
pub struct Lock {
    file: File,
}

impl Lock {
    pub fn directory(path: &Path) -> Result<Self, Error> {
        Self::hold(File::open(path).map_err(|error| Error::file(path, error))?, path)
    }

    /// Locks a file beside the database, since SQLite has its own use for locks on that.
    pub(crate) fn database(path: &Path) -> Result<Self, Error> {
        if !path.exists() {
            // SQLite gives its other files the mode of this one.
            open_private(path)?;
        }
        // Each symbolic link to the database must lead to the same lock.
        let real = path.canonicalize().map_err(|error| Error::file(path, error))?;
        Self::hold(open_private(&real.with_added_extension("lock"))?, path)
    }

    fn hold(file: File, guarded: &Path) -> Result<Self, Error> {
        match file.try_lock() {
            Ok(()) => Ok(Self { file }),
            Err(TryLockError::WouldBlock) => Err(Error::Locked(guarded.to_owned())),
            Err(TryLockError::Error(error)) => Err(Error::file(guarded, error)),
        }
    }
}

/// Closing is not enough, while a child that is being started has a copy of the descriptor.
impl Drop for Lock {
    fn drop(&mut self) {
        _ = self.file.unlock();
    }
}

/// Opens a file, making it readable by its owner alone if it is new.
pub(crate) fn open_private(path: &Path) -> Result<File, Error> {
    let opened = File::options().append(true).create(true).mode(0o600).open(path);
    opened.map_err(|error| Error::file(path, error))
}
