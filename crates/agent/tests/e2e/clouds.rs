//! Each network provider, against a mock that answers as its cloud's documentation says.

use std::fs;

use firstlight_testkit::{Process, sh};
use serde_json::json;

use crate::{
    cloud::{Cloud, LINK_LOCAL, demand_token, reply},
    machine::{Machine, machine},
};

pub const KEYS: &str = "ssh/authorized_keys 600";
const TWO_KEYS: &str = "ssh-ed25519 AAAA one\nssh-rsa BBBB two\n";

pub const EC2: [(&str, &str); 10] = [
    ("/latest/meta-data/hostname", "ip-10-0-0-5.ec2.internal"),
    ("/latest/meta-data/public-ipv4", "203.0.113.5"),
    ("/latest/meta-data/local-ipv4", "10.0.0.5"),
    ("/latest/meta-data/placement/availability-zone", "us-east-1a"),
    ("/latest/meta-data/instance-type", "t3.micro"),
    ("/latest/meta-data/instance-id", "i-0abc"),
    ("/latest/meta-data/local-hostname", "ip-10-0-0-5"),
    ("/latest/meta-data/public-keys/", "0=one"),
    ("/latest/meta-data/public-keys/0/openssh-key", "ssh-ed25519 AAAA one"),
    ("/latest/user-data", "#!/bin/sh\n"),
];

fn has_ec2_files(machine: &Machine, provider: &str, keys: &str) {
    machine.has_files(&[
        ("provider", provider),
        ("hostname", "ip-10-0-0-5.ec2.internal"),
        ("public_ipv4", "203.0.113.5"),
        ("local_ipv4", "10.0.0.5"),
        ("availability_zone", "us-east-1a"),
        ("instance_type", "t3.micro"),
        ("instance_id", "i-0abc"),
        ("local_hostname", "ip-10-0-0-5"),
        ("userdata", "#!/bin/sh\n"),
        (KEYS, keys),
    ]);
}

/// Runs the agent with the provider named, and then from scratch with none named.
#[track_caller]
fn named_or_not(machine: &Machine, name: &str, check: impl Fn()) {
    for args in [&[name][..], &[]] {
        _ = fs::remove_dir_all("/run/config");
        machine.exits(0, args);
        check();
    }
}

#[test]
fn aws_uses_a_token_and_reads_every_key() {
    machine(|machine| {
        let cloud = Cloud::start_with(machine, LINK_LOCAL, &EC2, |request| {
            demand_token("x-aws-ec2-metadata", request)
        });
        named_or_not(machine, "aws", || has_ec2_files(machine, "AWS", "ssh-ed25519 AAAA one"));
        assert_eq!(machine.hostname(), "ip-10-0-0-5.ec2.internal");

        cloud.set("/latest/meta-data/public-keys/", Some("0=one\n1=two"));
        cloud.set("/latest/meta-data/public-keys/1/openssh-key", Some("ssh-rsa BBBB two\n"));
        machine.exits(0, &["aws"]);
        has_ec2_files(machine, "AWS", TWO_KEYS);

        cloud.set("/latest/meta-data/public-keys/", Some(TWO_KEYS));
        machine.exits(0, &["aws"]);
        has_ec2_files(machine, "AWS", TWO_KEYS);
    });
}

#[test]
fn aws_does_without_a_token_that_never_arrives() {
    machine(|machine| {
        let _cloud = Cloud::start_with(machine, LINK_LOCAL, &EC2, |request| {
            if request.line.starts_with("PUT") {
                std::thread::park();
            }
            None
        });
        machine.exits(0, &["aws", "--probe-timeout", "1", "--timeout", "60"]);
        has_ec2_files(machine, "AWS", "ssh-ed25519 AAAA one");
    });
}

#[test]
fn openstack_adds_the_keys_that_its_ec2_paths_lack() {
    machine(|machine| {
        let cloud = Cloud::start(machine, LINK_LOCAL, &EC2);
        machine.exits(0, &["openstack"]);
        has_ec2_files(machine, "openstack", "ssh-ed25519 AAAA one");

        let keys = json!({"one": "ssh-ed25519 AAAA one\n", "two": "ssh-rsa BBBB two\n"});
        let document = json!({"uuid": "d8e0", "hostname": "a.novalocal", "public_keys": keys});
        cloud.set("/openstack/latest/meta_data.json", Some(&document.to_string()));
        named_or_not(machine, "openstack", || has_ec2_files(machine, "openstack", TWO_KEYS));

        EC2.iter().for_each(|(path, _)| cloud.set(path, None));
        cloud.set("/openstack/latest/user_data", Some("data"));
        machine.exits(0, &["openstack"]);
        machine.has_files(&[
            ("provider", "openstack"),
            ("hostname", "a.novalocal"),
            ("instance_id", "d8e0"),
            ("userdata", "data"),
            (KEYS, TWO_KEYS),
        ]);
    });
}

#[test]
fn gcp_reads_instance_and_project_keys_and_either_userdata() {
    machine(|machine| {
        let attribute = |name| format!("/computeMetadata/v1/instance/attributes/{name}");
        let values = [
            ("/computeMetadata/v1/instance/hostname", "vm.c.project.internal"),
            (&attribute("ssh-keys"), "ann:ssh-ed25519 AAAA one"),
            ("/computeMetadata/v1/project/attributes/ssh-keys", "bob:ssh-rsa BBBB two\n"),
            (&attribute("userdata"), "as the manual says"),
        ];
        let cloud = Cloud::start_with(machine, LINK_LOCAL, &values, |request| {
            reply(403, "").filter(|_| request.header("metadata-flavor") != "Google")
        });
        let has = |keys, userdata| {
            let hostname = ("hostname", "vm.c.project.internal");
            machine.has_files(&[
                ("provider", "GCP"),
                hostname,
                (KEYS, keys),
                ("userdata", userdata),
            ]);
        };
        named_or_not(machine, "gcp", || has(TWO_KEYS, "as the manual says"));

        cloud.set(&attribute("block-project-ssh-keys"), Some("TRUE"));
        cloud.set(&attribute("user-data"), Some("aGk="));
        machine.exits(0, &["gcp"]);
        has("ssh-ed25519 AAAA one\n", "aGk=");

        cloud.set(&attribute("user-data-encoding"), Some("base64"));
        machine.exits(0, &["gcp"]);
        has("ssh-ed25519 AAAA one\n", "hi");
    });
}

#[test]
fn hetzner_uses_its_own_routes() {
    machine(|machine| {
        let own = [
            ("/hetzner/v1/metadata/hostname", "my-server"),
            ("/hetzner/v1/metadata/instance-id", "42"),
            ("/hetzner/v1/metadata/public-ipv4", "203.0.113.5"),
            ("/hetzner/v1/metadata/private-networks", "- ip: 10.0.0.2\n  alias_ips: []\n"),
            ("/hetzner/v1/metadata/public-keys", r#"["ssh-ed25519 AAAA one","ssh-rsa BBBB two"]"#),
        ];
        let _cloud =
            Cloud::start_with(machine, LINK_LOCAL, &[&EC2[..], &own].concat(), |request| {
                reply(204, "").filter(|_| request.line == "GET /hetzner/v1/userdata")
            });
        named_or_not(machine, "hetzner", || {
            machine.has_files(&[
                ("provider", "Hetzner"),
                ("hostname", "my-server"),
                ("instance_id", "42"),
                ("public_ipv4", "203.0.113.5"),
                ("local_ipv4", "10.0.0.2"),
                (KEYS, TWO_KEYS),
            ]);
        });
    });
}

/// For providers that store replies unchanged: each path, its file and its value.
fn copies(machine: &Machine, address: &str, names: [&str; 2], table: &[(&str, &str, &str)]) {
    let values = table.iter().map(|(path, _, value)| (*path, *value));
    let _cloud = Cloud::start(machine, address, &values.collect::<Vec<_>>());
    let mut files: Vec<_> = table.iter().map(|(_, file, value)| (*file, *value)).collect();
    files.retain(|(file, _)| !file.is_empty());
    files.push(("provider", names[1]));
    named_or_not(machine, names[0], || machine.has_files(&files));
}

#[test]
fn vultr() {
    let table = [
        ("/latest/meta-data/hostname", "", "from-the-ec2-paths"),
        ("/v1/hostname", "hostname", "vultr-guest"),
        ("/v1/interfaces/0/ipv4/address", "public_ipv4", "203.0.113.5"),
        ("/v1/interfaces/1/ipv4/address", "private_ipv4", "10.1.0.3"),
        ("/v1/interfaces/1/ipv4/netmask", "private_netmask", "255.255.240.0"),
        ("/v1/region/regioncode", "region_code", "EWR"),
        ("/v1/instanceid", "instance_id", "a747bfz"),
        ("/v1/public-keys", KEYS, TWO_KEYS),
        ("/user-data/user-data", "userdata", "data"),
    ];
    machine(|machine| copies(machine, LINK_LOCAL, ["vultr", "Vultr"], &table));
}

#[test]
fn digitalocean() {
    let table = [
        ("/metadata", "", "v1.json\nv1/"),
        ("/metadata/v1/hostname", "hostname", "droplet"),
        ("/metadata/v1/interfaces/public/0/ipv4/address", "public_ipv4", "203.0.113.5"),
        ("/metadata/v1/interfaces/private/0/ipv4/address", "private_ipv4", "10.132.0.2"),
        ("/metadata/v1/region", "region", "nyc3"),
        ("/metadata/v1/id", "id", "2756294"),
        ("/metadata/v1/public-keys", KEYS, TWO_KEYS),
        ("/metadata/v1/user-data", "userdata", "data"),
    ];
    machine(|machine| copies(machine, LINK_LOCAL, ["digitalocean", "DigitalOcean"], &table));
}

#[test]
fn metaldata() {
    let table = [
        ("/get/meta/hostname", "hostname", "rack-1\n"),
        ("/get/meta/public-ipv4", "public_ipv4", "203.0.113.5"),
        ("/get/meta/private-ipv4", "private_ipv4", "10.0.0.2"),
        ("/get/meta/failure-domain", "failure_domain", "row-a"),
        ("/get/meta/machine-id", "machine_id", "17"),
        ("/get/meta/machine-type", "machine_type", "large"),
        ("/get/meta/authorized-keys", KEYS, TWO_KEYS),
        ("/get/user", "userdata", "data"),
    ];
    machine(|machine| {
        copies(machine, "192.0.2.1", ["metaldata", "metaldata"], &table);
        assert_eq!(machine.hostname(), "rack-1");
    });
}

#[test]
fn scaleway_asks_from_a_low_port_and_reports_its_state() {
    machine(|machine| {
        let conf = "ID=4f1c\nHOSTNAME=scw-1\nLOCATION_ZONE_ID=par1\nPUBLIC_IP_ADDRESS=203.0.113.5\n\
            PRIVATE_IP=10.1.2.3\nSSH_PUBLIC_KEYS=2\nSSH_PUBLIC_KEYS_0='KEY FINGERPRINT'\n\
            SSH_PUBLIC_KEYS_0_KEY='ssh-ed25519 AAAA one'\nSSH_PUBLIC_KEYS_1_KEY='ssh-rsa BBBB two'\n";
        let values = [("/conf", conf), ("/user_data/cloud-init", "data")];
        let cloud = Cloud::start_with(machine, "169.254.42.42", &values, |request| {
            match request.line.as_str() {
                "GET /user_data/cloud-init" if request.port >= 1024 => reply(403, ""),
                "PATCH /state" => reply(200, "{}"),
                _ => None,
            }
        });
        named_or_not(machine, "scaleway", || {
            machine.has_files(&[
                ("provider", "Scaleway"),
                ("hostname", "scw-1"),
                ("instance_id", "4f1c"),
                ("instance_location", "par1"),
                ("public_ip", "203.0.113.5"),
                ("private_ip", "10.1.2.3"),
                ("userdata", "data"),
                (KEYS, TWO_KEYS),
            ]);
        });
        assert!(cloud.requests("PATCH").is_empty());
        machine.exits(0, &["scaleway", "--phone-home"]);
        assert_eq!(cloud.requests("PATCH /state")[0].body, r#"{"state_detail":"booted"}"#);
    });
}

#[test]
fn equinix_metal_is_read_over_verified_tls() {
    machine(|machine| {
        sh("cd /run; ip address add 192.0.2.2/32 dev lo
            openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test \
                -addext subjectAltName=DNS:metadata.packet.net \
                -addext basicConstraints=CA:FALSE -keyout key.pem -out cert.pem");
        let keys = ["ssh-ed25519 AAAA one", "ssh-rsa BBBB two"];
        let metadata = json!({"hostname": "metal-1", "ssh_keys": keys}).to_string();
        for (name, body) in [("metadata", metadata.as_str()), ("userdata", "data")] {
            let reply = format!("HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
            fs::write(format!("/run/{name}"), reply).unwrap();
        }
        let mut openssl = std::process::Command::new("openssl");
        openssl.args("s_server -HTTP -accept 192.0.2.2:443 -key key.pem -cert cert.pem".split(' '));
        let server = Process::start(openssl.current_dir("/run"));
        server.wait_for("ACCEPT");

        let output = machine.exits(1, &["equinixmetal", "--required", "--timeout", "0"]);
        assert!(output.contains("certificate"), "{output}");
        for args in [&["equinixmetal"][..], &["packet"], &[]] {
            _ = fs::remove_dir_all("/run/config");
            machine.exits(0, &[args, &["--ca-file", "/run/cert.pem"]].concat());
            machine.has_files(&[
                ("provider", "EquinixMetal"),
                ("hostname", "metal-1"),
                ("userdata", "data"),
                (KEYS, TWO_KEYS.trim_end()),
            ]);
        }
    });
}

#[test]
fn equinix_metal_drops_ipxe_scripts_and_phones_home_at_the_endpoint() {
    machine(|machine| {
        let values = [("/metadata", r#"{"error":"Not found"}"#), ("/userdata", "#!ipxe\nboot")];
        let cloud = Cloud::start_with(machine, "192.0.2.9", &values, |request| {
            reply(204, "").filter(|_| request.line == "POST /phone-home")
        });
        let args = ["packet", "--endpoint", "http://192.0.2.9", "--phone-home"];
        machine.exits(0, &args);
        machine.has_files(&[]);

        let metadata = json!({"hostname": "m", "phone_home_url": "http://tink.example/phone-home"});
        cloud.set("/metadata", Some(&metadata.to_string()));
        machine.exits(0, &args);
        machine.has_files(&[("provider", "EquinixMetal"), ("hostname", "m"), (KEYS, "")]);
        assert_eq!(cloud.requests("POST /phone-home").len(), 1);
    });
}

#[test]
fn mmds_reads_the_store_as_json_or_as_text() {
    machine(|machine| {
        let store = json!({"latest": {
            "meta-data": {"local-hostname": "vm-1", "public-keys": {"0": {"openssh-key": "key"}}},
            "user-data": {"app": {"content": "x"}},
        }})
        .to_string();
        let cloud = Cloud::start_with(machine, LINK_LOCAL, &[("/", &store)], |request| {
            demand_token("x-metadata", request)
        });
        machine.exits(0, &["mmds"]);
        machine.has_files(&[
            ("provider", "MMDS"),
            ("hostname", "vm-1"),
            ("local_hostname", "vm-1"),
            ("metadata 600", &store),
            ("userdata", r#"{"app":{"content":"x"}}"#),
            ("app", "x"),
            (KEYS, "key\n"),
        ]);
        assert_eq!(cloud.requests("GET /")[0].header("accept"), "application/json");

        EC2.iter().for_each(|(path, value)| cloud.set(path, Some(value)));
        cloud.set("/", Some("latest/"));
        cloud.set("/latest/meta-data/public-keys/", Some("0/"));
        machine.exits(0, &["mmds"]);
        has_ec2_files(machine, "MMDS", "ssh-ed25519 AAAA one");
    });
}
