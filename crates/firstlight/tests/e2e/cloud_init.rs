//! Debian's cloud-init, given only DMI values and config.

use serde_json::{Value, json};

use crate::cloud::Cloud;

/// The guest is a chroot on the test machine's kernel, with no disk or link of its own.
const CHROOT_CONFIG: &str = "growpart: {mode: 'off'}\nresize_rootfs: false\nssh_genkeytypes: []\nnetwork: {config: disabled}\n";
const AWS_UUID: &str = "ec2f6c1d-8a47-4e0b-9c35-71d2be04a9e6";

fn writes(path: &str) -> String {
    format!("#cloud-config\nbootcmd: []\nwrite_files: [{{path: {path}, content: grüß}}]\n")
}

/// Runs `cloud-init init`, checks what every source must set, and returns its `v1` facts.
fn boot(cloud: &Cloud, source: &str, config: &str) -> Value {
    cloud.patch(
        json!({"userdata": writes("/from-userdata"), "vendordata": "#!/bin/sh\necho vendor\n"}),
    );
    let guest = &cloud.guest;
    guest.write(
        "/etc/cloud/cloud.cfg.d/99-test.cfg",
        &format!("{CHROOT_CONFIG}datasource_list: [{source}]\n{config}"),
    );
    guest.sh("cloud-init init || { tail -60 /var/log/cloud-init.log; exit 1; }");
    assert_eq!(guest.read("/proc/sys/kernel/hostname"), "cache-7\n");
    assert_eq!(guest.read("/from-userdata"), "grüß");
    let keys = guest.read("/home/debian/.ssh/authorized_keys");
    let mut keys: Vec<_> = keys.lines().collect();
    keys.sort_unstable();
    assert_eq!(json!(keys), cloud.metadata["ssh_keys"]);
    let facts = serde_json::from_str::<Value>(&guest.read("/run/cloud-init/instance-data.json"))
        .unwrap()["v1"]
        .take();
    assert_eq!(facts["instance_id"], cloud.metadata["id"]);
    facts
}

fn assert_vendordata(cloud: &Cloud) {
    assert_eq!(
        cloud.guest.sh("cat /var/lib/cloud/instance/scripts/vendor/*"),
        "#!/bin/sh\necho vendor\n"
    );
}

#[test]
fn ec2_without_tokens() {
    Cloud::run(&[], |cloud| {
        cloud.guest.set_dmi(&[]);
        boot(&cloud, "Ec2", "datasource: {Ec2: {strict_id: false}}");
        let zone = cloud.guest.sh("cloud-init query ds.meta_data.placement.availability_zone");
        assert_eq!(zone, "osl2a\n");
    });
}

#[test]
fn ec2_with_required_tokens() {
    Cloud::run(&["--require-token", "--token-hop-limit", "1"], |cloud| {
        cloud.guest.set_dmi(&[("product_uuid", AWS_UUID), ("product_serial", AWS_UUID)]);
        let facts = boot(&cloud, "Ec2", "");
        assert_eq!(
            [&facts["cloud_name"], &facts["region"], &facts["availability_zone"]],
            ["aws", "osl2", "osl2a"]
        );
    });
}

#[test]
fn nocloud_with_a_ticket_and_phone_home() {
    Cloud::run(&["--require-token"], |cloud| {
        let ticket =
            cloud.server.admin().send("POST", &format!("{}/ticket", cloud.path()), "").json();
        let url = ticket["url"].as_str().unwrap();
        cloud.guest.set_dmi(&[("product_serial", &format!("ds=nocloud-net;s={url}/nocloud/"))]);
        boot(&cloud, "NoCloud", &format!("phone_home: {{url: '{url}/phone-home', tries: 1}}"));
        assert_vendordata(&cloud);
        cloud.guest.sh("cloud-init single --name phone_home");
        assert!(
            cloud.server.admin().get(&cloud.path()).json()["status"]["phoned_home_at"].is_string()
        );
    });
}

#[test]
fn openstack() {
    Cloud::run(&[], |cloud| {
        cloud.guest.set_dmi(&[("product_name", "OpenStack Nova")]);
        assert_eq!(boot(&cloud, "OpenStack", "")["availability_zone"], "osl2");
        assert_vendordata(&cloud);
    });
}

#[test]
fn gce() {
    Cloud::run(&[], |cloud| {
        cloud.guest.set_dmi(&[("product_name", "Google Compute Engine")]);
        let config =
            "datasource: {GCE: {metadata_url: 'http://169.254.169.254/computeMetadata/v1/'}}";
        assert_eq!(boot(&cloud, "GCE", config)["availability_zone"], "osl2");
    });
}

#[test]
fn its_crawler_reads_hollows_tree() {
    Cloud::run(&[], |cloud| {
        let tree = cloud.python(
            "import json\nfrom cloudinit.sources.helpers import ec2\n\
             print(json.dumps(ec2.get_instance_metadata('2009-04-04')))",
        );
        assert_eq!(
            [&tree["local-hostname"], &tree["public-keys"]],
            [&cloud.metadata["hostname"], &cloud.metadata["ssh_keys"]]
        );
        assert_eq!(tree["operating-system"]["license-activation"]["state"], "unlicensed");
    });
}

#[test]
fn its_parsers_make_one_network_of_both_forms() {
    Cloud::run(&["--nameservers", "192.0.2.53"], |cloud| {
        cloud.guest.sh("curl -fsSO 169.254.169.254/nocloud/network-config
             curl -fsSO 169.254.169.254/openstack/latest/network_data.json");
        for (file, kind, ipv6_route) in [
            ("network-config", "yaml", "2000::/3"),
            ("network_data.json", "network_data.json", "inet6 default"),
        ] {
            let rendered = cloud.guest.sh(&format!(
                "cloud-init devel net-convert -p {file} -k {kind} -D debian -O eni -d /{kind}.d -m lo,00:00:00:00:00:00
                 cat /{kind}.d/etc/network/interfaces.d/*"
            ));
            assert_eq!(rendered.matches("bond-master bond0").count(), 2, "{rendered}");
            for line in [
                "802.3ad",
                "address 198.51.100.43/29",
                "address 2001:db8:4a:100::3/64",
                "address 10.66.4.130/29",
                "default gw 198.51.100.41",
                &format!("{ipv6_route} gw 2001:db8:4a:100::1"),
                "172.20.0.0/16 gw 10.66.4.129",
                "192.0.2.53",
            ] {
                assert!(rendered.contains(line), "{line} is not in:\n{rendered}");
            }
        }
    });
}

#[test]
fn its_yaml_parser_reads_odd_text_as_it_went_in() {
    Cloud::run(&[], |cloud| {
        let text = json!([
            "52:54:00:12:34:56",
            "no",
            "~",
            "1_000",
            "2026-01-01",
            "=",
            "<<",
            "a: b\n- c",
            " #x ",
            "'\"\\",
            "\u{0}\u{7f}\u{85}\u{a0}\u{2028}\u{feff}\u{fffe}\u{ffff}🙂",
            "x\u{85}y",
            "x\u{2028} y",
            "x\u{ffff}",
            "\t",
            "",
        ]);
        let keys: Value =
            text.as_array().unwrap().iter().map(|key| (key.as_str().unwrap(), 1)).collect();
        let config = json!({"version": 2, "text": text, "keys": keys});
        cloud.patch(json!({"network_config": config}));
        let parsed = cloud.python(
            "import json\nfrom cloudinit import safeyaml, url_helper\n\
             reply = url_helper.readurl('http://169.254.169.254/nocloud/network-config')\n\
             print(json.dumps(safeyaml.load(reply.contents)))",
        );
        assert_eq!(parsed, config);
    });
}
