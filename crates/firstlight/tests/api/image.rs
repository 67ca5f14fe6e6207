//! `firstlight image write`. The writer itself is tested in its own crate.

use std::{fs, path::Path, process::Command};

use aws_lc_rs::digest::{Algorithm, SHA256, SHA512, digest};
use firstlight_testkit::firstlight;
use tempfile::{TempDir, tempdir};

use crate::fixtures::failure;

const IMAGE: [u8; 4096] = [7; 4096];

/// With the files `image` and `disk`.
fn directory(disk: &[u8]) -> TempDir {
    let directory = tempdir().unwrap();
    fs::write(directory.path().join("image"), IMAGE).unwrap();
    fs::write(directory.path().join("disk"), disk).unwrap();
    directory
}

fn write(directory: impl AsRef<Path>, args: &[&str]) -> Command {
    let mut command = firstlight();
    command.current_dir(directory).args(["image", "write"]).args(args);
    command
}

fn hex(algorithm: &'static Algorithm, bytes: &[u8]) -> String {
    digest(algorithm, bytes).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn either_digest_is_checked() {
    for (flag, algorithm) in [("--sha256", &SHA256), ("--sha512", &SHA512)] {
        let directory = directory(&[0; 4096]);
        let disk = || fs::read(directory.path().join("disk")).unwrap();
        let error = failure(&mut write(&directory, &["image", "disk", flag, &hex(algorithm, b"")]));
        assert!(
            error.contains(&hex(algorithm, &IMAGE)) && error.contains("cannot boot"),
            "{error}"
        );
        assert_eq!(disk(), [0; 4096]);

        let right = hex(algorithm, &IMAGE);
        let output = write(&directory, &["image", "disk", flag, &right]).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success() && output.stdout.is_empty(), "{said}");
        assert!(said.starts_with("wrote 4.00 KiB (raw) to disk in "), "{said}");
        assert!(said.ends_with("its digest matched\n"), "{said}");
        assert_eq!(disk(), IMAGE);
    }
}

#[test]
fn a_used_disk_takes_erase_and_the_image_is_never_its_own_target() {
    let directory = directory(&[1; 4096]);
    let read = |name| fs::read(directory.path().join(name)).unwrap();
    let error = failure(write(&directory, &["image", "disk"]).env("FIRSTLIGHT_ERASE", "true"));
    assert!(error.contains("pass --erase. Nothing was written"), "{error}");
    assert_eq!(read("disk"), [1; 4096]);

    let error = failure(&mut write(&directory, &["image", "./image", "--erase"]));
    assert!(error.contains("it is the image itself"), "{error}");
    assert_eq!(read("image"), IMAGE);

    assert!(write(&directory, &["image", "disk", "--erase"]).output().unwrap().status.success());
    assert_eq!(read("disk"), IMAGE);
}
