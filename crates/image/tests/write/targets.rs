//! Real files, as sources and as targets.

use std::{
    fs::{self, File},
    os::unix::fs::MetadataExt,
    path::Path,
};

use firstlight_image::{Device, Disk, Source};
use tempfile::tempdir;

use crate::support::{MIB, disk::OLD, erasing, sparse};

#[test]
fn a_used_file_gets_the_image_and_holes_for_its_zeros() {
    let directory = tempdir().unwrap();
    let (source, target) = (directory.path().join("image"), directory.path().join("disk"));
    let image = sparse(16 * MIB + 100);
    fs::write(&source, &image).unwrap();
    fs::write(&target, vec![OLD; image.len()]).unwrap();
    let device = Device::open(&target).unwrap();
    let source = Source::open(source.as_os_str()).unwrap();
    firstlight_image::write(source, &device, &erasing(None), |_| {}).unwrap();
    assert!(fs::read(&target).unwrap() == image);
    assert!(fs::metadata(&target).unwrap().blocks() * 512 < 8 * MIB as u64);
}

#[test]
fn zeroing_takes_exactly_its_range() {
    let target = tempfile::NamedTempFile::new().unwrap();
    for range in [0..0, 1..2, 100..4096, 4095..8193, 4096..12_288, 5000..20_000] {
        let mut expected = vec![OLD; 20_000];
        fs::write(&target, &expected).unwrap();
        Device::open(target.path()).unwrap().zero(range.start as u64..range.end as u64).unwrap();
        expected[range.clone()].fill(0);
        assert!(fs::read(&target).unwrap() == expected, "{range:?}");
    }
}

#[test]
fn a_target_must_exist_be_a_disk_and_be_free() {
    let directory = tempdir().unwrap();
    let refusal = |path: &Path| Device::open(path).err().unwrap().to_string();
    let target = directory.path().join("disk");
    assert!(refusal(&target).contains("truncate -s"));
    assert!(!target.exists());
    assert!(refusal(directory.path()).contains("neither a block device nor a file"));

    File::create(&target).unwrap();
    let first = Device::open(&target).unwrap();
    assert!(refusal(&target).contains("another program has locked it"));
    drop(first);
    Device::open(&target).unwrap();
}

#[test]
fn a_source_must_be_a_file_that_can_seek() {
    let refusal = |path: &Path| Source::file(path).err().unwrap().to_string();
    let directory = tempdir().unwrap();
    assert!(refusal(directory.path()).contains("is a directory"));
    assert!(refusal(&directory.path().join("absent")).contains("cannot read the image"));
    let (pipe, _writer) = std::io::pipe().unwrap();
    let pipe = File::from(std::os::fd::OwnedFd::from(pipe));
    assert!(Source::reader(pipe).err().unwrap().to_string().contains("is a pipe"));
}
