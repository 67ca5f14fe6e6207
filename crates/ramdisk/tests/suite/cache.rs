//! What a server's call builds, reuses and survives.

use std::{fs, thread};

use firstlight_ramdisk::Kernel;
use firstlight_testkit::kernel_packages::{RELEASE, debian_12};

use crate::{
    mock_archive::{MODULES_PACKAGE, MockArchive},
    site::{Initrd, Site},
};

#[test]
fn callers_at_once_share_one_build() {
    let archive = MockArchive::start();
    let built: Vec<_> = thread::scope(|scope| {
        let callers = [(); 4].map(|()| scope.spawn(|| archive.site.ensure().unwrap()));
        callers.map(|caller| caller.join().unwrap()).into()
    });
    assert!(built.iter().all(|ramdisk| *ramdisk == built[0]));
    assert_eq!(archive.site.said().matches("packing the installer").count(), 1);
    assert_eq!(archive.site.ensure().unwrap(), built[0]);
    assert_eq!(archive.site.said(), "");
    assert_eq!(archive.server.offsets(MODULES_PACKAGE).len(), 1);
}

#[tokio::test]
async fn it_can_be_called_inside_a_runtime() {
    assert_eq!(MockArchive::start().site.ensure().unwrap().release, RELEASE);
}

/// As a build by hand leaves it, for a server that has no kernel to fall back on.
fn built_by_hand() -> Site {
    let mut site = Site::with_packages(&[debian_12()]);
    site.write("firmware/nic.bin", "microcode");
    site.options.firmware = Some(site.path("firmware"));
    site.build().unwrap();
    fs::remove_dir_all(site.path("firmware")).unwrap();
    fs::remove_file(site.path("0.deb")).unwrap();
    site.options.firmware = None;
    site.options.kernel = Kernel::Packages(Vec::new());
    site.said();
    site
}

fn edit_record(site: &Site, old: &str, new: &str) {
    let path = site.cache().join("current.json");
    let text = fs::read_to_string(&path).unwrap();
    assert!(text.contains(old), "{text}");
    fs::write(path, text.replace(old, new)).unwrap();
}

#[test]
fn an_upgrade_replaces_init_and_keeps_the_operators_kernel_and_firmware() {
    let mut site = built_by_hand();
    let before = site.ensure().unwrap();
    site.options.installer = Some("/bin/cat".into());
    let after = site.ensure().unwrap();
    assert_eq!(site.said(), "packing the installer\n");
    assert_eq!(after.kernel, before.kernel);
    let [old, new] = [&before, &after].map(|ramdisk| Initrd::read(&ramdisk.initrd));
    assert!(old.0["init"] != new.0["init"]);
    assert_eq!(new.text("lib/firmware/nic.bin"), "microcode");

    site.options.installer = Some("/bin/ls".into());
    site.ensure().unwrap();
    assert!(!before.initrd.exists() && after.initrd.exists());
}

#[test]
fn an_upgrade_that_wants_other_drivers_takes_them_from_the_kept_package() {
    let mut site = built_by_hand();
    edit_record(&site, "\"recipe\": \"", "\"recipe\": \"older");
    site.options.installer = Some("/bin/cat".into());
    let initrd = Initrd::read(&site.ensure().unwrap().initrd);
    assert!(site.said().contains("packing 6 modules"));
    assert_eq!(initrd.text("lib/firmware/nic.bin"), "microcode");
}

#[test]
fn an_operators_installer_stays_until_the_version_changes() {
    let mut site = built_by_hand();
    let theirs = site.ensure().unwrap();
    site.options.installer = None;
    assert_eq!(site.ensure().unwrap(), theirs);
    edit_record(&site, &format!("\"{}\"", env!("CARGO_PKG_VERSION")), "\"0.0.1\"");
    let ours = site.ensure().unwrap();
    assert_ne!(ours.initrd, theirs.initrd);
    site.said();
    assert_eq!(site.ensure().unwrap(), ours);
    assert_eq!(site.said(), "");
}

#[test]
fn a_build_that_fails_or_is_killed_leaves_the_last_one() {
    let mut site = built_by_hand();
    let good = site.ensure().unwrap();
    site.write(&format!("cache/{}/scratch-killed/package", site.options.arch), "half");
    site.fails(&["holds no modules"]);
    assert_eq!(site.cached("scratch").len(), 0);
    assert_eq!(site.ensure().unwrap(), good);

    site.write(&format!("cache/{}/current.json", site.options.arch), "{");
    let error = site.ensure().unwrap_err().to_string();
    assert!(
        error.contains("current.json is damaged") && error.contains("ramdisk build"),
        "{error}"
    );
    let source = Site::with_packages(&[debian_12()]);
    site.options.kernel = source.options.kernel.clone();
    assert_eq!(site.build().unwrap(), site.ensure().unwrap());
}

#[test]
fn lost_files_are_made_again_but_lost_firmware_is_reported() {
    let site = built_by_hand();
    let whole = site.ensure().unwrap();
    for file in [&whole.initrd, &whole.kernel] {
        fs::remove_file(file).unwrap();
        assert_eq!(site.ensure().unwrap(), whole);
        assert!(file.exists());
    }
    fs::remove_file(&whole.initrd).unwrap();
    for segment in site.cached("segment") {
        fs::write(segment, "rot").unwrap();
    }
    assert!(site.ensure().unwrap_err().to_string().contains("is damaged"));
}

#[test]
fn a_build_by_hand_says_when_it_drops_firmware() {
    let mut site = built_by_hand();
    let source = Site::with_packages(&[debian_12()]);
    site.options.kernel = source.options.kernel.clone();
    assert_eq!(Initrd::read(&site.build().unwrap().initrd).files("lib/firmware").len(), 0);
    assert!(site.said().contains("give --firmware again"));
}
