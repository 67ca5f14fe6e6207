//! A Debian cloud image for tests to install, as `scripts/cloud-image` builds it.

use std::{fs, path::PathBuf, process::Command};

use crate::{cached, repository, run, streams::sha256};

/// It has 700 MiB in sectors of 512 bytes, and boots by BIOS or UEFI from a virtio, AHCI or NVMe
/// disk. Its console is the serial port, and cloud-init gives SSH keys to the user `debian`.
#[derive(Clone, Debug)]
pub struct CloudImage {
    directory: PathBuf,
}

impl CloudImage {
    /// Builds it on first use, and after the script has changed. That needs the network, so call it
    /// before `sealed`.
    pub fn build() -> Self {
        let script = repository().join("scripts/cloud-image");
        let version = sha256(fs::read(&script).unwrap());
        let directory = cached(&format!("cloud-image-{}", &version[..12]), |directory| {
            run(Command::new(&script).arg(directory));
        });
        Self { directory }
    }

    /// Holds the four files below. Other tests share them, so write to none.
    pub fn directory(&self) -> PathBuf {
        self.directory.clone()
    }

    pub fn raw(&self) -> PathBuf {
        self.directory.join("debian.raw")
    }

    /// With compressed clusters.
    pub fn qcow2(&self) -> PathBuf {
        self.directory.join("debian.qcow2")
    }

    pub fn zstd(&self) -> PathBuf {
        self.directory.join("debian.raw.zst")
    }

    /// The `SHA512SUMS` of the three.
    pub fn checksums(&self) -> PathBuf {
        self.directory.join("SHA512SUMS")
    }
}
