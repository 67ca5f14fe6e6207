//! Interfaces and configuration: Firecracker's calls, snapshots and the state directory.

use std::fs;

use firstlight_testkit::{Mmds, Netns, sealed, sh};
use serde_json::json;

use super::{ADDRESS, JSON, filters, token, v2};

/// Each step of Firecracker's MMDS user guide, in its order.
#[test]
fn firecrackers_guide_works_with_curl() {
    sealed(|| {
        let (mmds, guest) = (Mmds::start(&[]), Netns::new("tap0"));
        let curl = format!("curl -q -sS --unix-socket {}", mmds.socket.display());
        let call = |method: &str, path: &str, body: &str| {
            let json = "-H 'Content-Type: application/json'";
            sh(&format!("{curl} -i -X {method} http://localhost{path} {json} -d '{body}'"))
        };
        let accepted = |method, path, body: &str| {
            let reply = call(method, path, body);
            assert!(reply.starts_with("HTTP/1.1 204"), "{reply}");
            reply.contains("\r\nDeprecation: true\r\n")
        };
        let get = |path: &str, options: &str| {
            guest.curl(&format!("http://169.254.170.2/{path}"), options).is(200).text()
        };
        let nic =
            r#"{"iface_id": "eth0", "guest_mac": "AA:FC:00:00:00:01", "host_dev_name": "tap0"}"#;
        accepted("PUT", "/network-interfaces/eth0", nic);
        assert!(accepted("PUT", "/mmds/config", r#"{"network_interfaces": ["eth0"]}"#));
        guest.curl("/latest/meta-data/credentials/secret-key", "").is(404);
        let moved = r#""network_interfaces": ["eth0"], "ipv4_address": "169.254.170.2""#;
        assert!(accepted("PUT", "/mmds/config", &format!("{{{moved}}}")));
        guest.sh("ip route del default; ip route add 169.254.170.2 dev eth0");

        let macs = json!({"02:29:96:8f:6a:2d": {"subnet-id": "subnet-be9b61d"}});
        let first = json!({"ami-id": "ami-12345678", "network": {"interfaces": {"macs": macs}}});
        accepted("PUT", "/mmds", &json!({"latest": {"meta-data": first}}).to_string());
        let subnet = "latest/meta-data/network/interfaces/macs/02:29:96:8f:6a:2d/subnet-id";
        assert_eq!(get(subnet, ""), "subnet-be9b61d");

        let members = r#""ami-id":"ami-87654321","reservation-id":"r-79054aef""#;
        let document = |rest| format!(r#"{{"latest":{{"meta-data":{{{members}{rest}}}}}}}"#);
        let refusal = call("PATCH", "/mmds", &document(","));
        assert!(refusal.starts_with("HTTP/1.1 400") && refusal.contains("trailing comma"));
        assert_eq!(get("latest/meta-data/ami-id", ""), "ami-12345678");
        accepted("PATCH", "/mmds", &document(r#","network":null"#));
        assert_eq!(sh(&format!("{curl} http://localhost/mmds")), document(""));

        assert_eq!(get("latest/meta-data", JSON), format!("{{{members}}}"));
        assert_eq!(get("latest/meta-data/ami-id", JSON), r#""ami-87654321""#);
        assert_eq!(get("latest", ""), "meta-data/");
        assert_eq!(get("latest/meta-data", "-H 'Accept: plain/text'"), "ami-id\nreservation-id");
        assert_eq!(get("latest/meta-data/ami-id", ""), "ami-87654321");

        assert!(!accepted("PUT", "/mmds/config", &format!(r#"{{{moved}, "version": "V2"}}"#)));
        let token = get("latest/api/token", "-X PUT -H 'X-metadata-token-ttl-seconds: 21600'");
        let token = format!("-H 'X-metadata-token: {token}'");
        assert_eq!(get("latest/meta-data", &token), "ami-id\nreservation-id");
        for key in ["old", "new"] {
            let patch = json!({"latest": {"meta-data": {"credentials": {"secret-key": key}}}});
            accepted("PATCH", "/mmds", &patch.to_string());
            assert_eq!(get("latest/meta-data/credentials/secret-key", &token), key);
        }
    });
}

#[test]
fn a_refused_configuration_names_its_cause_and_changes_nothing() {
    sealed(|| {
        let (mmds, guest) = (Mmds::start(&[]), Netns::new("tap0"));
        sh("ip link add br0 type bridge; ip tuntap add tun0 mode tun");
        mmds.attach("default", "tap0", json!({}));
        mmds.put("/mmds", json!("data"));
        let before = mmds.api.get("/vm/config").json();

        let (config, eth0) = ("/mmds/config", "/network-interfaces/eth0");
        let mmds_with = |key: &str, value| json!({"network_interfaces": ["eth0"], key: value});
        let nic = |id, device| json!({"iface_id": id, "host_dev_name": device});
        let nic_with = |key: &str| json!({"iface_id": "eth0", "host_dev_name": "tap0", key: "x"});
        let not_link_local = "MMMDS config error: The MMDS IPv4 address is not link local.";
        let mismatch = "The id from the path [eth0] does not match the id from the body [b]!";
        let taken = "tap0 belongs to interface eth0 of VM default";
        for (path, body, message) in [
            (config, mmds_with("ipv4_address", json!("10.0.0.1")), not_link_local),
            (config, json!({"network_interfaces": []}), "MMDS requests is empty."),
            (config, json!({"network_interfaces": ["b"]}), "any existing network interface."),
            (config, json!({}), "missing field `network_interfaces`"),
            (config, mmds_with("version", json!("V3")), "unknown variant `V3`"),
            (config, mmds_with("hop_limit", json!(0)), "expected a nonzero u8"),
            (config, mmds_with("verison", json!("V2")), "unknown field `verison`"),
            (eth0, nic("b", "tap0"), mismatch),
            (eth0, json!({"iface_id": "eth0"}), "missing field `host_dev_name`"),
            (eth0, nic_with("speed"), "unknown field `speed`"),
            (eth0, nic_with("guest_mac"), "is not a MAC address"),
            (eth0, nic("eth0", "/dev/tap0"), "is not an interface name"),
            (eth0, nic("eth0", "br0"), "br0 is a bridge device, not a tap or a veth"),
            (eth0, nic("eth0", "tun0"), "tun0 is a tun device, not a tap or a veth"),
            (eth0, nic("eth0", "lo"), "lo is one of the host's own interfaces"),
            ("/network-interfaces/a-b", nic("a-b", "tap1"), "alphanumeric characters"),
            ("/network-interfaces/eth1", nic("eth1", "tap0"), taken),
            ("/vms/other/network-interfaces/eth0", nic("eth0", "tap0"), taken),
        ] {
            mmds.api.send("PUT", path, body).is(400).says(r#"{"fault_message":"#).says(message);
        }
        assert_eq!(mmds.api.get("/vm/config").json(), before);
        assert_eq!(mmds.api.get("/vms").json().as_array().unwrap().len(), 1);
        assert_eq!((filters("tap0"), filters("br0")), (1, 0));
        assert_eq!(guest.curl("/", "").text(), "data");
    });
}

#[test]
fn only_listed_interfaces_have_access() {
    sealed(|| {
        let (mmds, [first, second]) = (Mmds::start(&[]), ["tap0", "tap1"].map(Netns::new));
        let limiter = json!({"ops": {"size": 100, "refill_time": 1000}});
        let eth1 = json!({"iface_id": "eth1", "host_dev_name": "tap1", "mtu": 1500,
            "rx_rate_limiter": limiter, "tx_rate_limiter": limiter});
        let allow =
            |ids| mmds.put("/mmds/config", json!({"network_interfaces": ids, "version": "V2"}));
        mmds.attach("default", "tap0", v2());
        mmds.put("/network-interfaces/eth1", eth1.clone());
        assert_eq!(mmds.api.get("/network-interfaces/eth1").json(), eth1);
        mmds.put("/mmds", json!("data"));
        second.hears_nothing_from(ADDRESS);

        allow(json!(["eth0", "eth1"]));
        let token = token(&first, 600);
        assert_eq!(second.curl("/", &token).text(), "data");
        allow(json!(["eth1"]));
        first.hears_nothing_from(ADDRESS);
        mmds.wait_for_state("default", "blocked");

        mmds.put("/network-interfaces/eth1", eth1);
        second.hears_nothing_from(ADDRESS);
        assert_eq!((filters("tap0"), filters("tap1")), (1, 1));
        mmds.api.send("DELETE", "/network-interfaces/eth1", "").is(204);
        mmds.api.send("DELETE", "/network-interfaces/eth1", "").is(404);
        assert_eq!((filters("tap0"), filters("tap1")), (1, 0));
    });
}

#[test]
fn the_configuration_reads_back_as_firecrackers_does() {
    sealed(|| {
        let mmds = Mmds::start(&[]);
        let mut interfaces = Vec::new();
        for (id, device) in [("eth0", "tap0"), ("eth1", "tap1")] {
            let path = format!("/network-interfaces/{id}");
            mmds.put(&path, json!({"iface_id": id, "host_dev_name": device}));
            interfaces.push(json!({"iface_id": id, "host_dev_name": device, "guest_mac": null,
                "mtu": null, "rx_rate_limiter": null, "tx_rate_limiter": null}));
        }
        let whole = |config| json!({"network-interfaces": interfaces, "mmds-config": config});
        assert_eq!(mmds.api.get("/vm/config").json(), whole(json!(null)));

        mmds.put("/mmds/config", json!({"network_interfaces": ["eth1", "eth0", "eth1"]}));
        let config = json!({"version": "V1", "network_interfaces": ["eth0", "eth1"],
            "ipv4_address": "169.254.169.254", "imds_compat": false});
        assert_eq!(mmds.api.get("/mmds/config").json(), config);
        assert_eq!(mmds.api.get("/vm/config").json(), whole(config.clone()));

        mmds.put("/vm/config", whole(config.clone()));
        assert_eq!(mmds.api.get("/vm/config").json(), whole(config));
    });
}

#[test]
fn a_clone_gets_the_configuration_but_neither_data_nor_key() {
    sealed(|| {
        let (mmds, [original, clone]) = (Mmds::start(&[]), ["tap0", "tap1"].map(Netns::new));
        mmds.attach("original", "tap0", json!({"version": "V2", "imds_compat": true}));
        mmds.put("/vms/original/mmds", json!({"a": "secret"}));
        let old_token = token(&original, 600);

        let mut snapshot = mmds.api.get("/vms/original/vm/config").json();
        snapshot["network-interfaces"][0]["host_dev_name"] = json!("tap1");
        mmds.put("/vms/clone/vm/config", snapshot);
        clone.curl("/a", &old_token).is(401);
        clone.curl("/a", &token(&clone, 600)).is(404);
        assert_eq!(mmds.api.get("/vms/clone/mmds/config").json()["imds_compat"], true);

        mmds.put("/vms/clone/mmds", json!({"a": "another"}));
        assert_eq!(clone.curl("/a", &token(&clone, 600)).text(), "another");
        assert_eq!(original.curl("/a", &old_token).text(), "secret");
    });
}

#[test]
fn a_restart_keeps_the_configuration_but_neither_data_nor_key() {
    sealed(|| {
        let (mut mmds, guest) = (Mmds::start(&["--state-dir", "/run/state"]), Netns::new("tap0"));
        mmds.attach("web", "tap0", v2());
        mmds.attach("removed", "tap1", v2());
        mmds.api.send("DELETE", "/vms/removed", "").is(204);
        mmds.put("/vms/web/mmds", json!({"a": "secret"}));
        let old_token = token(&guest, 600);

        mmds.restart();
        guest.curl("/a", &old_token).is(401);
        guest.curl("/a", &token(&guest, 600)).is(404);
        assert_eq!((sh("ls -A /run/state"), filters("tap0")), ("web.vm.json\n".to_owned(), 1));
        let saved: serde_json::Value = sh("cat /run/state/*").parse().unwrap();
        let expected = json!({
            "network-interfaces": [{"iface_id": "eth0", "host_dev_name": "tap0"}],
            "mmds-config": {"version": "V2", "network_interfaces": ["eth0"], "imds_compat": false},
        });
        assert_eq!(saved, expected);

        sh("mount --bind /run/state /run/state; mount -o remount,bind,ro /run/state");
        let downgrade = json!({"network_interfaces": ["eth0"]});
        mmds.api.send("PUT", "/vms/web/mmds/config", downgrade).is(500).says("Read-only");
        guest.curl("/a", "").is(401);
    });
}

#[test]
fn firecrackers_configuration_file_sets_up_the_default_vm() {
    sealed(|| {
        let guest = Netns::new("tap0");
        let config = json!({
            "boot-source": {"kernel_image_path": "vmlinux"},
            "network-interfaces": [{"iface_id": "1", "host_dev_name": "tap0", "guest_mac": null}],
            "mmds-config": {"network_interfaces": ["1"], "ipv4_address": null},
        });
        fs::write("/run/vm.json", config.to_string()).unwrap();
        fs::write("/run/data.json", r#"{"a": "b"}"#).unwrap();
        let _mmds = Mmds::start(&["--config-file", "/run/vm.json", "--metadata", "/run/data.json"]);
        assert_eq!(guest.curl("/a", "").text(), "b");
    });
}
