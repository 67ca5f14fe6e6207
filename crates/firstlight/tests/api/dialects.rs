//! One record, as each cloud's clients see it.

use firstlight_manifest::parse_yaml;
use firstlight_testkit::Server;
use serde_json::json;

use crate::fixtures::{EQUINIX_IP, equinix, id, put};

fn serving_equinix() -> Server {
    let server = Server::start(&["--nameservers", "192.0.2.53"]);
    let mut record = equinix();
    record["metadata"]["spot"] = json!({"termination_time": "2027-01-01T01:00:00+01:00"});
    server.admin().send("POST", "/device-metadata", record).is(200);
    server
}

#[test]
fn ec2_is_the_same_at_every_version() {
    let server = serving_equinix();
    let guest = server.guest(EQUINIX_IP);
    let versions = guest.get("/").text();
    assert!(versions.ends_with("\nlatest"));
    for version in versions.lines().filter(|version| *version != "2009-04-04").chain(["2031-12-01"])
    {
        assert_eq!(guest.get(&format!("/{version}")).text(), "dynamic/\nmeta-data/");
    }
    for (path, value) in [
        ("public-keys", "0=key-0\n1=key-1"),
        ("public-keys/1/", "openssh-key"),
        ("placement/availability-zone/", "osl2a"),
        ("placement/region", "osl2"),
        ("instance-type", "m2.large.x86"),
        ("network/interfaces/macs", "52:54:00:31:07:10/\n52:54:00:31:07:11/"),
        ("network/interfaces/macs/52:54:00:31:07:10/subnet-ipv4-cidr-block", "10.66.4.128/29"),
        ("spot/instance-action", r#"{"action":"terminate","time":"2027-01-01T00:00:00Z"}"#),
        ("tags/instance/tier", "edge"),
    ] {
        let path = format!("/latest/meta-data/{path}");
        assert_eq!(guest.get(&path).is(200).text(), value);
        assert_eq!(
            guest.send("HEAD", &path, "").is(200).header("content-length"),
            value.len().to_string()
        );
    }
    assert_eq!(
        guest.get("/latest/dynamic/instance-identity/document").json()["privateIp"],
        "10.66.4.130"
    );
    guest.get("/latest/meta-data/iam/security-credentials/").is(404);
    server.guest("127.0.0.21").get("/").is(404);
}

#[test]
fn a_record_with_only_an_id_and_an_address_works_in_every_dialect() {
    let server = Server::start(&[]);
    for instance in
        [json!({"addresses": ["127.0.1.1"]}), json!({"addresses": ["127.0.1.1"], "metadata": null})]
    {
        put(&server, &id(1), instance);
        let guest = server.guest("127.0.1.1").with("metadata-flavor", "Google");
        for path in [
            "/2009-04-04/meta-data/instance-id",
            "/latest/meta-data/instance-id",
            "/nocloud/meta-data",
            "/openstack/latest/meta_data.json",
            "/computeMetadata/v1/instance/id",
        ] {
            guest.get(path).is(200).says(&id(1));
        }
        for (file, status) in [("user-data", 200), ("vendor-data", 200), ("network-config", 204)] {
            assert_eq!(guest.get(&format!("/nocloud/{file}")).is(status).text(), "");
        }
        for directory in ["network/interfaces/macs", "tags/instance"] {
            assert_eq!(guest.get(&format!("/latest/meta-data/{directory}/")).is(200).text(), "");
        }
        assert!(!guest.get("/latest/meta-data/").text().contains("network"));
        guest.get("/openstack/2018-08-27/user_data").is(404);
        guest.get("/openstack/2018-08-27/network_data.json").is(404);
    }
}

#[test]
fn network_config_is_derived_unless_the_record_has_its_own() {
    let server = serving_equinix();
    let guest = server.guest(EQUINIX_IP);
    let config = parse_yaml(&guest.get("/nocloud/network-config").text()).unwrap();
    let bond = &config["bonds"]["bond0"];
    assert_eq!(
        bond["addresses"],
        json!(["198.51.100.43/29", "2001:db8:4a:100::3/64", "10.66.4.130/29"])
    );
    let destinations = bond["routes"].as_array().unwrap().iter().map(|route| &route["to"]);
    assert_eq!(
        destinations.collect::<Vec<_>>(),
        ["0.0.0.0/0", "::/0", "2000::/3", "10.0.0.0/8", "172.20.0.0/16"]
    );
    let data = guest.get("/openstack/latest/network_data.json").json();
    assert_eq!(data["links"][2]["bond_links"], json!(["eth0", "eth1"]));
    assert_eq!(data["services"], json!([{"type": "dns", "address": "192.0.2.53"}]));

    let path = format!("/admin/v1/instances/{}", equinix()["id"].as_str().unwrap());
    server.admin().send("PATCH", &path, json!({"network_data": {"links": []}})).is(200);
    assert_eq!(guest.get("/openstack/latest/network_data.json").json(), json!({"links": []}));
    assert_eq!(guest.get("/nocloud/network-config").text(), "");
}

#[test]
fn gce_reads_one_value_in_each_format() {
    let server = serving_equinix();
    server.guest(EQUINIX_IP).get("/computeMetadata/v1/instance/id").is(403);
    let guest = server.guest(EQUINIX_IP).with("metadata-flavor", "Google");
    guest.with("x-forwarded-for", "10.0.0.1").get("/computeMetadata/v1/instance/id").is(403);
    let get = |path: &str| guest.get(&format!("/computeMetadata/v1/{path}"));
    for (path, value) in [
        ("", "instance/\nproject/\n"),
        ("?alt=json", r#"["instance/","project/"]"#),
        ("instance/hostname", "cache-7"),
        ("instance/hostname?alt=json", r#""cache-7""#),
        ("instance/tags", r#"["cache","tier=edge"]"#),
        ("instance/tags?alt=text", "cache\ntier=edge\n"),
        ("instance/attributes/serial", "9007199254740993"),
        (
            "project/?recursive=True",
            r#"{"attributes":{},"numericProjectId":0,"projectId":"firstlight"}"#,
        ),
        (
            "instance/network-interfaces/0/access-configs?recursive=true&alt=text",
            "0/external-ip 198.51.100.43\n0/type ONE_TO_ONE_NAT\n",
        ),
    ] {
        let reply = get(path).is(200);
        assert_eq!([reply.text().as_str(), reply.header("metadata-flavor")], [value, "Google"]);
    }
    assert!(get("?recursive=true").json()["instance"]["attributes"]["ssh-keys"].is_string());
    get("instance/nothing").is(404);
    get("instance/id?alt=xml").is(400).says("alt");
}

#[test]
fn phoning_home_is_recorded_whatever_its_body() {
    let server = Server::start(&[]);
    for (n, body) in
        ["pub_key_rsa=N%2FA&hostname=a", r#"{"state": "running"}"#, ""].into_iter().enumerate()
    {
        let (name, ip) = (format!("m{n}"), format!("127.0.1.{n}"));
        put(&server, &name, json!({"addresses": [ip]}));
        let phoned = || {
            server.admin().get(&format!("/admin/v1/instances/{name}")).json()["status"]["phoned_home_at"].is_string()
        };
        assert!(!phoned());
        server.guest(&ip).send("POST", "/phone-home", body).is(200);
        assert!(phoned());
    }
    server.guest("127.0.2.1").send("POST", "/phone-home", "").is(404);
}

#[test]
fn the_2009_version_has_awss_shape_on_request() {
    let server = Server::start(&["--ec2-2009", "aws"]);
    server.admin().send("POST", "/device-metadata", equinix()).is(200);
    let guest = server.guest(EQUINIX_IP);
    for path in [
        "",
        "/meta-data/",
        "/meta-data/public-keys",
        "/meta-data/public-keys/1/openssh-key",
        "/meta-data/placement/availability-zone",
        "/dynamic/instance-identity/document",
    ] {
        let latest = guest.get(&format!("/latest{path}")).is(200).text();
        assert_eq!(guest.get(&format!("/2009-04-04{path}")).is(200).text(), latest);
    }
    guest.get("/2009-04-04/user-data").is(404);
    guest.get("/2009-04-04x/meta-data/").is(404);
    guest.send("PUT", "/2009-04-04/api/token", "").is(403);
    server.guest("127.0.0.21").get("/2009-04-04/meta-data/").is(404);
}

#[test]
fn ec2_lists_the_items_that_only_hollow_has() {
    let server = serving_equinix();
    let guest = server.guest(EQUINIX_IP);
    let listing = guest.get("/2021-03-23/meta-data/").text();
    for item in guest.get("/2009-04-04/meta-data/").text().lines() {
        let is_listed = |line: &str| line.trim_end_matches('/') == item.trim_end_matches('/');
        assert!(listing.lines().any(is_listed), "{item} is not in:\n{listing}");
    }
    for item in ["facility", "iqn", "plan", "public-ipv6", "operating-system/image-tag"] {
        let hollows = guest.get(&format!("/2009-04-04/meta-data/{item}")).is(200).text();
        assert_eq!(guest.get(&format!("/2021-03-23/meta-data/{item}")).is(200).text(), hollows);
    }
}

#[test]
fn a_bare_record_has_what_each_cloud_always_serves() {
    let server = Server::start(&[]);
    put(&server, "bare", json!({"addresses": ["127.0.1.1"], "macs": ["52:54:00:00:00:01"]}));
    let guest = server.guest("127.0.1.1").with("metadata-flavor", "Google");
    for (prefix, items) in [
        (
            "/latest/meta-data",
            "ami-id ami-launch-index ami-manifest-path events/maintenance/scheduled \
             instance-action instance-type placement/availability-zone-id profile reservation-id \
             security-groups services/domain services/partition",
        ),
        (
            "/latest/meta-data/network/interfaces/macs/52:54:00:00:00:01",
            "interface-id local-hostname local-ipv4s owner-id security-group-ids security-groups \
             subnet-id vpc-id",
        ),
        (
            "/computeMetadata/v1/instance",
            "cpu-platform machine-type maintenance-event preempted scheduling/automatic-restart \
             scheduling/on-host-maintenance scheduling/preemptible virtual-clock/drift-token",
        ),
        ("/openstack/2013-04-04", "password"),
    ] {
        for item in items.split_whitespace() {
            assert_ne!(guest.get(&format!("{prefix}/{item}")).is(200).text(), "", "{item}");
        }
    }
    let empty = json!({"links": [], "networks": [], "services": []});
    assert_eq!(guest.get("/openstack/latest/network_data.json").is(200).json(), empty);
    // Like AWS, only an instance with a role has this.
    guest.get("/latest/meta-data/iam/info").is(404);
    let iam = json!({"role": "backup", "access_key_id": "id", "secret_access_key": "secret"});
    put(&server, "bare", json!({"addresses": ["127.0.1.1"], "metadata": {"iam": iam, "spot": {}}}));
    let arn = guest.get("/latest/meta-data/iam/info").json()["InstanceProfileArn"].take();
    assert_eq!(arn, "arn:aws:iam::000000000000:instance-profile/backup");
    assert_eq!(guest.get("/computeMetadata/v1/instance/scheduling/preemptible").text(), "TRUE");
}

#[test]
fn a_gce_id_is_a_number_only_where_the_record_asks() {
    let server = Server::start(&[]);
    let guest = server.guest("127.0.1.1").with("metadata-flavor", "Google");
    for (metadata, gce_id, ec2_id) in [
        (json!({}), json!(id(1)), id(1).as_str()),
        (json!({"gce_id": "none"}), json!(id(1)), &id(1)),
        (json!({"gce_id": u64::MAX}), json!(u64::MAX), &id(1)),
        (json!({"gce_id": "42"}), json!(42), &id(1)),
        (json!({"id": 7}), json!(7), "7"),
        // Half of the first 64 bits of SHA-256("abc"). No release may change this.
        (json!({"id": "abc", "gce_id": "auto"}), json!(0xba78_16bf_8f01_cfea_u64 / 2), "abc"),
    ] {
        put(&server, &id(1), json!({"addresses": ["127.0.1.1"], "metadata": metadata}));
        let reply = guest.get("/computeMetadata/v1/instance/?recursive=true");
        assert_eq!(reply.header("content-type"), "application/json");
        assert_eq!(reply.json()["id"], gce_id);
        let text = guest.get("/computeMetadata/v1/instance/id").text();
        assert_eq!(text, gce_id.to_string().trim_matches('"'));
        assert_eq!(guest.get("/latest/meta-data/instance-id").text(), ec2_id);
    }
}

#[test]
fn a_guest_is_told_only_the_interface_names_that_its_record_gives() {
    let server = Server::start(&[]);
    let guest = server.guest("127.0.1.1");
    let mac = "52:54:00:00:00:0A";
    for (interfaces, name) in [
        (json!([]), None),
        (json!([{"mac": mac}]), None),
        (json!([{"mac": mac, "name": "not a name"}]), None),
        (json!([{"mac": mac, "name": "eth0"}]), Some("eth0")),
    ] {
        let network = json!({"interfaces": interfaces, "addresses": [{"address": "192.0.2.2/24"}]});
        let metadata = json!({"network": network});
        put(&server, "a", json!({"addresses": ["127.0.1.1"], "macs": [mac], "metadata": metadata}));
        let config = parse_yaml(&guest.get("/nocloud/network-config").text()).unwrap();
        assert_eq!(config["ethernets"]["eth0"]["addresses"], json!(["192.0.2.2/24"]));
        assert_eq!(config["ethernets"]["eth0"]["set-name"].as_str(), name);
        let data = guest.get("/openstack/latest/network_data.json").json();
        assert_eq!(data["links"][0]["name"].as_str(), name);
    }
}

#[test]
fn talos_gets_a_bonds_link_check_as_a_number() {
    let server = serving_equinix();
    for (user_agent, interval) in
        [("Go-http-client/1.1", json!(100)), ("Cloud-Init/25.1", json!("100"))]
    {
        let guest = server.guest(EQUINIX_IP).with("user-agent", user_agent);
        let config = parse_yaml(&guest.get("/nocloud/network-config").text()).unwrap();
        assert_eq!(config["bonds"]["bond0"]["parameters"]["mii-monitor-interval"], interval);
    }
}

#[test]
fn vendordata_that_phones_home_follows_the_record_and_the_caller() {
    let server = Server::start(&[]);
    server.apply(json!({"profiles": [{"name": "install", "kernel": "k"}]}));
    for own in ["#!/bin/a".to_owned(), format!("#!/bin/b {}", "x".repeat(1 << 20))] {
        let boot = json!({"profile": "install", "once": true});
        put(&server, "a", json!({"addresses": ["127.0.1.1"], "vendordata": own, "boot": boot}));
        for host in ["one.example", "two.example"] {
            for path in ["/nocloud/vendor-data", "/openstack/latest/vendor_data.json"] {
                let text = server.guest("127.0.1.1").with("host", host).get(path).is(200).text();
                assert!(text.contains(&own) && text.contains(&format!("http://{host}")), "{path}");
            }
        }
    }
}

#[test]
fn gce_caches_a_large_records_answers_and_no_invented_path() {
    let server = Server::start(&[]);
    let guest = server.guest("127.0.1.1").with("metadata-flavor", "Google");
    let cached_bytes = || {
        let metrics = server.admin().get("/metrics").text();
        let line = metrics.lines().find_map(|line| line.strip_prefix("firstlight_cached_bytes "));
        line.unwrap().parse::<usize>().unwrap()
    };
    for letter in ["a", "b"] {
        let userdata = letter.repeat(1 << 20);
        put(&server, "large", json!({"addresses": ["127.0.1.1"], "userdata": userdata}));
        let path = "/computeMetadata/v1/instance/attributes/user-data";
        assert!(guest.get(path).text() == userdata);
        // The record, the view and the answer.
        let size = cached_bytes();
        assert_eq!(size >> 20, 3);
        assert!(guest.get(&format!("{path}/")).text() == userdata);
        for path in ["nothing", "network-interfaces/00/", "tags/0"] {
            guest.get(&format!("/computeMetadata/v1/instance/{path}")).is(404);
        }
        assert_eq!(cached_bytes(), size);
    }
}
