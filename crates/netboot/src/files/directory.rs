//! The cache's directory: which files it holds, how much room they take, and which goes first.
//! Any call here may wait for the disk, so it is made through [`Directory::disk`].
//!
//! A download is `download-N.data`. After a restart it counts as whole only if `download-N.json`
//! stands beside it, and that is written once the data is on disk.

use std::{
    collections::HashMap,
    fs::{self, File, TryLockError},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Disk, OpenFile, policy::Resource};

/// In every name of ours, so that no other file in the directory is ever removed.
const PREFIX: &str = "download-";

/// Keeps a great many tiny files from taking more than their sizes add up to.
const MAX_ENTRIES: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum CacheError {
    #[error("cannot use {} for the file cache", .0.display())]
    Io(PathBuf, #[source] io::Error),
    #[error("another process keeps its file cache in {}", .0.display())]
    Locked(PathBuf),
}

/// Holds no URL, since one may hold credentials.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Label {
    pub key: String,
    pub length: u64,
    pub etag: Option<String>,
    pub last_modified: Option<String>,
    /// Where the redirects ended. `None` stands for the URL that was asked.
    pub resource: Option<Resource>,
    /// From this Unix time on, the upstream forbids serving the copy without its word.
    pub must_revalidate_at: Option<u64>,
}

#[derive(Clone)]
pub struct Entry {
    pub label: Label,
    /// `None` if it was downloaded before this process started.
    pub downloaded: Option<Instant>,
    number: u64,
    last_use: Option<Instant>,
}

pub struct Directory {
    path: PathBuf,
    pub disk: Disk,
    pub capacity: u64,
    state: Mutex<State>,
    _lock: File,
}

#[derive(Default)]
struct State {
    entries: HashMap<String, Entry>,
    /// Bytes promised to downloads in progress.
    reserved: u64,
    last_number: u64,
}

impl Directory {
    pub fn open(directory: &Path, capacity: u64) -> Result<Self, CacheError> {
        let failed = |error| CacheError::Io(directory.into(), error);
        fs::DirBuilder::new().recursive(true).mode(0o700).create(directory).map_err(failed)?;
        let _lock = File::create(directory.join(format!("{PREFIX}lock"))).map_err(failed)?;
        _lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => CacheError::Locked(directory.into()),
            TryLockError::Error(error) => failed(error),
        })?;
        let disk = Disk::of(Some(_lock.metadata().map_err(failed)?.dev()));
        let opened =
            Self { path: directory.into(), disk, capacity, state: Mutex::default(), _lock };
        opened.take_stock().map_err(failed)?;
        Ok(opened)
    }

    fn take_stock(&self) -> io::Result<()> {
        let number = |name: &str| name.strip_prefix(PREFIX)?.split_once('.')?.0.parse().ok();
        let names = fs::read_dir(&self.path)?.flatten().map(|entry| entry.file_name());
        let mut numbers: Vec<u64> = names.filter_map(|name| number(name.to_str()?)).collect();
        numbers.sort_unstable();
        numbers.dedup();
        let mut state = self.state.lock();
        for number in numbers {
            state.last_number = number;
            let label = fs::read(self.path(number, "json")).ok();
            let label = label.and_then(|json| serde_json::from_slice::<Label>(&json).ok());
            match label.map(|label| Entry { label, downloaded: None, number, last_use: None }) {
                Some(entry) if self.open_whole(&entry).is_some() => self.put(&mut state, entry),
                _ => self.delete(number),
            }
        }
        self.make_room(&mut state, 0);
        Ok(())
    }

    pub fn get(&self, key: &str) -> Option<(Entry, Arc<OpenFile>)> {
        let mut state = self.state.lock();
        let entry = state.entries.get_mut(key)?;
        entry.last_use = Some(Instant::now());
        Some((entry.clone(), OpenFile::new(self.open_whole(entry)?, self.disk.clone())))
    }

    /// Not saved, so after a restart the earlier time holds until the upstream confirms the copy.
    pub fn set_must_revalidate_at(&self, key: &str, time: Option<u64>) {
        if let Some(entry) = self.state.lock().entries.get_mut(key) {
            entry.label.must_revalidate_at = time;
        }
    }

    pub fn remove(&self, key: &str) {
        if let Some(entry) = self.state.lock().entries.remove(key) {
            self.delete(entry.number);
        }
    }

    /// An empty file, with no room reserved yet.
    pub fn start(self: &Arc<Self>) -> io::Result<Slot> {
        let number = {
            let mut state = self.state.lock();
            state.last_number = state.last_number.wrapping_add(1);
            state.last_number
        };
        let mut options = File::options();
        options.read(true).write(true).create_new(true).mode(0o600);
        let file = OpenFile::new(options.open(self.path(number, "data"))?, self.disk.clone());
        Ok(Slot { directory: Arc::clone(self), file, number, reserved: 0, is_kept: false })
    }

    fn path(&self, number: u64, extension: &str) -> PathBuf {
        self.path.join(format!("{PREFIX}{number}.{extension}"))
    }

    /// Something else may have cleaned up in the directory.
    fn open_whole(&self, entry: &Entry) -> Option<File> {
        let file = File::open(self.path(entry.number, "data")).ok()?;
        (file.metadata().ok()?.len() == entry.label.length).then_some(file)
    }

    fn put(&self, state: &mut State, entry: Entry) {
        if let Some(old) = state.entries.insert(entry.label.key.clone(), entry) {
            self.delete(old.number);
        }
    }

    /// Whoever is still reading the file keeps it until they are done.
    fn delete(&self, number: u64) {
        for extension in ["json", "data"] {
            _ = fs::remove_file(self.path(number, extension));
        }
    }

    /// Drops the entries that were used least recently, unless that would not be enough.
    fn make_room(&self, state: &mut State, wanted: u64) -> bool {
        let promised = state.reserved.saturating_add(wanted);
        let Some(allowed) = self.capacity.checked_sub(promised) else { return false };
        let mut held: u64 = state.entries.values().map(|entry| entry.label.length).sum();
        while held > allowed || state.entries.len() >= MAX_ENTRIES {
            let oldest = state.entries.values().min_by_key(|entry| (entry.last_use, entry.number));
            let key = oldest.map(|entry| entry.label.key.clone()).unwrap_or_default();
            let Some(entry) = state.entries.remove(&key) else { break };
            held -= entry.label.length;
            self.delete(entry.number);
        }
        true
    }
}

/// A download in progress. Dropped before [`Slot::keep`], it leaves nothing behind.
pub struct Slot {
    directory: Arc<Directory>,
    pub file: Arc<OpenFile>,
    number: u64,
    reserved: u64,
    is_kept: bool,
}

impl Slot {
    /// Makes room for the file to be `length` bytes long.
    pub fn reserve(&mut self, length: u64) -> bool {
        let more = length.saturating_sub(self.reserved);
        let mut state = self.directory.state.lock();
        let fits = more == 0 || self.directory.make_room(&mut state, more);
        if fits {
            state.reserved += more;
            self.reserved += more;
        }
        fits
    }

    /// Enters the file at once. The function returned blocks, and makes it outlast a restart.
    pub fn keep(mut self, label: Label) -> impl FnOnce() -> io::Result<()> + use<> {
        let (directory, file, number) =
            (Arc::clone(&self.directory), Arc::clone(&self.file), self.number);
        let now = Some(Instant::now());
        let entry = Entry { label: label.clone(), downloaded: now, number, last_use: now };
        let mut state = directory.state.lock();
        state.reserved -= self.reserved;
        directory.put(&mut state, entry);
        self.is_kept = true;
        drop(state);
        move || {
            file.sync_data()?;
            let state = directory.state.lock();
            if state.entries.get(&label.key).is_some_and(|entry| entry.number == number) {
                fs::write(directory.path(number, "json"), serde_json::to_vec(&label)?)?;
            }
            Ok(())
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if !self.is_kept {
            self.directory.delete(self.number);
            self.directory.state.lock().reserved -= self.reserved;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use proptest::{collection::vec, prelude::*};

    use super::*;

    fn filled(directory: &Arc<Directory>, length: u8) -> Option<Slot> {
        let mut slot = directory.start().unwrap();
        slot.reserve(length.into()).then_some(())?;
        (&**slot.file).write_all(&vec![0; length.into()]).unwrap();
        Some(slot)
    }

    fn label(key: &str, length: u8) -> Label {
        Label { key: key.into(), length: length.into(), ..Label::default() }
    }

    #[test]
    fn the_least_recently_used_goes_first_and_only_whole_files_outlast_a_restart() {
        let temporary = tempfile::tempdir().unwrap();
        fs::write(temporary.path().join("7.data"), "not ours").unwrap();
        let directory = Arc::new(Directory::open(temporary.path(), 30).unwrap());
        assert!(matches!(Directory::open(temporary.path(), 30), Err(CacheError::Locked(_))));
        for key in ["a", "b", "c"] {
            filled(&directory, 10).unwrap().keep(label(key, 10))().unwrap();
        }
        directory.get("a").unwrap();
        assert!(filled(&directory, 31).is_none());
        drop(filled(&directory, 10).unwrap().keep(label("never synced", 10)));
        let held = |directory: &Directory| {
            ["a", "b", "c", "never synced"].map(|k| directory.get(k).is_some())
        };
        assert_eq!(held(&directory), [true, false, true, true]);
        drop(directory);
        assert_eq!(
            held(&Directory::open(temporary.path(), 30).unwrap()),
            [true, false, true, false]
        );
        assert_eq!(fs::read_dir(temporary.path()).unwrap().count(), 2 * 2 + 2);
    }

    #[test]
    fn a_label_with_only_the_first_four_fields_is_read() {
        let temporary = tempfile::tempdir().unwrap();
        let label = r#"{"key":"a","length":2,"etag":"e","last_modified":null}"#;
        fs::write(temporary.path().join("download-1.json"), label).unwrap();
        fs::write(temporary.path().join("download-1.data"), "ab").unwrap();
        let (entry, _) = Directory::open(temporary.path(), 30).unwrap().get("a").unwrap();
        assert_eq!(entry.label.etag.as_deref(), Some("e"));
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(40))]

        #[test]
        fn the_directory_never_outgrows_its_capacity(steps in vec(("[a-d]", 0u8..70, 0..3), 0..30)) {
            let temporary = tempfile::tempdir().unwrap();
            let directory = Arc::new(Directory::open(temporary.path(), 100).unwrap());
            let mut running = Vec::new();
            for (key, length, action) in steps {
                match (filled(&directory, length), action) {
                    (Some(slot), 0) => drop(slot.keep(label(&key, length))),
                    (Some(slot), 1) => running.push(slot),
                    _ => drop(running.pop()),
                }
                let files = fs::read_dir(temporary.path()).unwrap().flatten();
                prop_assert!(files.map(|file| file.metadata().unwrap().len()).sum::<u64>() <= 100);
            }
            running.clear();
            prop_assert!(filled(&directory, 100).is_some());
        }
    }
}
