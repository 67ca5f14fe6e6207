//! The agent against a real Firstlight server.

use std::fs;

use firstlight_testkit::{Server, eventually, run, sh};
use serde_json::{Value, json};

use crate::{
    cloud::LINK_LOCAL,
    clouds::KEYS,
    machine::machine,
    watch::{RECORD_KEYS, has_recorded},
};

const ID: &str = "5b1c0e3a-7d2f-4c55-9a10-2f6f3f1d8e01";
const USERDATA: &str = r#"{"motd":{"content":"hello"}}"#;

/// Within the namespace, a call to the server's address also comes from that address.
fn start(args: &[&str]) -> Server {
    sh(&format!("ip address add {LINK_LOCAL}/32 dev lo"));
    Server::start(&[&["--listen", "0.0.0.0:80"], args].concat())
}

fn apply(server: &Server, address: &str, metadata: Value) {
    server.apply(json!({"instances": [
        {"id": ID, "name": "web-1", "addresses": [address], "metadata": metadata, "userdata": USERDATA},
    ]}));
}

fn ticket_argument(server: &Server) -> String {
    let url = run(&mut server.cli(&["ticket", "web-1"]));
    format!("firstlight=http://{LINK_LOCAL}/t/{}", url.trim().split_once("/t/").unwrap().1)
}

fn phoned_home_at(server: &Server) -> Value {
    server.admin().get("/admin/v1/instances/web-1").json()["status"]["phoned_home_at"].clone()
}

#[test]
fn every_dialect_configures_the_machine_and_phones_home() {
    machine(|machine| {
        let server = start(&["--require-token"]);
        let metadata =
            json!({"facility": "ams1", "plan": "small", "ssh_keys": ["key one", "key two"]});
        apply(&server, LINK_LOCAL, metadata.clone());
        let common = [("hostname", "web-1"), ("userdata", USERDATA), ("motd", "hello")];
        let ec2 = [
            ("instance_id", ID),
            ("instance_type", "small"),
            ("local_hostname", "web-1"),
            ("local_ipv4", LINK_LOCAL),
        ];
        let document = metadata.to_string();
        let own = [
            ("availability_zone", "ams1"),
            ("metadata 600", &document),
            (KEYS, "key one\nkey two\n"),
        ];
        let as_ec2 = [("availability_zone", "ams1a"), (KEYS, "key one\nkey two")];
        for (args, provider, files) in [
            (&["aws"][..], "AWS", [&ec2[..], &as_ec2].concat()),
            (&["openstack"], "openstack", [&ec2[..], &as_ec2].concat()),
            (&["gcp"], "GCP", vec![own[2]]),
            (&["firstlight=http://169.254.169.254/"], "Firstlight", [&ec2[..], &own].concat()),
            (&[], "Firstlight", [&ec2[..], &own].concat()),
        ] {
            run(&mut server.cli(&["delete", "instance", "web-1"]));
            apply(&server, LINK_LOCAL, metadata.clone());
            assert!(phoned_home_at(&server).is_null());
            machine.exits(0, &[args, &["--phone-home"]].concat());
            machine.has_files(&[&common[..], &files, &[("provider", provider)]].concat());
            assert!(phoned_home_at(&server).is_string());
        }
        assert_eq!(machine.hostname(), "web-1");
    });
}

#[test]
fn binary_userdata_arrives_whole_without_any_metadata() {
    machine(|machine| {
        let server = start(&[]);
        let mut waiting = machine.start(&["-v", "firstlight", "--timeout=1h"]);
        waiting.wait_for("has no instance for this machine");
        server.apply(json!({"instances": [
            {"name": "bare", "addresses": [LINK_LOCAL], "userdata_base64": "H4sA/w=="},
        ]}));
        assert!(waiting.wait().success());

        for provider in ["firstlight", "aws", "gcp", "openstack"] {
            fs::remove_dir_all("/run/config").unwrap();
            machine.exits(0, &[provider]);
            assert_eq!(fs::read("/run/config/userdata").unwrap(), b"\x1f\x8b\0\xff", "{provider}");
            assert_eq!(machine.read("hostname").unwrap(), "bare");
        }
    });
}

#[test]
fn keys_rotate_by_long_poll_and_across_a_restart() {
    machine(|machine| {
        let mut server = start(&["--require-token"]);
        for provider in ["ticket", "firstlight", "gcp"] {
            let address = if provider == "ticket" { "192.0.2.10" } else { LINK_LOCAL };
            apply(&server, address, json!({"ssh_keys": ["one"]}));
            let provider =
                if provider == "ticket" { ticket_argument(&server) } else { provider.into() };
            _ = fs::remove_file("/run/seen");
            let _agent =
                machine.start(&[&provider, "--watch", "--interval=1h", "--on-change", RECORD_KEYS]);
            has_recorded(machine, "one\n");
            apply(&server, address, json!({"ssh_keys": ["two"]}));
            has_recorded(machine, "one\ntwo\n");
            server.restart();
            apply(&server, address, json!({"ssh_keys": ["three"]}));
            has_recorded(machine, "one\ntwo\nthree\n");
        }
    });
}

#[test]
fn an_expired_ticket_gives_way_only_to_the_same_instances_address() {
    machine(|machine| {
        let server = start(&["--ticket-ttl", "8s"]);
        apply(&server, "192.0.2.10", json!({"ssh_keys": ["one"]}));
        let other =
            json!({"name": "router", "addresses": [LINK_LOCAL], "metadata": {"ssh_keys": ["x"]}});
        server.apply(json!({"instances": [other]}));
        let ticket = ticket_argument(&server);
        let agent =
            machine.start(&[&ticket, "--watch", "--interval=50ms", "--on-change", RECORD_KEYS]);
        has_recorded(machine, "one\n");

        let once = || machine.agent(&[&ticket, "--root=/run/other"]).status().unwrap();
        eventually("the ticket's end", || (!once().success()).then_some(()));
        apply(&server, "192.0.2.10", json!({"ssh_keys": ["two"]}));
        agent.wait_for("401 Unauthorized (the ticket is not valid, or has expired)");

        run(&mut server.cli(&["delete", "instance", "router"]));
        apply(&server, LINK_LOCAL, json!({"ssh_keys": ["two"]}));
        has_recorded(machine, "one\ntwo\n");
    });
}
