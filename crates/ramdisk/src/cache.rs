//! One architecture's directory: files named by their digests, and `current.json`, which says
//! which of them make the RAM system.
//!
//! A file gets its name only when it is whole and on disk, and `current.json` is replaced last. So
//! a crash leaves the last good build, and a reader needs no lock. Builders lock the directory.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Read},
    os::unix::fs::{DirBuilderExt, MetadataExt, lchown},
    path::{Path, PathBuf},
};

use aws_lc_rs::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::{Error, Progress, Report, Result, error::At};

const RECORD: &str = "current.json";
const SCRATCH_PREFIX: &str = "scratch-";

#[derive(Clone, Copy)]
pub enum Kind {
    Package,
    Kernel,
    Segment,
    Initrd,
}

impl Kind {
    const ALL: [Self; 4] = [Self::Package, Self::Kernel, Self::Segment, Self::Initrd];

    fn prefix(self) -> &'static str {
        match self {
            Self::Package => "package-",
            Self::Kernel => "vmlinuz-",
            Self::Segment => "segment-",
            Self::Initrd => "initrd-",
        }
    }
}

/// Of a file in the directory: its kind, then its SHA-256.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(String);

impl Name {
    pub fn new(kind: Kind, sha256: &str) -> Self {
        Self(format!("{}{sha256}", kind.prefix()))
    }

    pub fn sha256(&self) -> &str {
        self.0.split_once('-').unwrap_or_default().1
    }

    pub fn under(&self, directory: &Path) -> PathBuf {
        directory.join(&self.0)
    }
}

impl TryFrom<String> for Name {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let digest = Kind::ALL.iter().find_map(|kind| text.strip_prefix(kind.prefix()));
        match digest.is_some_and(|digest| hex::decode(digest).is_ok_and(|it| it.len() == 32)) {
            true => Ok(Self(text)),
            false => Err("not a name in the cache"),
        }
    }
}

/// A segment of the initrd.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    pub file: Name,
    pub unpacked_size: u64,
}

/// What outlasts an upgrade of this program.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Base {
    pub release: String,
    pub kernel: Name,
    /// None, if the kernel was the host's.
    pub packages: Vec<Name>,
    pub drivers: Part,
    /// The [`crate::modules::recipe`] that chose the drivers.
    pub recipe: String,
    pub firmware: Option<Part>,
}

/// `current.json`. Later releases read it, so a new field needs a default.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub base: Base,
    pub initrd: Part,
    /// The digest of `/init` and its libraries.
    pub program: String,
    /// If an operator gave the installer: the version of firstlight that they gave it to.
    pub installer_given_to: Option<String>,
    /// The kernel and initrd before these, which a machine may be about to fetch.
    pub previous: Vec<Name>,
}

impl Record {
    pub fn read(directory: &Path) -> Result<Option<Self>> {
        let path = directory.join(RECORD);
        match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            text => serde_json::from_slice(&text.at(&path)?).map_err(|_| Error::Damaged(path)),
        }
    }

    fn uses(&self, name: &Name) -> bool {
        let Base { kernel, packages, drivers, firmware, .. } = &self.base;
        [kernel, &drivers.file, &self.initrd.file].contains(&name)
            || firmware.as_ref().is_some_and(|firmware| firmware.file == *name)
            || packages.contains(name)
            || self.previous.contains(name)
    }
}

/// The directory, locked.
pub struct Cache {
    directory: PathBuf,
    scratch: TempDir,
    /// Declared last, so that it is released after the scratch directory has gone.
    lock: File,
}

impl Cache {
    pub fn lock(directory: &Path, report: Report) -> Result<Self> {
        make_directory(directory)?;
        let lock = File::open(directory).at(directory)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                report(Progress::Step("waiting for another build of the RAM system"));
                lock.lock().at(directory)?;
            }
            Err(TryLockError::Error(error)) => return Err(error).at(directory),
        }
        // What a build that was killed has left.
        for (name, path) in entries(directory) {
            if name.starts_with(SCRATCH_PREFIX) {
                _ = fs::remove_dir_all(path);
            }
        }
        let scratch = TempDir::with_prefix_in(SCRATCH_PREFIX, directory).at(directory)?;
        Ok(Self { directory: directory.to_owned(), scratch, lock })
    }

    /// A path that is free, and is cleared away when the build ends.
    pub fn scratch(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    pub fn path(&self, name: &Name) -> PathBuf {
        name.under(&self.directory)
    }

    pub fn is_intact(&self, name: &Name) -> bool {
        File::open(self.path(name)).and_then(sha256).is_ok_and(|digest| digest == name.sha256())
    }

    /// Moves a scratch file in.
    pub fn keep(&self, kind: Kind, file: &Path) -> Result<Name> {
        let name = Name::new(kind, &File::open(file).and_then(sha256).at(file)?);
        self.move_in(file, &self.path(&name))?;
        Ok(name)
    }

    /// Makes `record` the current one, and deletes what it does not use.
    pub fn commit(&self, record: &Record) -> Result<()> {
        let file = self.scratch(RECORD);
        let text = serde_json::to_vec_pretty(record).map_err(io::Error::from);
        text.and_then(|text| fs::write(&file, text)).at(&file)?;
        self.move_in(&file, &self.directory.join(RECORD))?;
        for (name, path) in entries(&self.directory) {
            if Name::try_from(name).is_ok_and(|name| !record.uses(&name)) {
                // The next build tries again.
                _ = fs::remove_file(path);
            }
        }
        Ok(())
    }

    fn move_in(&self, file: &Path, target: &Path) -> Result<()> {
        File::open(file).and_then(|file| file.sync_all()).at(file)?;
        inherit_owner(file, &self.directory)?;
        fs::rename(file, target).at(target)?;
        self.lock.sync_all().at(&self.directory)
    }
}

fn entries(directory: &Path) -> impl Iterator<Item = (String, PathBuf)> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.map(|entry| (entry.file_name().to_string_lossy().into_owned(), entry.path()))
}

fn make_directory(directory: &Path) -> Result<()> {
    let Some(parent) = directory.parent().filter(|_| !directory.is_dir()) else { return Ok(()) };
    make_directory(parent)?;
    // One of these may be the data directory, which will hold secrets.
    DirBuilder::new().recursive(true).mode(0o700).create(directory).at(directory)?;
    inherit_owner(directory, parent)
}

/// An operator builds with sudo, for a server that runs as the owner of its data directory.
fn inherit_owner(path: &Path, directory: &Path) -> Result<()> {
    if !rustix::process::geteuid().is_root() {
        return Ok(());
    }
    let owner = directory.metadata().at(directory)?;
    // It fails where root may not give files away, as on NFS, and they stay usable by root.
    _ = lchown(path, Some(owner.uid()), Some(owner.gid()));
    Ok(())
}

/// In lower-case hex.
pub fn sha256(mut input: impl Read) -> io::Result<String> {
    let mut context = Context::new(&SHA256);
    let mut buffer = vec![0; 256 << 10];
    loop {
        match input.read(&mut buffer)? {
            0 => return Ok(hex::encode(context.finish())),
            length => context.update(&buffer[..length]),
        }
    }
}
