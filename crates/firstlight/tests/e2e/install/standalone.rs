//! The README's one command, with no server.

use std::{fs, path::Path};

use firstlight_testkit::{
    Process, firstlight,
    machine::{Bus, Disk, Firmware},
    sh,
};

use super::{
    ADDRESS, CMDLINE, DISK_SIZE, KNOWN_HOSTS, MAC, Site, installer_says, machine,
    wait_for_cloud_init, with_site,
};
use crate::netboot::lab::{MACHINE, SERVER, on_machine};

fn install(site: &Site, more: &[&str]) -> Process {
    fs::create_dir("/run/data").unwrap();
    site.lend_ramdisk(Path::new("/run/data"));
    let mut command = firstlight();
    command.current_dir(site.image.directory()).env("FIRSTLIGHT_DATA_DIR", "/run/data");
    command.args(["install", "--netboot", "br0", "--mac", MAC, "--image", "debian.qcow2"]);
    command.args(["--checksum", "SHA512SUMS", "--ssh-key"]).arg(site.key.public_file());
    let command = Process::start(command.args(more));
    command.wait_for("from the network now");
    command
}

/// curl plays the machine, so that every run has this beside the lab's journey.
#[test]
fn it_serves_beside_another_dhcp_server_until_the_machine_is_up() {
    with_site(|site| {
        let mut command = install(&site, &[]);
        let script =
            on_machine(&format!("curl -fsS 'http://{SERVER}:8000/_/ipxe?arch=1&mac={MAC}'"));
        let url = script
            .split_whitespace()
            .find_map(|word| word.strip_prefix("firstlight.url="))
            .unwrap();
        let plan = on_machine(&format!("curl -fsS {url}/install"));
        assert!(plan.contains(r#""boots_first":true"#) && plan.contains("sha512:"), "{plan}");
        on_machine(&format!("curl -fsS -d state=installed {url}/report"));
        let key = site.key.public_file().display().to_string();
        on_machine(&format!("curl -fsS --data-binary @{key} {url}/phone-home"));

        assert!(command.wait().success(), "{}", command.output());
        let fingerprint = sh(&format!("ssh-keygen -lf {key} | cut -d' ' -f2"));
        let ending = format!("ssh debian@{MACHINE}\n# host key: ssh-ed25519 {fingerprint}");
        assert!(command.output().contains(&ending), "{}", command.output());
    });
}

#[test]
#[ignore = "slow: scripts/test --full runs it"]
fn it_installs_on_a_network_with_no_dhcp_server_and_is_not_missed_afterwards() {
    with_site(|mut site| {
        site.dnsmasq = None;
        let mut command =
            install(&site, &["--address", &format!("{ADDRESS}/24"), "--cmdline", CMDLINE]);
        let disk = Disk::blank(Bus::Virtio, DISK_SIZE);
        let machine = machine(Firmware::Bios).disk(&disk);
        let mut boot = machine.power_on();
        installer_says(&mut boot, "rebooting");
        wait_for_cloud_init(&mut boot);
        assert!(command.wait().success(), "{}", command.output());
        let output = command.output();
        assert!(output.contains(&format!("\nssh debian@{ADDRESS}\n")), "{output}");
        fs::write(KNOWN_HOSTS, output.split_once("# for known_hosts: ").unwrap().1).unwrap();
        assert_eq!(site.ssh("hostname; sync"), "host-123456\n");
        boot.cut_power();

        let mut boot = machine.power_on();
        wait_for_cloud_init(&mut boot);
        assert_eq!(site.ssh("hostname"), "host-123456\n");
    });
}
