//! What goes into an initrd, and the inputs that are refused.

use std::{fs, os::unix::fs::symlink};

use firstlight_ramdisk::{Arch, Kernel};
use firstlight_testkit::kernel_packages::{
    MODULES, RELEASE, VMLINUZ, deb, debian_12, debian_13, debian_14, foreign, module, xz,
};
use proptest::prelude::*;

use crate::site::{Initrd, Site};

#[test]
fn it_holds_the_drivers_with_all_that_they_need() {
    let built = Site::with_packages(&[debian_12()]);
    let ramdisk = built.build().unwrap();
    assert_eq!(ramdisk.release, RELEASE);
    assert_eq!(fs::read(&ramdisk.kernel).unwrap(), VMLINUZ);
    let initrd = Initrd::read(&ramdisk.initrd);
    let modules = format!("lib/modules/{RELEASE}");
    assert_eq!(
        initrd.files(&format!("{modules}/kernel")),
        [
            "crypto/crc32c_generic.ko",
            "drivers/misc/helper.ko",
            "drivers/misc/nic-core.ko",
            "drivers/net/ethernet/nic.ko",
            "drivers/scsi/sd_mod.ko",
            "lib/crc.ko",
        ]
    );
    let (path, modinfo) = MODULES[0];
    let signed = module(built.options.arch, modinfo);
    assert_eq!(initrd.0[&format!("{modules}/kernel/{path}.ko")].1, signed);

    let table = |name| initrd.text(&format!("{modules}/modules.{name}"));
    let line =
        "kernel/drivers/net/ethernet/nic.ko: kernel/drivers/misc/nic-core.ko kernel/lib/crc.ko\n";
    assert!(table("dep").contains(line), "{}", table("dep"));
    assert_eq!(
        table("alias"),
        "alias crc32c crc32c_generic\nalias pci:v01* nic\nalias scsi:t-0x00* sd_mod\n"
    );
    assert_eq!(table("softdep"), "softdep nic_core pre: crc32c absent post: helper\n");
    assert_eq!(table("builtin"), "kernel/net/unix/unix.ko\n");
}

#[test]
fn it_has_what_init_expects() {
    let mut site = Site::with_packages(&[debian_12()]);
    site.options.installer = None;
    let initrd = Initrd::read(&site.build().unwrap().initrd);
    for directory in ["proc", "sys", "dev", "run", "tmp", "lib/firmware"] {
        assert_eq!(initrd.0[directory].0, 0o040_755);
        assert_eq!(initrd.files(directory), [""; 0]);
    }
    assert_eq!(initrd.0["dev/console"].0, 0o020_600);
    assert_eq!(initrd.files("etc"), ["firstlight-ramdisk"]);
    let (mode, init) = &initrd.0["init"];
    assert_eq!(*mode, 0o100_755);
    let whole = fs::read("/proc/self/exe").unwrap();
    assert!(init.len() < whole.len() && init[64..] == whole[64..init.len()]);
    if cfg!(target_env = "gnu") {
        assert_eq!(initrd.0["lib/libc.so.6"].0, 0o100_755);
        assert_eq!(initrd.text("usr/lib64/libc.so.6"), "/lib/libc.so.6");
    }
}

#[test]
fn every_packaging_of_one_kernel_gives_the_same_bytes() {
    let initrd = |site: Site| fs::read(site.build().unwrap().initrd).unwrap();
    let expected = initrd(Site::with_packages(&[debian_12()]));
    assert!(initrd(Site::with_packages(&[debian_13()])) == expected);
    assert!(initrd(Site::with_packages(&debian_14())) == expected);

    let mut host = Site::new();
    for (path, content) in debian_13() {
        host.write(&format!("root/{path}"), content);
    }
    host.options.kernel = Kernel::Installed { root: host.path("root"), release: "5.0".into() };
    host.fails(&["kernel 5.0 has no modules", "--host"]);
    host.options.kernel = Kernel::Installed { root: host.path("root"), release: RELEASE.into() };
    assert!(initrd(host) == expected);
}

#[test]
fn a_package_that_will_not_do_is_explained() {
    let [binary, modules] = debian_14();
    Site::with_packages(&[binary]).fails(&["holds no modules", "repeat the flag"]);
    Site::with_packages(&[modules]).fails(&["holds no vmlinuz", "repeat the flag"]);

    let changed = |name: &str, content: Option<&[u8]>| {
        let mut files = debian_12();
        let position = files.iter().position(|(path, _)| path.contains(name)).unwrap();
        let (path, _) = files.remove(position);
        files.extend(content.map(|content| (path, content.to_vec())));
        Site::with_packages(&[files])
    };
    changed("crc.ko", None).fails(&["lacks crc.ko"]);
    changed("nic.ko", Some(b"text")).fails(&["cannot read drivers/net/ethernet/nic.ko"]);
    changed("nic.ko", Some(&module(foreign(), ""))).fails(&[&format!("--arch {}", foreign())]);
    changed("config", Some(b"CONFIG_RD_GZIP=y\n")).fails(&["cannot unpack a zstd initrd"]);

    let site = Site::with_packages(&[debian_12()]);
    site.write("0.deb", "<html>");
    site.fails(&["0.deb: it is not a Debian package"]);
    site.write("0.deb", &deb(&debian_12())[..300]);
    site.fails(&["0.deb: it is truncated"]);
}

#[test]
fn an_installer_that_could_not_run_is_refused() {
    let mut site = Site::with_packages(&[debian_12()]);
    site.options.installer = Some(site.write("script", "#!/bin/sh\n"));
    site.fails(&["not an ELF file"]);

    let mut shell = fs::read("/bin/sh").unwrap();
    let name = shell.windows(5).position(|window| window == b"libc.").unwrap();
    shell[name + 3] = b'Q';
    site.options.installer = Some(site.write("needy", shell));
    site.fails(&["has no libQ.", "static build"]);

    site.options.arch = foreign();
    site.fails(&[&format!("give --arch {}", Arch::native().unwrap())]);
    site.options.installer = None;
    site.fails(&[&format!("--arch {} --installer FILE", foreign())]);
}

#[test]
fn a_small_firmware_directory_is_taken_whole_and_a_large_one_by_need() {
    let mut site = Site::with_packages(&[debian_12()]);
    site.options.firmware = Some(site.path("firmware"));
    site.fails(&["firmware: No such file"]);
    fs::create_dir(site.path("firmware")).unwrap();
    site.fails(&["holds no firmware"]);

    site.write("firmware/usr/lib/firmware/nic/a.bin.xz", xz(b"microcode"));
    site.write("firmware/usr/lib/firmware/family/1.bin", "one");
    site.write("firmware/usr/lib/firmware/undeclared", "");
    for (link, target) in [("family/2.bin", "1.bin"), ("circle", "."), ("dangling", "absent")] {
        symlink(target, site.path("firmware/usr/lib/firmware").join(link)).unwrap();
    }
    let initrd = Initrd::read(&site.build().unwrap().initrd);
    assert_eq!(
        initrd.files("lib/firmware"),
        ["family/1.bin", "family/2.bin", "nic/a.bin", "undeclared"]
    );
    assert_eq!(initrd.text("lib/firmware/nic/a.bin"), "microcode");
    assert_eq!(initrd.text("lib/firmware/family/2.bin"), "one");

    site.write("firmware/usr/lib/firmware/graphics.bin", vec![0; 33 << 20]);
    let initrd = Initrd::read(&site.build().unwrap().initrd);
    assert_eq!(initrd.files("lib/firmware"), ["family/1.bin", "family/2.bin", "nic/a.bin"]);
    assert!(site.said().contains("only the firmware that the drivers name"));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn a_damaged_package_is_refused_or_gives_the_right_kernel(place in any::<prop::sample::Index>(), byte: u8) {
        let site = Site::with_packages(&[debian_12()]);
        let mut package = deb(&debian_12());
        *place.get_mut(&mut package) = byte;
        site.write("0.deb", package);
        match site.build() {
            Ok(ramdisk) => prop_assert_eq!(fs::read(ramdisk.kernel).unwrap(), VMLINUZ),
            Err(error) => prop_assert!(error.to_string().contains("--kernel-package"), "{error}"),
        }
    }
}
