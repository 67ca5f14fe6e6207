//! Finds what keeps us from a disk or a file, in `/sys` and `/proc`.
//!
//! An exclusive open would refuse a mounted or held disk too, but cannot say why. Nor does it
//! notice a loop device, which claims nothing.

use std::{
    fs::{self, Metadata},
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
};

use rustix::fs::{major, minor};

/// The first user that is found, and how to be rid of it.
pub fn find(target: &Metadata) -> Option<String> {
    if !target.file_type().is_block_device() {
        return loop_device(|backing| {
            (backing.dev(), backing.ino()) == (target.dev(), target.ino())
        });
    }
    let disk = in_sysfs(target).canonicalize().ok()?;
    let partitions = children(&disk).filter(|child| child.join("partition").exists());
    partitions.chain([disk.clone()]).find_map(|device| user_of_device(&device))
}

pub fn is_read_only(device: &Metadata) -> bool {
    read_line(&in_sysfs(device).join("ro")).is_some_and(|flag| flag == "1")
}

fn in_sysfs(device: &Metadata) -> PathBuf {
    Path::new("/sys/dev/block").join(device_number(device))
}

fn user_of_device(device: &Path) -> Option<String> {
    let number = read_line(&device.join("dev"))?;
    let name = name_of(device);
    if let Some(mount_point) = mount_point(&number) {
        return Some(format!("{name} is mounted on {mount_point}; unmount it"));
    }
    if let Some(holder) = children(&device.join("holders")).next() {
        let holder = name_of(&holder);
        return Some(format!("{name} is held by {holder}; stop that volume or array"));
    }
    loop_device(|backing| backing.file_type().is_block_device() && device_number(backing) == number)
}

/// The fields are in <https://man7.org/linux/man-pages/man5/proc_pid_mountinfo.5.html>.
fn mount_point(number: &str) -> Option<String> {
    let mounts = fs::read("/proc/self/mountinfo").ok()?;
    String::from_utf8_lossy(&mounts).lines().find_map(|line| {
        let fields: Vec<_> = line.split(' ').collect();
        match fields[..] {
            [_, _, device, _, path, ..] if device == number => Some(path.replace("\\040", " ")),
            _ => None,
        }
    })
}

fn loop_device(is_target: impl Fn(&Metadata) -> bool) -> Option<String> {
    children(Path::new("/sys/block")).find_map(|device| {
        let backing = fs::metadata(read_line(&device.join("loop/backing_file"))?).ok()?;
        let name = name_of(&device);
        is_target(&backing).then(|| format!("it backs {name}; detach that with `losetup -d`"))
    })
}

fn device_number(node: &Metadata) -> String {
    format!("{}:{}", major(node.rdev()), minor(node.rdev()))
}

fn name_of(device: &Path) -> String {
    format!("/dev/{}", device.file_name().unwrap_or_default().display())
}

fn children(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn read_line(path: &Path) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim_end_matches('\n').to_owned())
}
