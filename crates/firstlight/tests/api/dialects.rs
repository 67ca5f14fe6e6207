//! One record, as each cloud's clients see it.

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
        for file in ["user-data", "vendor-data", "network-config"] {
            assert_eq!(guest.get(&format!("/nocloud/{file}")).is(200).text(), "");
        }
        guest.get("/openstack/2018-08-27/user_data").is(404);
        guest.get("/openstack/2018-08-27/network_data.json").is(404);
    }
}

#[test]
fn network_config_is_derived_unless_the_record_has_its_own() {
    let server = serving_equinix();
    let guest = server.guest(EQUINIX_IP);
    let config =
        firstlight_manifest::parse_yaml(&guest.get("/nocloud/network-config").text()).unwrap();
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
