//! Derived network configs, judged by the routes that the guest's kernel ends up with.

use firstlight_testkit::sh;
use serde_json::{Value, json};

use super::machine::{MAC, Machine, Release, Renderer, on_each_release};

on_each_release!(
    nocloud_by_url_leaves_a_busy_link_its_name,
    openstack_renames_a_link_that_the_record_names_and_uses_dhcp,
    openstack_reaches_a_gateway_outside_the_subnet_with_ifupdown,
    openstack_reaches_a_gateway_outside_the_subnet_with_netplan,
    a_nocloud_disk_reaches_a_gateway_outside_the_subnet_with_netplan,
    a_nocloud_disk_bonds_links_that_the_record_does_not_name,
    a_config_drive_bonds_links_that_the_record_does_not_name,
);

const SECOND_MAC: &str = "52:54:00:31:07:11";

fn set_network(machine: &Machine, network: Value) {
    machine.patch(json!({"macs": [MAC], "metadata": {"network": network}}));
}

fn nocloud_by_url_leaves_a_busy_link_its_name(release: Release) {
    Machine::run(release, &["--nameservers=192.0.2.53"], |mut machine| {
        let addresses = json!([
            {"address": "192.0.2.10/24", "gateway": "192.0.2.1"},
            {"address": "2001:db8::10/64", "gateway": "fe80::1"},
        ]);
        set_network(&machine, json!({"addresses": addresses}));
        machine.guest.set_kernel_arguments("ds=nocloud;s=http://192.0.2.1/nocloud/;dsmode=net");
        machine.boot("NoCloud");
        let config = machine.guest.sh("cat /etc/network/interfaces.d/*");
        // Only since 24.3 does cloud-init fetch a network config.
        let is_static = config.contains("iface ens3 inet static");
        assert_eq!(is_static, release == Release::Debian13, "{config}");
    });
}

fn openstack_renames_a_link_that_the_record_names_and_uses_dhcp(release: Release) {
    Machine::run(release, &[], |mut machine| {
        set_network(&machine, json!({"interfaces": [{"name": "uplink", "mac": MAC}]}));
        machine.set_dmi("product_name", "OpenStack Nova");
        machine.boot("OpenStack");
        machine.routes("198.51.100.1", "192.0.2.1 dev uplink");
    });
}

fn openstack_reaches_a_gateway_outside_the_subnet_with_ifupdown(release: Release) {
    reaches_a_gateway_outside_the_subnet(release, Renderer::Ifupdown, "OpenStack");
}

fn openstack_reaches_a_gateway_outside_the_subnet_with_netplan(release: Release) {
    reaches_a_gateway_outside_the_subnet(release, Renderer::Netplan, "OpenStack");
}

fn a_nocloud_disk_reaches_a_gateway_outside_the_subnet_with_netplan(release: Release) {
    reaches_a_gateway_outside_the_subnet(release, Renderer::Netplan, "NoCloud");
}

fn reaches_a_gateway_outside_the_subnet(release: Release, renderer: Renderer, source: &str) {
    Machine::run(release, &["--nameservers=192.0.2.53"], |mut machine| {
        let addresses = json!([
            {"address": "203.0.113.7/32", "gateway": "172.31.1.1", "public": true},
            {"address": "2001:db8:1::7/128", "gateway": "2001:db8::1", "public": true},
            {"address": "10.66.4.130/29", "gateway": "10.66.4.129"},
        ]);
        set_network(&machine, json!({"addresses": addresses}));
        machine.use_renderer(renderer);
        if source == "OpenStack" {
            machine.set_dmi("product_name", "OpenStack Nova");
        } else {
            machine.insert_disk("nocloud");
        }
        machine.boot(source);
        machine.routes("198.51.100.1", "172.31.1.1");
        machine.routes("2001:db8:2::1", "2001:db8::1");
        machine.routes("10.1.1.1", "10.66.4.129");
    });
}

fn a_nocloud_disk_bonds_links_that_the_record_does_not_name(release: Release) {
    let ipv6 = json!({"address": "2001:db8::3", "cidr": 64, "gateway": "2001:db8::1"});
    bonds_unnamed_links(release, "nocloud", "NoCloud", ipv6);
}

fn a_config_drive_bonds_links_that_the_record_does_not_name(release: Release) {
    // For IPv6, cloud-init 25.1 gives a bond `accept-ra`, which its own schema then refuses.
    let private = json!({"address": "10.66.4.130", "cidr": 29, "gateway": "10.66.4.129"});
    bonds_unnamed_links(release, "configdrive", "ConfigDrive", private);
}

/// Not every kernel can bond, so this reads the config and leaves the network down.
fn bonds_unnamed_links(release: Release, format: &str, source: &str, second_address: Value) {
    Machine::run(release, &[], |machine| {
        sh(&format!("ip link add spare type veth peer name ens4 address {SECOND_MAC} netns guest"));
        let network = json!({
            "bonding": {"mode": 4},
            "interfaces": [{"mac": MAC, "bond": "bond0"}, {"mac": SECOND_MAC, "bond": "bond0"}],
            "addresses": [
                {"address": "198.51.100.43", "cidr": 29, "gateway": "198.51.100.41", "public": true},
                second_address,
            ],
            "nameservers": ["192.0.2.53"],
        });
        set_network(&machine, network);
        machine.insert_disk(format);
        machine.boot_until_network();
        machine.finish_boot(source);
        let config = machine.guest.sh("cat /etc/network/interfaces.d/*");
        let members = config.split("iface ").filter(|stanza| stanza.contains("bond-master bond0"));
        let members: Vec<_> = members.filter_map(|stanza| stanza.split(' ').next()).collect();
        assert_eq!(members.len(), 2, "{config}");
        for name in members {
            machine.guest.sh(&format!("ip link show {name}"));
        }
    });
}
