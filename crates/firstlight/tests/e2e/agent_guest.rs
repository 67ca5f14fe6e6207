//! Our agent and our data disks in real guests.

use std::fs;

use firstlight_testkit::{
    Server, firstlight,
    qemu::{Guest, Linux},
    repository, run, sealed, sh,
};
use serde_json::{Value, json};

#[test]
fn cloud_init_reads_our_seed_and_our_config_drive() {
    let image = firstlight_testkit::Guest::image();
    sealed(|| {
        let guest = firstlight_testkit::Guest::new(&image);
        let server = Server::start(&[]);
        let metadata = json!({"ssh_keys": ["ssh-ed25519 AAAA ops"]});
        server.apply(
            json!({"instances": [{"name": "web-1", "metadata": metadata, "userdata": "data"}]}),
        );
        for (format, source, directory) in [
            ("nocloud", "NoCloud", "/var/lib/cloud/seed/nocloud"),
            ("configdrive", "ConfigDrive", "/var/lib/cloud/seed/config_drive"),
        ] {
            let script = format!(
                "from cloudinit import distros, helpers\n\
                 from cloudinit.sources.DataSource{source} import DataSource{source} as Source\n\
                 paths = helpers.Paths({{'run_dir': '/tmp'}})\n\
                 source = Source({{}}, distros.fetch('debian')('debian', {{}}, paths), paths)\n\
                 assert source._get_data()\n\
                 print(source.metadata.get('local-hostname'), source.get_public_ssh_keys())\n\
                 print(source.get_userdata_raw())"
            );
            guest.write("/read.py", &script);
            let read = |data: &[&str]| {
                run(server
                    .cli(&["metadata", "create", "/run/disk.iso", "--format", format])
                    .args(data));
                let directory = guest.path(directory);
                let directory = directory.display();
                sh(&format!("xorriso -osirrox on -indev /run/disk.iso -extract / '{directory}'"));
                guest.sh("python3 /read.py; rm -r /var/lib/cloud/seed")
            };
            let output = read(&["--instance", "web-1"]);
            assert!(output.starts_with("web-1 ['ssh-ed25519 AAAA ops']\n"), "{output}");
            assert!(output.ends_with("b'data'\n"), "{output}");
            assert!(read(&["bare"]).ends_with("b'bare'\n"));
        }
    });
}

/// The static agent is alone in its initrd with busybox.
#[test]
fn a_guest_is_configured_from_our_iso() {
    let agent = repository().join("target/agent/firstlight-agent");
    let size = fs::metadata(&agent).expect("scripts/build-agent has run").len();
    assert!(size <= 4 << 20, "the static agent has grown to {size} bytes");
    let linux = Linux::fetch();

    sealed(|| {
        let tree = json!({
            "hostname": {"content": "from-the-cd"},
            "app": {"entries": {"secret": {"content": "hush", "perm": "0600"}}},
        });
        let create = ["metadata", "create"];
        run(firstlight().args(create).args(["/run/cd.iso", &tree.to_string()]));
        run(firstlight().args(create).args(["/run/seed.iso", "seeded", "--format", "nocloud"]));

        let script = r#"
            until test -e /dev/sr1; do sleep 0.1; done
            show() { echo "$1 exit=$? $(cat /run/config/provider) $(hostname)" $(ls /run/config); }
            firstlight-agent; show cd
            echo $(stat -c %a /run/config/app/secret /run/config/userdata) $(cat /run/config/app/secret)
            mount -t iso9660 -o ro /dev/sr0 /mnt && cmp /mnt/config /run/config/userdata && echo mounts
            umount /mnt; echo 1 >/sys/class/block/sr0/device/delete
            firstlight-agent; show virtio"#;
        let initrd = linux.initrd(script).modules(&["virtio_scsi", "sr_mod", "isofs"]);
        let initrd = initrd.copy("usr/bin/firstlight-agent", &agent).build();
        // The second drive is empty.
        let devices = "-nic none -device virtio-scsi-pci -device scsi-cd,drive=cd -device scsi-cd \
            -drive file=/run/cd.iso,format=raw,if=none,media=cdrom,id=cd \
            -drive file=/run/seed.iso,format=raw,if=virtio";
        let devices: Vec<_> = devices.split_whitespace().collect();

        let console = Guest::boot(&linux, initrd.path(), "", &devices).wait_for_exit();
        for line in [
            "cd exit=0 CDROM /dev/sr0 from-the-cd app hostname provider userdata\n",
            "600 600 hush\nmounts\n",
            "virtio exit=0 CDROM /dev/vda from-the-cd instance_id provider userdata\n",
        ] {
            assert!(console.contains(line), "no {line:?} in:\n{console}");
        }
    });
}

/// In a guest, since a host need not have the bonding driver.
#[test]
fn the_agent_bonds_an_equinix_machines_nics() {
    let linux = Linux::fetch();
    sealed(|| {
        let record = fs::read(repository().join("examples/equinix-record.json")).unwrap();
        let current = serde_json::from_slice::<Value>(&record).unwrap()["metadata"].take();
        let mut older = current.clone();
        for interface in older["network"]["interfaces"].as_array_mut().unwrap() {
            interface.as_object_mut().unwrap().remove("bond");
        }
        let mut foreign = current.clone();
        foreign["network"]["interfaces"][1]["mac"] = "52:54:00:00:00:99".into();

        let script = r#"
            ip link set lo up; ip link set eth0 up; ip address add 192.0.2.5/24 dev eth0
            echo data >/www/userdata; httpd -h /www -p 127.0.0.1:80
            try() {
                cp /www/$1 /www/metadata; name=$1; shift
                firstlight-agent packet --endpoint http://127.0.0.1 "$@"
                echo "$name exit=$? $(cat /run/config/userdata)" $(ip -o a | awk '/global/ { print $2, $4 }')
            }
            try current --no-network
            try foreign
            try older
            cd /sys/class/net; echo $(cat bond0/bonding/mode bond0/bonding/slaves eth?/bonding_slave/perm_hwaddr)
            ip route; ip -6 route
            ip address add 192.0.2.6/24 dev eth1
            try current"#;
        let initrd = (linux.initrd(script).modules(&["bonding"]))
            .copy("usr/bin/firstlight-agent", repository().join("target/agent/firstlight-agent"))
            .file("www/current", current.to_string())
            .file("www/older", older.to_string())
            .file("www/foreign", foreign.to_string())
            .build();
        // The kernel names these the other way round from the document.
        let nic = |last| format!("user,restrict=on,model=virtio-net-pci,mac=52:54:00:31:07:{last}");
        let devices = ["-nic", &nic(11), "-nic", &nic(10)];
        let cmdline = "ipv6.autoconf=0";
        let console = Guest::boot(&linux, initrd.path(), cmdline, &devices).wait_for_exit();
        let addresses = "bond0 198.51.100.43/29 bond0 10.66.4.130/29 bond0 2001:db8:4a:100::3/64";
        for line in [
            "current exit=0 data eth0 192.0.2.5/24\n",
            "no NIC has the MAC 52:54:00:00:00:99",
            "foreign exit=1 data eth0 192.0.2.5/24\n",
            &format!("older exit=0 data {addresses}\n"),
            "802.3ad 4 eth0 eth1 52:54:00:31:07:10 52:54:00:31:07:11\n",
            "default via 198.51.100.41 dev bond0",
            "10.0.0.0/8 via 10.66.4.129 dev bond0",
            "default via 2001:db8:4a:100::1 dev bond0",
            // The second run touched nothing.
            &format!("current exit=0 data eth1 192.0.2.6/24 {addresses}\n"),
        ] {
            assert!(console.contains(line), "no {line:?} in:\n{console}");
        }
    });
}
