//! Loop devices, each on a file that the test has made.

use std::{
    fs::{self, OpenOptions},
    io::Read,
    os::unix::fs::OpenOptionsExt,
    path::Path,
    process::Stdio,
};

use firstlight_image::Options;

use crate::{IMAGE_SIZE, Lab, support::MIB};

struct Loop<'a> {
    lab: &'a Lab,
    name: String,
}

impl<'a> Loop<'a> {
    fn attach(lab: &'a Lab, arguments: &str) -> Self {
        Self { lab, name: lab.sh(&format!("losetup --find --show {arguments}")) }
    }

    fn path(&self) -> &Path {
        Path::new(&self.name)
    }

    /// The partitions that the kernel knows.
    fn partition_count(&self) -> usize {
        let name = self.name.trim_start_matches("/dev/");
        let entries = fs::read_dir(format!("/sys/block/{name}")).unwrap();
        entries.filter(|entry| entry.as_ref().unwrap().path().join("partition").exists()).count()
    }
}

impl Drop for Loop<'_> {
    fn drop(&mut self) {
        _ = self.lab.command(&format!("losetup --detach {}", self.name)).status();
    }
}

#[test]
fn a_used_device_gets_the_image() {
    let lab = Lab::new();
    lab.sh("qemu-img convert -c -O qcow2 image.raw image.qcow2; zstd -q image.raw");
    for name in ["image.raw.zst", "image.qcow2"] {
        lab.used_disk(IMAGE_SIZE);
        let device = Loop::attach(&lab, "disk");
        lab.write(name, device.path()).unwrap();
        lab.sh("qemu-img compare -f raw -F raw image.raw disk");
    }
}

#[test]
fn the_kernel_drops_the_old_partitions() {
    let lab = Lab::new();
    lab.used_disk(20 * MIB);
    let device = Loop::attach(&lab, "--partscan disk");
    // By hand, since a kernel may be built to read no tables.
    lab.sh(&format!("addpart {} 1 2048 2048", device.name));
    assert_eq!(device.partition_count(), 1);
    lab.sh("echo no table >bare");
    lab.write("bare", device.path()).unwrap();
    assert_eq!(device.partition_count(), 0);
}

#[test]
fn a_device_takes_only_images_of_its_sector_size() {
    let lab = Lab::new();
    lab.sh("truncate -s 12M image.4k");
    let source = Loop::attach(&lab, "--sector-size 4096 image.4k");
    lab.sh(&format!("sgdisk -n 1:256:+4M {}", source.name));
    drop(source);
    for (sector_size, right, wrong) in
        [(512, "image.raw", "image.4k"), (4096, "image.4k", "image.raw")]
    {
        lab.used_disk(20 * MIB);
        let device = Loop::attach(&lab, &format!("--sector-size {sector_size} disk"));
        let error = lab.write(wrong, device.path()).unwrap_err();
        assert!(error.contains(&format!("the disk's have {sector_size}")), "{error}");
        lab.write(right, device.path()).unwrap();
        lab.assert_sound_gpt(&device.name);
    }
}

#[test]
fn a_device_that_is_in_use_is_refused_even_with_erase() {
    let lab = Lab::new();
    lab.sh("truncate -s 20M disk; mkfs.ext4 -q disk; mkdir mount");
    let device = Loop::attach(&lab, "disk");
    let refusal = |target: &Path| lab.write("image.raw", target).unwrap_err();

    // In a mount namespace that no other test has a share in, and that we cannot look into.
    let script = format!("exec unshare --mount sh -ec 'mount {} mount; echo; cat'", device.name);
    let mut mounter = lab.command(&script);
    let mut mounter = mounter.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    mounter.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    assert!(refusal(device.path()).contains("it is mounted"));
    mounter.wait().unwrap();

    lab.sh(&format!("mount {} mount", device.name));
    let outcome = lab.write("image.raw", device.path());
    lab.sh("umount mount");
    assert!(outcome.unwrap_err().contains(&format!("mounted on {}", lab.path("mount").display())));

    assert!(refusal(&lab.path("disk")).contains(&format!("it backs {}", device.name)));
    let stacked = Loop::attach(&lab, &device.name);
    assert!(refusal(device.path()).contains(&format!("it backs {}", stacked.name)));
    lab.sh("e2fsck -fn disk");
}

#[test]
fn a_device_with_a_claimed_partition_is_refused() {
    let lab = Lab::new();
    lab.used_disk(20 * MIB);
    let device = Loop::attach(&lab, "--partscan disk");
    lab.sh(&format!("addpart {} 1 2048 2048", device.name));
    // As md, LVM and swap claim theirs.
    let partition = format!("{}p1", device.name);
    let _claim = OpenOptions::new().read(true).custom_flags(libc::O_EXCL).open(partition).unwrap();
    assert!(lab.write("image.raw", device.path()).unwrap_err().contains("is in use"));
}

#[test]
fn a_read_only_device_is_refused() {
    let lab = Lab::new();
    lab.used_disk(20 * MIB);
    let device = Loop::attach(&lab, "--read-only disk");
    assert!(lab.write("image.raw", device.path()).unwrap_err().contains("it is read-only"));
}

#[test]
fn a_file_system_is_named_and_kept_without_erase() {
    let lab = Lab::new();
    for (mkfs, name) in [("mkfs.ext4 -q", "ext4"), ("mkfs.vfat", "a FAT"), ("mkswap", "swap")] {
        lab.sh(&format!("rm -f disk; truncate -s 20M disk; {mkfs} disk; cp disk before"));
        let error =
            lab.write_with("image.raw", &lab.path("disk"), &Options::default()).unwrap_err();
        assert!(error.contains(name), "{error}");
        lab.sh("cmp disk before");
    }
}
