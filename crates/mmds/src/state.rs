//! The state directory: one file for each VM, which holds its configuration and nothing else.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use crate::{VmConfig, VmId, parse_json};

#[derive(Debug, thiserror::Error)]
pub enum StateError {
    #[error("cannot {action} {path}: {cause}")]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    #[error("another process is using the state directory {0}")]
    Locked(PathBuf),
    #[error("{path} is not a VM's configuration, so mend or remove it: {cause}")]
    Invalid { path: PathBuf, cause: String },
}

pub struct StateDir {
    path: PathBuf,
    /// Locked for as long as it is open.
    directory: File,
}

impl StateDir {
    pub fn open(path: &Path) -> Result<Self, StateError> {
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(io("create", path))?;
        let directory = File::open(path).map_err(io("open", path))?;
        match directory.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), directory }),
            Err(TryLockError::WouldBlock) => Err(StateError::Locked(path.to_owned())),
            Err(TryLockError::Error(cause)) => Err(io("lock", path)(cause)),
        }
    }

    pub fn load(&self) -> Result<Vec<(VmId, VmConfig)>, StateError> {
        let mut vms = Vec::new();
        for entry in fs::read_dir(&self.path).map_err(io("list", &self.path))? {
            let path = entry.map_err(io("list", &self.path))?.path();
            let name = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".vm.json"));
            let Some(id) = name.and_then(|name| name.parse().ok()) else { continue };
            let bytes = fs::read(&path).map_err(io("read", &path))?;
            let config = parse_json(&bytes).map_err(|error| self.invalid(&id, error))?;
            vms.push((id, config));
        }
        Ok(vms)
    }

    /// `None` removes the VM. A crash leaves the old file or the new one.
    pub fn save(&self, id: &VmId, config: Option<&VmConfig>) -> Result<(), StateError> {
        let path = self.file(id);
        match config {
            Some(config) => replace(&path, config).map_err(io("write", &path))?,
            None if path.exists() => fs::remove_file(&path).map_err(io("remove", &path))?,
            None => return Ok(()),
        }
        self.directory.sync_all().map_err(io("sync", &self.path))
    }

    pub fn invalid(&self, id: &VmId, cause: impl ToString) -> StateError {
        StateError::Invalid { path: self.file(id), cause: cause.to_string() }
    }

    fn file(&self, id: &VmId) -> PathBuf {
        self.path.join(format!("{id}.vm.json"))
    }
}

fn replace(path: &Path, config: &VmConfig) -> io::Result<()> {
    let draft = path.with_file_name(".draft");
    let mut file = File::create(&draft)?;
    file.write_all((serde_json::to_string_pretty(config)? + "\n").as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, path)
}

fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> StateError {
    move |cause| StateError::Io { action, path: path.to_owned(), cause }
}
