//! The writer, with images from the real tools, and judged by them. Loop devices take root.

#![allow(clippy::unwrap_used)]

mod devices;
mod images;
#[path = "../support/mod.rs"]
mod support;

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use firstlight_image::{Device, Options, Source, Written};
use tempfile::TempDir;

use crate::support::{MIB, disk::OLD, erasing, noise, put};

const IMAGE_SIZE: usize = 12 * MIB;

/// A directory with `image.raw`: a GPT from sgdisk, with noise, text and zeros in its partitions.
struct Lab(TempDir);

impl Lab {
    fn new() -> Self {
        let lab = Self(tempfile::tempdir().unwrap());
        let mut image = vec![0; IMAGE_SIZE];
        put(&mut image, MIB, &noise(1, 300_000));
        put(&mut image, 6 * MIB + 1000, &b"Text, which compresses. ".repeat(100_000));
        fs::write(lab.path("image.raw"), image).unwrap();
        lab.sh("sgdisk -n 1:2048:+4M -t 1:ef00 -n 2:0:+6M -c 2:root image.raw");
        lab
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn command(&self, script: &str) -> Command {
        let mut command = Command::new("bash");
        command.current_dir(&self.0).args(["-euo", "pipefail", "-c", script]);
        command
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        let output = self.command(script).output().unwrap();
        assert!(output.status.success(), "{script}: {output:?}");
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    /// Makes the file `disk`, with no zero in it.
    fn used_disk(&self, size: usize) -> PathBuf {
        fs::write(self.path("disk"), vec![OLD; size]).unwrap();
        self.path("disk")
    }

    fn write_with(&self, name: &str, target: &Path, options: &Options) -> Result<Written, String> {
        let device = Device::open(target).map_err(|error| error.to_string())?;
        let source = Source::file(&self.path(name)).unwrap();
        let written = firstlight_image::write(source, &device, options, |_| {});
        device.reread_partitions().unwrap();
        written.map_err(|failure| failure.to_string())
    }

    fn write(&self, name: &str, target: &Path) -> Result<Written, String> {
        self.write_with(name, target, &erasing(None))
    }

    /// sgdisk exits with 0 whatever it finds, and mends some faults as it loads them.
    #[track_caller]
    fn assert_sound_gpt(&self, disk: &str) {
        let report = self.sh(&format!("sgdisk -v {disk} 2>&1"));
        assert!(report.starts_with("No problems found"), "{report}");
    }
}
