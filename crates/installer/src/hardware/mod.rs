//! Lists a machine's hardware from sysfs. It only reads, and what cannot be read is left out.

mod bus_path;
mod devices;
mod disks;
mod nics;

use std::{
    fs,
    path::{Path, PathBuf},
};

pub use self::{devices::PciDevice, disks::Disk, nics::Nic};

/// `/sys`, or in a test, a tree like it.
#[derive(Clone)]
pub struct Sysfs(PathBuf);

impl Sysfs {
    pub fn new(root: impl Into<PathBuf>) -> Self {
        Self(root.into())
    }

    /// Exists only on a machine that booted by UEFI.
    pub fn efivars(&self) -> PathBuf {
        self.0.join("firmware/efi/efivars")
    }
}

/// Sorted by name.
fn children(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    paths
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// `None` if it is missing or blank.
fn attribute(device: &Path, name: &str) -> Option<String> {
    trimmed(&fs::read(device.join(name)).ok()?)
}

fn flag(device: &Path, name: &str) -> bool {
    attribute(device, name).is_some_and(|value| value == "1")
}

/// Firmware pads its strings with spaces or zeros.
fn trimmed(bytes: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(bytes);
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\0');
    (!text.is_empty()).then(|| text.to_owned())
}
