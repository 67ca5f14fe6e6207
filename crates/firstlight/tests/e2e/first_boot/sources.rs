//! The ways to point cloud-init at this server.

use std::fs;

use firstlight_testkit::{repository, run, sh};
use serde_json::{Value, json};

use super::machine::{MAC, Machine, RECORD, Release, on_each_release};

on_each_release!(
    nocloud_by_kernel_argument_with_a_bare_record,
    nocloud_by_serial_with_a_ticket_phones_home,
    ec2_with_required_tokens,
    ec2_without_tokens_fills_in_hollows_template_variables,
    ec2_at_a_configured_url_with_awss_shape_for_2009,
    openstack_without_network_data_phones_home,
    gce_by_its_host_name,
    gce_by_a_configured_url,
    a_nocloud_disk_without_a_network,
    a_config_drive_without_a_network,
);

const AWS_UUID: &str = "ec2f6c1d-8a47-4e0b-9c35-71d2be04a9e6";
const USERDATA: &str = "#cloud-config\nwrite_files: [{path: /from-userdata, content: grüß}]\n";
const VENDORDATA: &str = "#!/bin/sh\necho vendor >/from-vendordata\n";

/// Boots with userdata, and checks that it ran and that DHCP has configured the network.
fn boot_with_userdata(machine: &mut Machine, source: &str) {
    machine.patch(json!({"userdata": USERDATA, "vendordata": VENDORDATA}));
    machine.boot(source);
    assert_eq!(machine.guest.read("/from-userdata"), "grüß");
    machine.routes("198.51.100.1", "192.0.2.1");
}

fn boot_once_and_phone_home(machine: &mut Machine, source: &str) {
    machine.server.apply(json!({"profiles": [{"name": "install", "kernel": "k"}]}));
    run(&mut machine.server.cli(&["boot", "web-1", "--profile", "install", "--once"]));
    boot_with_userdata(machine, source);
    assert_eq!(machine.guest.read("/from-vendordata"), "vendor\n");
    assert!(machine.server.admin().get(RECORD).json()["status"]["phoned_home_at"].is_string());
}

fn nocloud_by_kernel_argument_with_a_bare_record(release: Release) {
    Machine::run(release, &[], |mut machine| {
        machine.guest.set_kernel_arguments(match release {
            Release::Debian12 => "ds=nocloud-net;s=http://192.0.2.1/nocloud/",
            Release::Debian13 => "ds=nocloud;s=http://192.0.2.1/nocloud/",
        });
        machine.boot("NoCloud");
        machine.routes("198.51.100.1", "192.0.2.1");
    });
}

fn nocloud_by_serial_with_a_ticket_phones_home(release: Release) {
    Machine::run(release, &["--require-token", "--public-url=http://192.0.2.1"], |mut machine| {
        machine.patch(json!({"addresses": []}));
        let ticket = run(&mut machine.server.cli(&["ticket", "web-1"]));
        let serial = format!("ds=nocloud;s={}/nocloud/;dsmode=net", ticket.trim());
        machine.set_dmi("product_serial", &serial);
        boot_once_and_phone_home(&mut machine, "NoCloud");
    });
}

fn ec2_with_required_tokens(release: Release) {
    Machine::run(release, &["--require-token", "--token-hop-limit=1"], |mut machine| {
        machine.patch(json!({"macs": [MAC], "metadata": {"facility": "osl2"}}));
        machine.set_dmi("product_uuid", AWS_UUID);
        machine.set_dmi("product_serial", AWS_UUID);
        boot_with_userdata(&mut machine, "Ec2");
        let place = "{{ v1.cloud_name }} {{ v1.region }} {{ v1.availability_zone }}";
        let place = machine.guest.sh(&format!("cloud-init query --format '{place}'"));
        assert_eq!(place, "aws osl2 osl2a\n");
    });
}

fn ec2_without_tokens_fills_in_hollows_template_variables(release: Release) {
    Machine::run(release, &[], |mut machine| {
        let example =
            fs::read_to_string(repository().join("examples/equinix-record.json")).unwrap();
        let mut metadata = serde_json::from_str::<Value>(&example).unwrap()["metadata"].take();
        metadata.as_object_mut().unwrap().retain(|key, _| key != "hostname" && key != "ssh_keys");
        let userdata = "## template: jinja\n#!/bin/sh\n{% set m = ds.meta_data %}\
            echo {{ m.facility }} {{ m.plan }} {{ m.iqn }} {{ m.operating_system.slug }} >/facts\n";
        machine.patch(json!({"metadata": metadata, "userdata": userdata}));
        machine.configure("datasource_list: [Ec2]\ndatasource: {Ec2: {strict_id: false}}\n");
        machine.boot("Ec2");
        let facts = "osl2 m2.large.x86 iqn.2026-12.example.metal:device.3f6c1d52 debian_12\n";
        assert_eq!(machine.guest.read("/facts"), facts);
    });
}

fn ec2_at_a_configured_url_with_awss_shape_for_2009(release: Release) {
    Machine::run(release, &["--ec2-2009=aws"], |mut machine| {
        sh("ip address del 169.254.169.254/32 dev lan");
        machine.patch(json!({"macs": [MAC]}));
        machine.configure(
            "datasource_list: [Ec2]\n\
             datasource: {Ec2: {strict_id: false, metadata_urls: ['http://192.0.2.1']}}\n",
        );
        boot_with_userdata(&mut machine, "Ec2");
    });
}

fn openstack_without_network_data_phones_home(release: Release) {
    Machine::run(release, &[], |mut machine| {
        machine.set_dmi("product_name", "OpenStack Nova");
        boot_once_and_phone_home(&mut machine, "OpenStack");
    });
}

fn gce_by_its_host_name(release: Release) {
    Machine::run(release, &[], |mut machine| {
        machine.patch(json!({"metadata": {"gce_id": 42}}));
        machine.set_dmi("product_name", "Google Compute Engine");
        machine.guest.write("/etc/hosts", "169.254.169.254 metadata.google.internal\n");
        boot_with_userdata(&mut machine, "GCE");
        assert_eq!(machine.guest.read("/var/lib/cloud/data/instance-id"), "42\n");
    });
}

fn gce_by_a_configured_url(release: Release) {
    Machine::run(release, &[], |mut machine| {
        machine.set_dmi("product_name", "Google Compute Engine");
        machine.configure(
            "datasource: {GCE: {metadata_url: 'http://169.254.169.254/computeMetadata/v1/'}}\n\
             ssh_publish_hostkeys: {enabled: false}\n",
        );
        boot_with_userdata(&mut machine, "GCE");
    });
}

fn a_nocloud_disk_without_a_network(release: Release) {
    boot_from_a_disk(release, "nocloud", "NoCloud");
}

fn a_config_drive_without_a_network(release: Release) {
    boot_from_a_disk(release, "configdrive", "ConfigDrive");
}

fn boot_from_a_disk(release: Release, format: &str, source: &str) {
    Machine::run(release, &[], |mut machine| {
        machine.patch(json!({"userdata": USERDATA, "vendordata": VENDORDATA}));
        machine.insert_disk(format);
        boot_with_userdata(&mut machine, source);
        assert_eq!(machine.guest.read("/from-vendordata"), "vendor\n");
    });
}
