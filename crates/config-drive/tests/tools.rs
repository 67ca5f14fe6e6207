//! Our images as other tools see them, and their images as we do.

#![allow(clippy::unwrap_used)]

use std::{fs, path::Path, process::Command};

use firstlight_config_drive::{Format, Volume, write_iso};

fn run(directory: &Path, script: &str) -> Vec<u8> {
    let mut shell = Command::new("sh");
    let script = format!("PATH=$PATH:/usr/sbin:/sbin; {script}");
    let output = shell.args(["-ec", &script]).current_dir(directory).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn files(format: Format) -> [(&'static str, Vec<u8>); 2] {
    let userdata = (0..40_000u32).flat_map(u32::to_be_bytes).collect();
    [(format.userdata_path(), userdata), (format.metadata_path(), b"{}\n".to_vec())]
}

#[test]
fn xorriso_isoinfo_and_blkid_read_our_images() {
    for format in Format::ALL {
        let directory = tempfile::tempdir().unwrap();
        let directory = directory.path();
        fs::write(directory.join("disk.iso"), write_iso(format, &files(format)).unwrap()).unwrap();

        let seen = run(directory, "blkid -p -o value -s LABEL -s TYPE disk.iso");
        assert_eq!(String::from_utf8(seen).unwrap(), format!("{}\niso9660\n", format.label()));
        run(
            directory,
            "xorriso -return_with WARNING 32 -osirrox on -indev disk.iso -extract / out",
        );
        for (path, content) in files(format) {
            assert!(fs::read(directory.join("out").join(path)).unwrap() == content, "{path}");
            for names in ["-J", "-R"] {
                let script = format!("isoinfo {names} -i disk.iso -x /{path}");
                assert!(run(directory, &script) == content, "{script}");
            }
        }
        run(directory, "chmod -R u+w out");
    }
}

#[test]
fn we_read_what_genisoimage_xorriso_and_mkfs_vfat_make() {
    let makers = [
        "genisoimage -V $L -o disk in",
        "genisoimage -V $L -o disk -iso-level 3 in",
        "genisoimage -V $L -o disk -iso-level 4 in",
        "genisoimage -V $L -o disk -joliet in",
        "genisoimage -V $L -o disk -rock in",
        "genisoimage -V $L -o disk -joliet -rock -udf in",
        // The options with which OpenStack makes a config drive.
        "genisoimage -V $L -o disk -ldots -allow-lowercase -allow-multidot -l -J -r in",
        "xorriso -as mkisofs -V $L -o disk -J -r in",
        "mkfs.vfat -n $L -F 12 -C disk 1440; mcopy -s -i disk in/* ::",
        "mkfs.vfat -n $L -F 16 -C disk 16384; mcopy -s -i disk in/* ::",
        "mkfs.vfat -n $L -F 32 -C disk 40000; mcopy -s -i disk in/* ::",
        "mkfs.vfat -n $L -S 4096 -C disk 8192; mcopy -s -i disk in/* ::",
        "mkfs.vfat -C disk 2048; mlabel -i disk ::$L; mcopy -s -i disk in/* ::",
    ];
    for (maker, format) in makers.iter().flat_map(|maker| Format::ALL.map(|each| (maker, each))) {
        let directory = tempfile::tempdir().unwrap();
        for (path, content) in files(format) {
            let path = directory.path().join("in").join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, content).unwrap();
        }
        run(directory.path(), &format!("L={}; {maker}", format.label()));

        let disk = fs::File::open(directory.path().join("disk")).unwrap();
        let mut volume = Volume::open(disk).unwrap_or_else(|error| panic!("{maker}: {error}"));
        assert_eq!(Format::of_label(volume.label()), Some(format), "{maker}");
        for (path, content) in files(format) {
            assert!(volume.read(path).unwrap() == Some(content), "{maker}: {path}");
        }
    }
}
