//! Our images as other tools see them, and their images as we do.

#![allow(clippy::unwrap_used)]

use std::{fs, path::Path, process::Command};

use firstlight_config_drive::{Format, Volume, write_fat, write_iso};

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

/// The docs promise the same bytes for the same input, and the layout is the library's choice.
/// These are the images that the test above has other tools read.
#[test]
fn our_images_keep_their_bytes() {
    let directory = tempfile::tempdir().unwrap();
    for format in Format::ALL {
        let image = write_iso(format, &files(format)).unwrap();
        fs::write(directory.path().join(format.label()), image).unwrap();
    }
    let digests = run(directory.path(), "sha256sum cidata config config-2");
    assert_eq!(
        String::from_utf8(digests).unwrap(),
        "799b73e643a71c3bec6bcc1a3d60af945958f1fc561c15ad80ffdce4ce61b9e4  cidata\n\
         afff949ef2f332a9b5ad4bcf2dbaea45fca244e7017c9c3a7906d3cdd793007f  config\n\
         d5b9473364b93f3dbb5f6183a85fb5e474e0daa1482887b503767b512a5c99c2  config-2\n"
    );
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
        "mformat -C -f 1440 -v $L -i disk ::; mcopy -s -i disk in/* ::",
        // Deleted files leave stale entries, and gaps that scatter the next file's clusters.
        "mkdir old; for n in $(seq 100 199); do seq 400 >old/an-older-file-$n; done
            mkfs.vfat -n $L -C disk 2048; mcopy -i disk old/* ::; mdel -i disk '::*[02468]'
            mcopy -s -i disk in/* ::",
        // Directories of many sectors, with our files at their ends.
        "cp -r in full; for d in $(find full -type d); do touch $(seq -f $d/a-%g 200); done
            genisoimage -V $L -o disk -J -r full",
        // A second session replaces the first one's files.
        "cp -r in old; find old -type f -exec truncate -s 1 {} +
            xorriso -outdev disk -volid $L -map old /
            xorriso -dev disk -overwrite on -map in /",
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

#[test]
fn fsck_mtools_and_blkid_read_our_fat_images() {
    for sector_size in [512, 4096] {
        let directory = tempfile::tempdir().unwrap();
        let directory = directory.path();
        let files = files(Format::NoCloud);
        let image = write_fat(Format::NoCloud, &files, sector_size).unwrap();
        fs::write(directory.join("disk"), image).unwrap();
        run(directory, "fsck.vfat -n disk");
        let seen = run(directory, "blkid -p -o value -s LABEL -s BLOCK_SIZE disk");
        assert_eq!(String::from_utf8(seen).unwrap(), format!("CIDATA\n{sector_size}\n"));
        for (path, content) in files {
            assert!(run(directory, &format!("mtype -i disk ::{path}")) == content, "{path}");
        }
    }
}
