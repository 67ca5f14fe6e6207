//! What qemu-img, the compressors and sgdisk write, into files.

use std::{fs, io::Read, process::Stdio};

use firstlight_image::{LastPartition, Options};

use crate::{IMAGE_SIZE, Lab, support::MIB};

#[test]
fn every_kind_of_qcow2_compares_equal() {
    let lab = Lab::new();
    for flags in [
        "",
        "-c",
        "-c -o compression_type=zstd",
        "-c -o compat=0.10",
        "-c -o cluster_size=512",
        "-c -o cluster_size=2M",
        "-o extended_l2=on",
        "-c -o extended_l2=on,cluster_size=16k",
        "-o preallocation=metadata",
        "-o lazy_refcounts=on",
    ] {
        lab.sh(&format!("qemu-img convert -O qcow2 {flags} image.raw image.qcow2"));
        // As a VM leaves it: a snapshot, then writes out of order, zeros and a discard.
        let used = "qemu-img snapshot -c before image.qcow2
            qemu-io -c 'write -P 7 10M 5k' -c 'write -P 9 3M 70k' -c 'write -z 7M 130k' \
                -c 'discard 1M 128k' image.qcow2";
        for step in ["true", used] {
            lab.sh(step);
            lab.write("image.qcow2", &lab.used_disk(IMAGE_SIZE)).expect(flags);
            lab.sh(&format!("qemu-img compare -F raw image.qcow2 disk # {flags}"));
        }
    }
}

#[test]
fn every_compressor_compares_equal() {
    let lab = Lab::new();
    for compressor in
        ["gzip", "bzip2", "xz -9", "xz -1 -T2 --block-size=1M", "zstd --long", "pzstd -1 -p2"]
    {
        lab.sh(&format!("cat image.raw | {compressor} -c >packed"));
        lab.write("packed", &lab.used_disk(IMAGE_SIZE)).expect(compressor);
        lab.sh("qemu-img compare -f raw -F raw image.raw disk");
    }
}

#[test]
fn what_qemu_img_writes_and_we_cannot_read_is_refused() {
    let lab = Lab::new();
    for (arguments, text) in [
        ("qcow2 -b image.raw -F raw", "needs a backing file"),
        ("qcow2 -o data_file=data", "in another file"),
        ("qcow", "qcow version 1"),
        ("vmdk", "is a VMDK"),
        ("vhdx", "is a VHDX"),
        ("vpc", "is a VHD;"),
        ("vdi", "is a VDI"),
        ("qed", "is a QED"),
    ] {
        lab.sh(&format!("qemu-img create -f {arguments} other 12M"));
        let error = lab.write("other", &lab.used_disk(IMAGE_SIZE)).unwrap_err();
        assert!(error.contains(text) && error.ends_with("Nothing was written"), "{error}");
    }
}

#[test]
fn the_backup_moves_as_sgdisk_moves_it() {
    let lab = Lab::new();
    lab.sh("truncate -s 20M disk; cp image.raw expected; truncate -s 20M expected");
    lab.sh("sgdisk -e expected");
    lab.write("image.raw", &lab.path("disk")).unwrap();
    lab.assert_sound_gpt("disk");
    let [mut ours, theirs] = ["disk", "expected"].map(|name| fs::read(lab.path(name)).unwrap());
    // The protective entry's last cylinder, head and sector, for which sgdisk invents a geometry.
    ours[451..454].copy_from_slice(&theirs[451..454]);
    assert!(ours == theirs);
}

#[test]
fn a_disk_beyond_the_reach_of_an_mbr_gets_a_sound_gpt() {
    let lab = Lab::new();
    lab.sh("truncate -s 3T disk");
    lab.write("image.raw", &lab.path("disk")).unwrap();
    lab.assert_sound_gpt("disk");
    assert_eq!(lab.sh("od -An -tx4 -j458 -N4 disk"), "ffffffff");
}

#[test]
fn a_file_that_qemu_has_open_is_refused() {
    let lab = Lab::new();
    let disk = lab.used_disk(20 * MIB);
    let mut qemu = lab.command("exec qemu-io -f raw disk");
    let mut qemu = qemu.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    // It prompts once it has opened the file.
    qemu.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    let outcome = lab.write("image.raw", &disk);
    assert!(qemu.wait().unwrap().success());
    assert!(outcome.unwrap_err().contains("another program has locked it"));
}

#[test]
fn a_last_partition_is_sound_and_leaves_the_root_room_to_grow() {
    let lab = Lab::new();
    lab.sh("truncate -s 12M mbr.raw; echo 2048,+ | sfdisk -q mbr.raw");
    let last = LastPartition { name: "cidata".to_owned(), guid: [7; 16], content: vec![1; MIB] };
    let options = Options { last_partition: Some(last), ..Options::default() };
    // Each line is a partition's first sector, last sector and type.
    for (image, size, root, expected) in [
        ("mbr.raw", "40M", 1, "2048 79871 Linux\n79872 81919 W95 FAT16 (LBA)"),
        ("mbr.raw", "3T", 1, "2048 4294963199 Linux\n4294963200 4294965247 W95 FAT16 (LBA)"),
        ("image.raw", "40M", 2, "10240 77823 Linux filesystem\n77824 79871 Microsoft basic data"),
    ] {
        lab.sh(&format!("rm -f disk; truncate -s {size} disk"));
        lab.write_with(image, &lab.path("disk"), &options).unwrap();
        if image == "image.raw" {
            lab.assert_sound_gpt("disk");
            assert!(lab.sh("sgdisk -i 3 disk").ends_with("Partition name: 'cidata'"));
        }
        lab.sh(&format!("echo ,+ | sfdisk -q -N {root} disk"));
        let list = "sfdisk -ql -o start,end,type disk | tail -2 | xargs -L1";
        assert_eq!(lab.sh(list), expected);
    }
}
