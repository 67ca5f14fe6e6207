//! Installs that meet trouble on the way, and still end well.

use firstlight_testkit::{
    Server, eventually,
    machine::{Bus, Disk, Firmware},
    run, sh,
};
use serde_json::json;

use super::{
    DISK_SIZE, install, installer_says, machine, trust_reported_keys, wait_for_cloud_init,
    with_site,
};
use crate::ramdisk::mirror;

/// Waits until the installer has written some of the image.
fn wait_for_bytes(server: &Server) {
    eventually("the first bytes", || {
        let instance = server.admin().get("/admin/v1/instances/web-1").json();
        instance["status"]["attempt"]["bytes_done"].as_u64().filter(|done| *done > 8 << 20)
    });
}

#[test]
#[ignore = "slow: scripts/test --full runs it"]
fn bios_erases_one_of_two_ahci_disks_through_a_restart_of_the_server() {
    with_site(|site| {
        let mut server = site.serve_image("debian.raw", json!({"serial": "TARGET"}));
        let [other, target] =
            ["OTHER", "TARGET"].map(|serial| Disk::blank(Bus::Ahci, DISK_SIZE).serial(serial));
        for disk in [&other, &target] {
            sh(&format!("mkfs.ext4 -q '{}'", disk.path().display()));
        }
        let before = other.sha256();
        // The BIOS boots the first disk that it is given.
        let machine = machine(Firmware::Bios).disk(&target).disk(&other);
        let mut command = install(&server, &["--erase", "--yes"]);
        let mut boot = machine.power_on();
        installer_says(&mut boot, "chose");
        wait_for_bytes(&server);
        server.restart();

        installer_says(&mut boot, "rebooting");
        boot.wait_for("Firstlight: going on to the disk");
        wait_for_cloud_init(&mut boot);
        assert!(command.wait().success(), "{}", command.output());
        trust_reported_keys(&server);
        assert_eq!(site.ssh("hostname"), "web-1\n");
        assert_eq!(other.sha256(), before);
        assert!(run(&mut server.cli(&["logs", "web-1"])).contains("ext4 file system"));
    });
}

#[test]
#[ignore = "slow: scripts/test --full runs it"]
fn uefi_installs_to_nvme_after_a_power_cut_in_the_write() {
    with_site(|site| {
        let server = site.serve_image("debian.raw.zst", json!({}));
        let disk = Disk::blank(Bus::Nvme, DISK_SIZE);
        let machine = machine(Firmware::Uefi).disk(&disk);
        let mut command = install(&server, &[]);
        let mut boot = machine.power_on();
        installer_says(&mut boot, "chose");
        wait_for_bytes(&server);
        boot.cut_power();
        assert_eq!(sh(&format!("blkid -p '{}' || true", disk.path().display())), "");

        let mut boot = machine.power_on();
        installer_says(&mut boot, "made the UEFI entry");
        wait_for_cloud_init(&mut boot);
        assert!(command.wait().success(), "{}", command.output());
        trust_reported_keys(&server);
        assert_eq!(site.ssh("hostname"), "web-1\n");
        assert!(
            sh(&format!("sgdisk -v '{}'", disk.path().display())).contains("No problems found")
        );
    });
}

/// No machine boots here, so it needs no network of its own.
#[test]
#[ignore = "slow: scripts/test --full runs it"]
fn a_server_builds_the_ram_system_when_it_is_first_needed() {
    let mut server = Server::start_with(|command| {
        command.envs(std::env::vars().filter(|(name, _)| name.to_lowercase().ends_with("_proxy")));
        command.args(["--ramdisk-mirror", &mirror()]);
    });
    let install = json!({"image": "http://127.0.0.1:9/debian.raw", "checksum": "none"});
    server.apply(json!({"profiles": [{"name": "debian", "install": install}]}));
    let prepare = |server: &Server| loop {
        let reply = server.admin().send("POST", "/admin/v1/profiles/debian/prepare", "").json();
        if reply["state"] != "working" {
            break reply;
        }
    };
    assert_eq!(prepare(&server), json!({"state": "ready"}));
    server.restart();
    assert_eq!(prepare(&server), json!({"state": "ready"}));
    assert!(!server.process.output().contains("building the RAM system"));
}
