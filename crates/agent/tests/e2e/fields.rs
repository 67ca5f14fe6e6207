//! The other places where clouds put host names and keys, as cloud-init and Afterburn read them.

use std::fs;

use crate::{
    cloud::{Cloud, LINK_LOCAL},
    clouds::EC2,
    machine::machine,
};

const HOSTNAME: &str = "/latest/meta-data/hostname";
const LOCAL_HOSTNAME: &str = "/latest/meta-data/local-hostname";
const KEYS: &str = "ssh/authorized_keys";

#[test]
fn an_ec2_hostname_with_several_domains_keeps_the_first() {
    machine(|machine| {
        let cloud = Cloud::start(machine, LINK_LOCAL, &EC2);
        for path in [HOSTNAME, LOCAL_HOSTNAME] {
            cloud.set(path, Some("ip-10-0-0-1.a.example b.example"));
        }
        machine.exits(0, &["aws"]);
        assert_eq!(machine.hostname(), "ip-10-0-0-1.a.example");
        for file in ["hostname", "local_hostname"] {
            assert_eq!(machine.read(file).unwrap(), "ip-10-0-0-1.a.example");
        }
    });
}

#[test]
fn an_ec2_tree_without_a_hostname_is_still_read() {
    machine(|machine| {
        let cloud = Cloud::start(machine, LINK_LOCAL, &EC2);
        for provider in ["aws", "openstack"] {
            for (hostname, local_hostname) in
                [(None, Some("local")), (Some(""), Some("other")), (None, None)]
            {
                cloud.set(HOSTNAME, hostname);
                cloud.set(LOCAL_HOSTNAME, local_hostname);
                machine.exits(0, &[provider, "--required"]);
                assert_eq!(machine.read("hostname").as_deref(), local_hostname);
                assert_eq!(machine.read(KEYS).unwrap(), "ssh-ed25519 AAAA one");
            }
        }
    });
}

#[test]
fn openstack_takes_userdata_from_whichever_path_has_it() {
    machine(|machine| {
        let values = [
            (HOSTNAME, "a"),
            ("/openstack/latest/meta_data.json", "{}"),
            ("/openstack/latest/user_data", "data"),
        ];
        let _cloud = Cloud::start(machine, LINK_LOCAL, &values);
        machine.exits(0, &["openstack"]);
        assert_eq!(machine.read("userdata").unwrap(), "data");
    });
}

#[test]
fn gcp_heeds_the_older_key_attributes() {
    machine(|machine| {
        let cloud =
            Cloud::start(machine, LINK_LOCAL, &[("/computeMetadata/v1/instance/hostname", "a")]);
        let set = |scope, name, value| {
            cloud.set(&format!("/computeMetadata/v1/{scope}/attributes/{name}"), Some(value));
        };
        set("instance", "ssh-keys", "ann:instance");
        set("project", "ssh-keys", "bob:project");
        set("project", "sshKeys", "cy:older project");
        for (older, block, expected) in [
            ("", "false", "instance\nproject\nolder project\n"),
            ("di:older instance", "false", "older instance\ninstance\n"),
            ("", "1", "instance\n"),
        ] {
            set("instance", "sshKeys", older);
            set("instance", "block-project-ssh-keys", block);
            machine.exits(0, &["gcp"]);
            assert_eq!(machine.read(KEYS).unwrap(), expected);
        }
    });
}

#[test]
fn scaleway_adds_the_keys_in_an_instances_tags() {
    machine(|machine| {
        let conf = "HOSTNAME='scw-1'\nTAGS=3\nTAGS_0=web\nTAGS_1=AUTHORIZED_KEY=ssh-rsa_BBBB==_two\n\
            TAGS_2='AUTHORIZED_KEY=ssh-rsa CCCC'\nNAME=AUTHORIZED_KEY=not_a_tag\n\
            SSH_PUBLIC_KEYS=1\nSSH_PUBLIC_KEYS_0_KEY='ssh-ed25519 AAAA a_b'\n";
        let _cloud = Cloud::start(machine, "169.254.42.42", &[("/conf", conf)]);
        machine.exits(0, &["scaleway"]);
        assert_eq!(machine.hostname(), "scw-1");
        let keys = "ssh-ed25519 AAAA a_b\nssh-rsa BBBB== two\nssh-rsa CCCC\n";
        assert_eq!(machine.read(KEYS).unwrap(), keys);
    });
}

#[test]
fn vmware_metadata_gives_the_hostname_and_keys() {
    machine(|machine| {
        for (metadata, hostname) in [
            ("instance-id: vm\nlocal-hostname: a\npublic_keys_data: |\n  k 1\n  k 2\n", "a"),
            ("instance-id: vm\r\nhostname: b\r\npublic-keys: [k 1, k 2]\r\n", "b"),
            (
                "{\n\t\"instance-id\": \"vm\", \"local_hostname\": \"c\",\n\t\"public-keys-data\": \"k 1\\nk 2\"}",
                "c",
            ),
            (
                "{instance-id: vm, hostname: x, local-hostname: d, public_keys: {a: k 1, b: k 2}}",
                "d",
            ),
        ] {
            fs::write("/run/guestinfo/guestinfo.metadata", metadata).unwrap();
            machine.exits(0, &["vmware"]);
            assert_eq!(machine.hostname(), hostname);
            assert_eq!(machine.read("instance_id").unwrap(), "vm");
            assert_eq!(machine.read(KEYS).unwrap(), "k 1\nk 2\n");
        }

        fs::write("/run/guestinfo/guestinfo.metadata", "a: [b").unwrap();
        let output = machine.exits(0, &["vmware"]);
        assert!(output.contains("guestinfo.metadata gives no hostname or keys: line"), "{output}");
        machine.has_files(&[("provider", "VMWARE"), ("metadata", "a: [b")]);
    });
}
