//! Sources that need no network: files, disks and VMware's guestinfo.

use std::{fs, process::Command};

use firstlight_config_drive::{Format, write_iso};
use firstlight_testkit::sh;
use serde_json::json;

use crate::{clouds::KEYS, machine::machine};

#[test]
fn a_tree_becomes_files_and_may_name_the_host() {
    machine(|machine| {
        let tree = json!({
            "hostname": {"content": "web-1\n"},
            "ssh": {"entries": {"sshd_config": {"perm": "0600", "content": "Port 22"}}},
            "foo": {"entries": {"bar": {"content": ""}, "run": {"perm": "755", "content": "x"}}},
            "vault": {"perm": "0700", "entries": {}},
        })
        .to_string();
        fs::write("/run/data", &tree).unwrap();
        machine.exits(0, &["file=/run/none", "file=/run/data", "--no-hostname"]);
        machine.has_files(&[
            ("provider", "/run/data"),
            ("userdata 600", &tree),
            ("hostname", "web-1\n"),
            ("ssh/sshd_config 600", "Port 22"),
            ("foo/bar", ""),
            ("foo/run 755", "x"),
            ("vault 700", ""),
        ]);
        assert_eq!(machine.hostname(), "unnamed");
        machine.exits(0, &["file=/run/data"]);
        assert_eq!(machine.hostname(), "web-1");
    });
}

#[test]
fn other_userdata_is_saved_as_it_is() {
    machine(|machine| {
        let ignition = br#"{"ignition":{"version":"3.4.0"},"passwd":{"users":[]}}"#;
        for userdata in [&b"#cloud-config\r\n"[..], b"\x1f\x8b\x08\0\xff", ignition, b""] {
            fs::write("/run/data", userdata).unwrap();
            machine.exits(0, &["file=/run/data", "--root", "/run/a/b"]);
            assert_eq!(fs::read("/run/a/b/userdata").unwrap(), userdata);
            assert_eq!(sh("ls /run/a/b"), "provider\nuserdata\n");
        }
    });
}

#[test]
fn disks_from_other_tools_are_found_by_label_with_their_metadata() {
    machine(|machine| {
        sh(r#"cd /run; PATH=$PATH:/usr/sbin:/sbin; mkdir -p seed drive/openstack/latest
            printf 'instance-id: iid-1\r\nlocal-hostname: seeded\r\npublic-keys: [one, two]\r\n' >seed/meta-data
            echo -n data | tee seed/user-data >drive/openstack/latest/user_data
            echo '{"uuid":"d8e0","hostname":"driven","public_keys":{"a":"one\n"}}' \
                >drive/openstack/latest/meta_data.json
            mkfs.vfat -n CIDATA -C seed.img 1024; mcopy -i seed.img seed/* ::
            mkfs.vfat -n EFI -C other.img 1024; mcopy -i other.img seed/* ::
            genisoimage -V config-2 -J -r -o drive.iso drive
            genisoimage -V ANYTHING -o plain.iso seed"#);
        let attach = |device, image| machine.attach_disk(device, &fs::read(image).unwrap());
        let has_seed = |provider| {
            machine.has_files(&[
                ("provider", provider),
                ("hostname", "seeded"),
                ("instance_id", "iid-1"),
                ("userdata", "data"),
                (KEYS, "one\ntwo\n"),
            ]);
        };

        machine.attach_disk("sda", &[0; 1 << 16]);
        attach("sda1", "/run/other.img");
        machine.exits(1, &["cdrom", "--required"]);
        machine.exits(0, &["cdrom=/dev/sda1"]);
        has_seed("CDROM /dev/sda1");

        attach("sr0", "/run/plain.iso");
        machine.exits(0, &["cdrom"]);
        has_seed("CDROM /dev/sr0");

        attach("vdc", "/run/seed.img");
        machine.exits(0, &["cdrom"]);
        has_seed("CDROM /dev/vdc");

        attach("vdb", "/run/drive.iso");
        machine.exits(0, &["cdrom"]);
        machine.has_files(&[
            ("provider", "CDROM /dev/vdb"),
            ("hostname", "driven"),
            ("instance_id", "d8e0"),
            ("userdata", "data"),
            (KEYS, "one\n"),
        ]);
    });
}

#[test]
fn an_empty_disk_is_passed_over_and_a_damaged_one_is_an_error() {
    machine(|machine| {
        let seed = |userdata: &str, metadata: &str| {
            write_iso(Format::NoCloud, &[("user-data", userdata), ("meta-data", metadata)]).unwrap()
        };
        machine.attach_disk("vdb", &seed("", "instance-id: a"));
        machine.exits(0, &["cdrom", "file=/run/hosts"]);
        assert_eq!(machine.read("provider").unwrap(), "/run/hosts");

        machine.attach_disk("vdb", &seed("data", "")[..18 * 2048]);
        let output = machine.exits(1, &["cdrom", "file=/run/hosts"]);
        assert!(output.contains("/dev/vdb: the volume is truncated or corrupt"), "{output}");
        assert!(machine.exits(1, &["cdrom=/run/hosts"]).contains("not an ISO 9660 or FAT volume"));

        machine.attach_disk("vdb", &seed("data", "a: b\nc: [d"));
        let output = machine.exits(1, &["cdrom"]);
        assert!(output.contains("meta-data on /dev/vdb: line 2"), "{output}");
        machine.has_files(&[("provider", "CDROM /dev/vdb"), ("userdata", "data")]);
    });
}

#[test]
fn vmware_decodes_each_variable() {
    machine(|machine| {
        sh("echo --- >/run/guestinfo/guestinfo.metadata");
        machine.exits(1, &["vmware", "--required"]);

        sh("cd /run/guestinfo
            echo 'local-hostname: a' >guestinfo.metadata
            echo -n data | gzip | base64 >guestinfo.userdata
            echo gzip+base64 >guestinfo.userdata.encoding
            echo -n vendor | base64 >guestinfo.vendordata
            echo base64 >guestinfo.vendordata.encoding");
        machine.exits(0, &[]);
        machine.has_files(&[
            ("provider", "VMWARE"),
            ("hostname", "a"),
            ("metadata", "local-hostname: a"),
            ("userdata", "data"),
            ("vendordata", "vendor"),
        ]);
    });
}

/// They would free what TLS in a losing probe still needs. Only a dynamic build can be traced.
#[test]
fn no_c_destructors_run_at_exit() {
    machine(|_| {
        let mut agent = Command::new(env!("CARGO_BIN_EXE_firstlight-agent"));
        let output = agent.arg("file=/run/cmdline").env("LD_DEBUG", "libs").output().unwrap();
        let trace = String::from_utf8_lossy(&output.stderr);
        assert!(trace.contains("calling init") && !trace.contains("calling fini"), "{trace}");
    });
}
