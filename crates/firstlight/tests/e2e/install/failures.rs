//! Installs that must not go ahead. Each says why, and leaves every disk as it was.

use firstlight_testkit::{
    machine::{Bus, Disk, Firmware, Machine},
    run,
};
use serde_json::json;

use super::{DISK_SIZE, MAC, Site, install, machine, with_site};

/// The reason must be on the console, in the command's output, in `explain` and in `logs`.
fn fails_with(site: &Site, disks: &[Disk], words: &str) {
    let server = site.serve_image("debian.qcow2", json!({}));
    let hashes = || disks.iter().map(Disk::sha256).collect::<Vec<_>>();
    let before = hashes();
    let machine = disks.iter().fold(machine(Firmware::Bios), Machine::disk);
    let mut command = install(&server, &[]);
    let mut boot = machine.power_on();
    boot.wait_for("firstlight: Stopped");
    assert!(!command.wait().success());
    let said = |command| run(&mut server.cli(&[command, "web-1"]));
    for text in [boot.console(), command.output(), said("explain"), said("logs")] {
        assert!(text.contains(words), "{text}");
    }
    boot.cut_power();
    assert_eq!(hashes(), before);

    let mut boot = machine.power_on();
    boot.wait_for("Booting from Hard Disk");
    assert!(!boot.console().contains("/_/"), "{}", boot.console());
}

#[test]
#[ignore = "slow: scripts/test --full runs it"]
fn a_used_disk_is_not_written_without_erase() {
    with_site(|site| {
        let disk = Disk::holding(Bus::Virtio, DISK_SIZE, &site.image.raw());
        fails_with(&site, &[disk], "run `firstlight install` again with --erase");
    });
}

#[test]
#[ignore = "slow: scripts/test --full runs it"]
fn two_disks_and_no_hint_are_listed() {
    with_site(|site| {
        let disks =
            [Disk::blank(Bus::Virtio, 1 << 30), Disk::blank(Bus::Nvme, 1 << 30).serial("SECOND")];
        fails_with(&site, &disks, "SECOND");
    });
}

/// The kernel is told to leave the driver out, as if it had none.
#[test]
#[ignore = "slow: scripts/test --full runs it"]
fn a_nic_with_no_driver_is_named_on_the_console() {
    with_site(|site| {
        let server = site.serve_image("debian.qcow2", json!({}));
        let install = json!({"image": "debian.qcow2", "checksum": "none"});
        let cmdline = "no_timer_check modprobe.blacklist=e1000e";
        server.apply(
            json!({"profiles": [{"name": "debian", "install": install, "cmdline": cmdline}]}),
        );
        let _command = super::install(&server, &[]);
        let machine = Machine::new(Firmware::Bios).nic_of_model("e1000e", "tap0", MAC);
        let mut boot = machine.power_on();
        boot.wait_for("8086:10d3");
    });
}
