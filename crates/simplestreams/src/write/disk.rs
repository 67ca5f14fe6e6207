//! A tree's directory: its lock, its work area, and writes that are atomic and durable.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
};

use aws_lc_rs::digest::{Context, SHA256};

use crate::{
    Result, TreePath,
    error::At,
    format::text,
    read::fetch::{if_present, is_absent, open_file, read_file},
};

/// Holds files that are not published yet. It is inside the tree so that publishing is a rename.
pub(crate) const WORK_AREA: &str = ".staging";

#[derive(Debug)]
pub(crate) struct Disk {
    pub root: PathBuf,
    /// The directory itself is locked, which leaves no lock file to publish by mistake.
    lock: Option<File>,
}

impl Disk {
    /// Makes the directory if need be, and waits for any other writer.
    pub fn lock(root: &Path) -> Result<Self> {
        fs::create_dir_all(root).at(root)?;
        let directory = File::open(root).at(root)?;
        match directory.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                tracing::warn!("waiting for another command that is writing {}", root.display());
                directory.lock().at(root)?;
            }
            Err(TryLockError::Error(error)) => return Err(error).at(root),
        }
        Ok(Self { root: root.into(), lock: Some(directory) })
    }

    /// Only for reading.
    pub fn unlocked(root: &Path) -> Self {
        Self { root: root.into(), lock: None }
    }

    pub fn path(&self, path: &TreePath) -> PathBuf {
        self.root.join(path)
    }

    pub fn name(&self, path: &TreePath) -> String {
        self.path(path).display().to_string()
    }

    pub fn read(&self, path: &TreePath) -> Result<Option<String>> {
        let bytes = if_present(read_file(&self.path(path), u64::MAX))?;
        bytes.map(|bytes| text::decode(bytes).at(&self.name(path))).transpose()
    }

    /// Whether the file is there with exactly this content.
    pub fn holds(&self, path: &TreePath, text: &str) -> bool {
        fs::read(self.path(path)).is_ok_and(|bytes| bytes == text.as_bytes())
    }

    pub fn work_file(&self, name: &str) -> Result<PathBuf> {
        let area = self.root.join(WORK_AREA);
        fs::create_dir_all(&area).at(&area)?;
        Ok(area.join(name))
    }

    pub fn write(&self, path: &TreePath, text: &str) -> Result<()> {
        let staged = self.work_file("metadata")?;
        let mut file = File::create(&staged).at(&staged)?;
        file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).at(&staged)?;
        self.install(&staged, path)
    }

    /// Moves a file that is already on disk into place.
    pub fn install(&self, staged: &Path, path: &TreePath) -> Result<()> {
        let target = self.path(path);
        let directory = target.parent().unwrap_or(&self.root);
        let new_directories = directory.ancestors().take_while(|above| !above.exists()).count();
        fs::create_dir_all(directory).at(directory)?;
        fs::rename(staged, &target).at(&target)?;
        directory.ancestors().take(new_directories + 1).try_for_each(sync_directory)
    }

    /// Removes a file, and the directories that this leaves empty. Returns whether it was there.
    pub fn remove(&self, path: &TreePath) -> Result<bool> {
        let target = self.path(path);
        match fs::remove_file(&target) {
            Err(error) if is_absent(&error) => return Ok(false),
            other => other.at(&target)?,
        }
        let mut above = target.ancestors().skip(1);
        let left = above.find(|above| *above == self.root || fs::remove_dir(above).is_err());
        left.map_or(Ok(()), sync_directory).map(|()| true)
    }

    /// Drops whatever unfinished downloads have left.
    pub fn clear_work_area(&self) -> Result<()> {
        let area = self.root.join(WORK_AREA);
        match fs::remove_dir_all(&area) {
            Err(error) if is_absent(&error) => Ok(()),
            other => other.at(&area),
        }
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        if self.lock.is_some() {
            // Fails, as it should, while there is something in it to resume.
            let _ = fs::remove_dir(self.root.join(WORK_AREA));
        }
    }
}

fn sync_directory(directory: &Path) -> Result<()> {
    File::open(directory).and_then(|directory| directory.sync_all()).at(directory)
}

/// The size and SHA-256 of some files, one after the other.
pub(crate) fn measure(files: &[&Path]) -> Result<(u64, String)> {
    struct Sink(Context);
    impl Write for Sink {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.update(bytes);
            Ok(bytes.len())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let mut sink = Sink(Context::new(&SHA256));
    let mut size = 0;
    for path in files {
        size += io::copy(&mut io::BufReader::with_capacity(1 << 18, open_file(path)?), &mut sink)
            .at(path)?;
    }
    Ok((size, hex::encode(sink.0.finish())))
}
