//! The RAM system from Debian's real archive, judged by kmod and by the kernel that boots it.

use std::{
    collections::{BTreeMap, BTreeSet},
    env, fs,
    os::unix::fs::{MetadataExt, chown},
    path::{Path, PathBuf},
};

use firstlight_ramdisk::{Arch, Archive, Kernel, Options, ensure};
use firstlight_testkit::{
    firstlight,
    machine::{Bus, Disk, Firmware, Machine},
    run, sh,
};
use tempfile::TempDir;

const MAX_INITRD_SIZE: u64 = 48_000_000;

/// One or more of each family that the docs promise.
const DRIVERS: &str = "e1000e igb ixgbe i40e ice mlx5_core bnxt_en tg3 r8169 realtek r8152 \
    ax88179_178a xhci_pci virtio_net virtio_blk virtio_scsi virtio_pci hv_netvsc hv_storvsc \
    xen_netfront xen_blkfront vmxnet3 vmw_pvscsi ahci mpt3sas megaraid_sas smartpqi aacraid nvme \
    vmd sdhci_pci mmc_block usb_storage uas sd_mod efivarfs";

#[test]
fn the_command_builds_from_debian_stable_for_a_server_of_another_user() {
    let data_dir = TempDir::new().unwrap();
    chown(&data_dir, Some(1234), Some(1234)).unwrap();
    let mut command = firstlight();
    command.envs(env::vars().filter(|(name, _)| name.to_lowercase().ends_with("_proxy")));
    command.args(["ramdisk", "build", "--mirror", &mirror(), "--data-dir"]).arg(data_dir.path());
    let printed = run(&mut command);
    let [kernel, initrd] =
        printed.lines().map(PathBuf::from).collect::<Vec<_>>().try_into().unwrap();
    assert_eq!(initrd.metadata().unwrap().uid(), 1234);
    assert_eq!(sh(&format!("find '{}' ! -uid 1234", data_dir.path().display())), "");
    check(&kernel, &initrd, Firmware::Uefi);

    let machine = Machine::new(Firmware::Bios).kernel(&kernel, &initrd, "panic=-1");
    let mut boot = machine.power_on();
    boot.wait_for("Run /init as init process");
    boot.wait_for_any(&["firstlight", "Firstlight"]);
}

#[test]
fn a_host_with_no_keyring_builds_from_debian_12_and_again_offline() {
    let scratch = TempDir::new().unwrap();
    let archive = Archive {
        mirror: mirror().parse().unwrap(),
        suite: "bookworm".into(),
        system_keyrings: Vec::new(),
        ..Archive::default()
    };
    let installer = Some(firstlight().get_program().into());
    let options =
        Options { kernel: Kernel::Archive(archive), installer, ..Options::new(Arch::Amd64) };
    let built = ensure(&scratch.path().join("cache"), &options, &|_| ()).unwrap();
    assert!(built.release.starts_with("6.1."), "{}", built.release);
    check(&built.kernel, &built.initrd, Firmware::Bios);

    let package = sh(&format!("ls -S '{}'/cache/amd64/package-*", scratch.path().display()));
    let output = scratch.path().join("output");
    let arguments = ["ramdisk", "build", "--kernel-package", package.lines().next().unwrap()];
    run(firstlight().args(arguments).arg("--output").arg(&output));
    assert_eq!(sh(&format!("ls -A '{}'", output.display())), "initrd.img\nvmlinuz\n");
    assert!(fs::read(output.join("initrd.img")).unwrap() == fs::read(&built.initrd).unwrap());
}

/// The one that apt uses on this host.
pub fn mirror() -> String {
    let uris =
        sh("apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 'Created-By: Packages'");
    uris.lines().next().expect("apt knows Debian's archive; run apt-get update").to_owned()
}

fn check(kernel: &Path, initrd: &Path, firmware: Firmware) {
    let size = initrd.metadata().unwrap().len();
    assert!(size < MAX_INITRD_SIZE, "the initrd has {size} bytes");
    let root = TempDir::new().unwrap();
    sh(&format!(
        "cd '{}'; zstd -dc '{}' | cpio -i --quiet",
        root.path().display(),
        initrd.display()
    ));
    compare_with_kmod(root.path());
    load_drivers_under_lockdown(kernel, initrd, firmware);
}

fn compare_with_kmod(root: &Path) {
    let modules = fs::read_dir(root.join("lib/modules")).unwrap().next().unwrap().unwrap().path();
    let release = modules.file_name().unwrap().display();
    let read = |name| fs::read_to_string(modules.join(name)).unwrap();
    let tables = || ["modules.dep", "modules.alias", "modules.softdep"].map(read);
    let ours = tables();
    sh(&format!("depmod --basedir '{}' {release}", root.display()));
    let theirs = tables();

    assert_eq!(dependencies(&ours[0]), dependencies(&theirs[0]));
    assert_eq!(lines(&ours[1]), lines(&theirs[1]));
    assert_eq!(lines(&ours[2]), lines(&theirs[2]));
    sh(&format!(
        "modprobe --config /dev/null --dirname '{}' --set-version {release} --show-depends --all {DRIVERS}",
        root.display()
    ));
}

/// More than one order is right, so the order is left out.
fn dependencies(table: &str) -> BTreeMap<&str, BTreeSet<&str>> {
    let rows = table.lines().map(|line| line.split_once(':').unwrap());
    rows.map(|(module, needed)| (module, needed.split_whitespace().collect())).collect()
}

fn lines(table: &str) -> BTreeSet<&str> {
    table.lines().filter(|line| !line.starts_with('#')).collect()
}

/// With busybox added, in 512 MB. Lockdown, as under Secure Boot, refuses an unsigned module.
fn load_drivers_under_lockdown(kernel: &Path, initrd: &Path, firmware: Firmware) {
    let scratch = TempDir::new().unwrap();
    let script = r#"#!/busybox sh
        /busybox mount -t proc proc /proc
        /busybox mount -t sysfs sysfs /sys
        cd /lib/modules/*
        for name in ahci nvme virtio_pci virtio_blk sd_mod e1000e; do
            line=$(/busybox grep "/$name.ko:" modules.dep)
            for path in $(echo "$line" | /busybox tr -s ': ' '\n' | /busybox tac); do
                [ -e "/loaded-${path##*/}" ] || /busybox insmod "$path" || echo "FAILED $path"
                : >"/loaded-${path##*/}"
            done
        done
        until [ "$(/busybox ls /sys/block | /busybox wc -l)" = 3 ]; do /busybox sleep 1; done
        echo "found" $(/busybox ls /sys/block) $(/busybox ls /sys/class/net)
        echo "tainted $(/busybox cat /proc/sys/kernel/tainted)"
        echo "ran $(/init version)"
        /busybox poweroff -f"#;
    fs::write(scratch.path().join("check"), script).unwrap();
    sh(&format!(
        "cd '{}'; cp /bin/busybox .; chmod +x check
         (cat '{}'; ls busybox check | cpio -o -H newc --quiet | zstd -1) >initrd",
        scratch.path().display(),
        initrd.display()
    ));
    let cmdline = "quiet rdinit=/check lockdown=integrity";
    let mut machine = Machine::new(firmware)
        .kernel(kernel, &scratch.path().join("initrd"), cmdline)
        .arguments(&["-device", "e1000e,romfile="]);
    for bus in [Bus::Ahci, Bus::Nvme, Bus::Virtio] {
        machine = machine.disk(&Disk::blank(bus, 1 << 20));
    }
    let mut boot = machine.power_on();
    let found = boot.wait_for_any(&["found", "FAILED", "Initramfs unpacking failed"]);
    assert!(found.text.ends_with("found nvme0n1 sda vda eth0 lo"), "{}", found.text);
    assert_eq!(boot.wait_for("tainted").text, "tainted 0");
    assert_eq!(boot.wait_for("ran").text, concat!("ran firstlight ", env!("CARGO_PKG_VERSION")));
    boot.wait_for_power_off();
}
