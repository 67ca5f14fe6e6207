//! `firstlight metadata create`.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::PermissionsExt,
    path::Path,
    process::Command,
};

use firstlight_config_drive::{Format, Volume};
use firstlight_manifest::parse_yaml;
use firstlight_testkit::{Server, firstlight, run};
use serde_json::json;
use tempfile::tempdir;

fn create(directory: &Path, args: &[&str]) -> Command {
    let mut command = firstlight();
    command.current_dir(directory).args(["metadata", "create"]).args(args);
    command
}

fn text_on(image: &Path, path: &str) -> Option<String> {
    let content = Volume::open(File::open(image).unwrap()).unwrap().read(path).unwrap();
    content.map(|content| String::from_utf8(content).unwrap())
}

#[test]
fn every_way_to_give_the_data_makes_the_same_bytes() {
    let directory = tempdir().unwrap();
    let (directory, image) = (directory.path(), directory.path().join("out.iso"));
    let data = "-data={\"é\": 1}\r\n";
    fs::write(directory.join("data"), data).unwrap();
    run(&mut create(directory, &["out.iso", "--", data]));
    assert_eq!(text_on(&image, "config").unwrap(), data);
    let expected = fs::read(&image).unwrap();

    for args in [
        &["out.iso", "--data", data][..],
        &["-data", data, "out.iso"],
        &[&format!("-data={data}"), "out.iso"],
        &["out.iso", "--data-file", "data"],
        &["out.iso", "-data-file=data", "--format", "LinuxKit"],
        &["out.iso", "-data-file", "-"],
    ] {
        fs::remove_file(&image).unwrap();
        run(create(directory, args).stdin(File::open(directory.join("data")).unwrap()));
        assert!(fs::read(&image).unwrap() == expected, "{args:?}");
    }
    assert!(
        create(directory, &["/dev/stdout", "--data", data]).output().unwrap().stdout == expected
    );
}

#[test]
fn cloud_formats_get_an_instance_id_that_follows_the_data() {
    let directory = tempdir().unwrap();
    let image = directory.path().join("out.iso");
    for (name, format, key) in [
        ("nocloud", Format::NoCloud, "instance-id: "),
        ("configdrive", Format::ConfigDrive, r#"{"uuid":""#),
    ] {
        let [first, same, other] = ["a", "a", "b"].map(|data| {
            run(&mut create(directory.path(), &["out.iso", data, "--format", name]));
            assert_eq!(Volume::open(File::open(&image).unwrap()).unwrap().label(), format.label());
            assert_eq!(text_on(&image, format.userdata_path()).unwrap(), data);
            text_on(&image, format.metadata_path()).unwrap()
        });
        assert!(first.starts_with(key) && first == same && first != other, "{first} {other}");
    }
}

#[test]
fn an_old_image_survives_a_failure_and_its_mode_a_success() {
    let directory = tempdir().unwrap();
    let image = directory.path().join("out.iso");
    let old = vec![b'x'; 1 << 20];
    fs::write(&image, &old).unwrap();
    fs::set_permissions(&image, Permissions::from_mode(0o660)).unwrap();
    for (args, message) in [
        (&["out.iso"][..], "required arguments were not provided"),
        (&["out.iso", "a", "-data", "b"], "cannot be used with"),
        (&["out.iso", "--data-file", "none"], "cannot read none: No such file"),
        (&["out.iso", "--data-file", "/dev/zero"], "over the limit of 16 MiB"),
        (&["none/out.iso", "a"], "cannot write none/out.iso: No such file"),
    ] {
        let output = create(directory.path(), args).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && stderr.contains(message), "{args:?}: {stderr}");
        assert!(fs::read(&image).unwrap() == old);
    }
    run(&mut create(directory.path(), &["out.iso", "a"]));
    let metadata = fs::metadata(&image).unwrap();
    assert!(metadata.len() < 1 << 20);
    assert_eq!(metadata.permissions().mode() & 0o777, 0o660);
}

#[test]
fn an_instances_disk_holds_what_the_server_would_give_it() {
    let nameservers = "--nameservers=192.0.2.53";
    let server = Server::start(&[nameservers]);
    let address = json!({"address": "192.0.2.10", "cidr": 24, "gateway": "192.0.2.1"});
    server.apply(json!({"instances": [{
        "name": "web-1",
        "addresses": ["127.0.0.2"],
        "macs": ["52:54:00:12:34:56"],
        "metadata": {"ssh_keys": ["ssh-ed25519 AAAA ops"], "network": {"addresses": [address]}},
        "userdata": "#cloud-config\n",
    }]}));
    let directory = tempdir().unwrap();
    let image = directory.path().join("out.iso");
    let create = |args: &[&str]| {
        let mut command = server.cli(&["metadata", "create", nameservers]);
        command.arg(&image).args(args);
        command
    };

    let openstack = ["meta_data.json", "network_data.json", "user_data", "vendor_data.json"];
    for (format, route, names) in [
        (
            "nocloud",
            "/nocloud/",
            ["meta-data", "network-config", "user-data"].map(String::from).to_vec(),
        ),
        ("configdrive", "/", openstack.map(|name| format!("openstack/latest/{name}")).to_vec()),
        ("linuxkit", "/nocloud/", vec!["meta-data".to_owned()]),
    ] {
        run(&mut create(&["--instance", "web-1", "--format", format]));
        for name in names {
            let served = server.guest("127.0.0.2").get(&format!("{route}{name}")).is(200).text();
            assert_eq!(text_on(&image, &name), Some(served), "{format}: {name}");
        }
        assert_eq!(text_on(&image, "vendor-data"), None);
    }
    assert_eq!(text_on(&image, "config").unwrap(), "#cloud-config\n");

    let output = create(&["--instance", "web-2"]).output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("web-2"));
}

#[test]
fn a_disk_for_talos_has_a_bonds_link_check_as_a_number() {
    let server = Server::start(&[]);
    let network = json!({"interfaces": [{"mac": "52:54:00:12:34:56", "bond": "bond0"}]});
    server.apply(json!({"instances": [{"name": "web-1", "metadata": {"network": network}}]}));
    let directory = tempdir().unwrap();
    let image = directory.path().join("out.iso");
    for (format, interval) in [("talos", json!(100)), ("nocloud", json!("100"))] {
        let args = ["metadata", "create", "--instance", "web-1", "--format", format];
        run(server.cli(&args).arg(&image));
        let config = parse_yaml(&text_on(&image, "network-config").unwrap()).unwrap();
        assert_eq!(config["bonds"]["bond0"]["parameters"]["mii-monitor-interval"], interval);
    }
}
