//! The cloud image that other tests install behaves as a published one does. When one of those
//! tests fails, these say whether the image is at fault.

use std::{fs, path::Path};

use firstlight_testkit::{
    CloudImage, SshKey,
    machine::{Boot, Bus, Disk, Firmware, Machine},
    sealed, sh,
};

const MAC: &str = "52:54:00:12:34:56";
const ADDRESS: &str = "192.0.2.10";
const LOGIN: &str = "debian@192.0.2.10";

#[test]
fn its_forms_hold_the_same_disk_and_no_identity() {
    let image = CloudImage::build();
    let printed = sh(&format!(
        "cd '{}'
         sha512sum --check SHA512SUMS
         qemu-img compare -q debian.raw debian.qcow2
         zstd -dc debian.raw.zst | cmp - debian.raw
         start=$(sfdisk --dump debian.raw | sed -n 's/^debian.raw1 : start= *\\([0-9]*\\),.*/\\1/p')
         for request in 'ls /etc/ssh' 'stat /etc/machine-id'; do
             debugfs -R \"$request\" \"debian.raw?offset=$((start * 512))\"
         done",
        image.directory().display()
    ));
    assert_eq!(printed.matches(": OK\n").count(), 3, "{printed}");
    assert!(printed.contains("sshd_config") && !printed.contains("ssh_host"), "{printed}");
    assert!(printed.contains("Size: 0\n"), "{printed}");
}

#[test]
#[ignore = "slow: scripts/test --full runs it"]
fn bios_boots_it_from_ahci() {
    boots_twice(Firmware::Bios, Bus::Ahci);
}

#[test]
#[ignore = "slow: scripts/test --full runs it"]
fn bios_boots_it_from_virtio() {
    boots_twice(Firmware::Bios, Bus::Virtio);
}

#[test]
#[ignore = "slow: scripts/test --full runs it"]
fn uefi_boots_it_from_nvme() {
    boots_twice(Firmware::Uefi, Bus::Nvme);
}

fn boots_twice(firmware: Firmware, bus: Bus) {
    let image = CloudImage::build();
    sealed(|| {
        sh(
            "ip tuntap add tap0 mode tap; ip address add 192.0.2.1/24 dev tap0; ip link set tap0 up",
        );
        let key = SshKey::generate();
        let disk = Disk::holding(bus, 2 << 30, &image.raw()).serial("ROOT-1");
        let seed = seed(&key);
        let machine = Machine::new(firmware).disk(&disk).disk(&seed).nic("tap0", MAC);

        let mut boot = machine.power_on();
        let known_hosts = Path::new("/run/known_hosts");
        let host_key = boot.wait_for("ssh-ed25519 AAAA").text;
        let host_key = &host_key[host_key.find("ssh-ed25519").unwrap()..];
        wait_for_cloud_init(&mut boot, "first");

        fs::write(known_hosts, format!("{ADDRESS} {}\n", key.public())).unwrap();
        let refusal = key.try_once(LOGIN, known_hosts, "true").stderr;
        assert!(String::from_utf8_lossy(&refusal).contains("Host key verification failed"));

        fs::write(known_hosts, format!("{ADDRESS} {host_key}\n")).unwrap();
        let script = "hostname; lsblk -dno SERIAL; ls /sys/firmware; sync; df -m --output=size /";
        let facts = key.run(LOGIN, known_hosts, script);
        assert!(facts.starts_with("seeded\n") && facts.contains("ROOT-1\n"), "{facts}");
        assert_eq!(facts.contains("efi\n"), firmware == Firmware::Uefi, "{facts}");
        let root_mib: u32 = facts.lines().last().unwrap().trim().parse().unwrap();
        assert!(root_mib > 1800, "the root did not grow:\n{facts}");
        boot.cut_power();

        let mut boot = machine.power_on();
        wait_for_cloud_init(&mut boot, "second");
        assert_eq!(key.run(LOGIN, known_hosts, "hostname"), "seeded\n");
        // Delayed, or ssh would wait minutes for a machine that has gone.
        key.run(LOGIN, known_hosts, "sudo systemd-run --on-active=3 poweroff --force");
        boot.wait_for_power_off();
    });
}

fn wait_for_cloud_init(boot: &mut Boot, which: &str) {
    let line = boot.wait_for("Datasource DataSource");
    assert!(line.text.contains("DataSourceNoCloud"), "{}", line.text);
    eprintln!("the {which} boot took {:.0?}", line.at);
}

fn seed(key: &SshKey) -> Disk {
    let disk = Disk::blank(Bus::Virtio, 2 << 20);
    let network = format!(
        "{{version: 2, ethernets: {{lan: {{match: {{macaddress: '{MAC}'}}, addresses: [{ADDRESS}/24]}}}}}}"
    );
    fs::write("/run/meta-data", "instance-id: one\nlocal-hostname: seeded\n").unwrap();
    fs::write(
        "/run/user-data",
        format!("#cloud-config\nssh_authorized_keys: [{}]\n", key.public()),
    )
    .unwrap();
    fs::write("/run/network-config", network).unwrap();
    sh(&format!(
        "mkfs.fat -n CIDATA '{0}'; mcopy -i '{0}' /run/{{meta-data,user-data,network-config}} ::",
        disk.path().display()
    ));
    disk
}
