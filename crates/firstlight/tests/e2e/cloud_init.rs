//! The crawler and the parsers of Debian 12's cloud-init. `first_boot` runs all of it.

use serde_json::{Value, json};

use crate::cloud::Cloud;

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
