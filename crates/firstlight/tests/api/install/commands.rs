//! What `firstlight install` shows, and how it ends.

use std::fs;

use firstlight_testkit::{Process, firstlight};
use serde_json::json;

use super::{MAC, Site, WEB, profile};
use crate::fixtures::failure;

/// As `ssh-keygen -l` gives it for `HOST_KEY`.
const FINGERPRINT: &str = "SHA256:gNSIRW+2Iyiuvsdp/bgjy38bvWHw6wQm3tuoXrl3WjQ";

fn install(site: &Site, arguments: &[&str]) -> Process {
    let process = Process::start(site.server.cli(&["install"]).args(arguments));
    process.wait_for("from the network now");
    process
}

#[test]
fn it_shows_each_step_and_ends_with_the_ssh_line() {
    let site = Site::new();
    let mut command = install(&site, &["web"]);
    let installer = site.boot();
    installer.plan();
    command.wait_for("web: the installer has started");
    installer.report(json!({"state": "progress", "message": "writing \x1b[2J/dev/vda"})).is(200);
    command.wait_for("web: writing  [2J/dev/vda");
    installer.finish();
    assert!(command.wait().success());
    let ending = format!("ssh debian@{WEB}\n# host key: ssh-ed25519 {FINGERPRINT}\n");
    assert!(command.output().ends_with(&ending), "{}", command.output());
}

#[test]
fn a_group_is_followed_to_its_end_and_each_failure_is_named() {
    let site = Site::empty(&[]);
    site.server.apply(json!({
        "profiles": [profile()],
        "groups": [{"name": "rack", "match": {}, "boot": {"profile": "debian"}}],
        "instances": [
            {"name": "web", "addresses": [WEB], "macs": [MAC]},
            {"name": "gone", "macs": ["52:54:00:00:00:02"]},
            {"name": "stopped", "macs": ["52:54:00:00:00:03"]},
        ],
    }));
    let mut command = install(&site, &["--group", "rack"]);
    assert_eq!(site.server.admin().get("/admin/v1/instances/web").json()["boot"], json!(null));
    site.run("delete instance gone");
    site.run("boot stopped --disk");
    site.boot().report(json!({"state": "failed", "message": "no disk"})).is(200);
    assert!(!command.wait().success());
    for words in [
        "web: FAILED: no disk",
        "gone: FAILED: there is no instance",
        "stopped: FAILED: its attempt was cancelled",
        "3 of 3 machines did not come up",
    ] {
        assert!(command.output().contains(words), "{}", command.output());
    }
}

#[test]
fn it_gives_up_on_a_silent_machine_and_leaves_it_armed() {
    let site = Site::new();
    let said = failure(&mut site.server.cli(&["install", "web", "--timeout", "1s"]));
    assert!(said.contains("still armed. Nothing has been heard from it"), "{said}");
    assert_eq!(site.attempt()["state"], "armed");
}

#[test]
fn without_a_server_each_bad_flag_is_named_before_any_port_is_opened() {
    let directory = tempfile::tempdir().unwrap();
    for (name, content) in [("i.raw", "image"), ("id", "-----BEGIN OPENSSH PRIVATE KEY-----")] {
        fs::write(directory.path().join(name), content).unwrap();
    }
    for (flags, words) in [
        ("--image absent.raw", "--image: cannot read absent.raw"),
        ("--image http://127.0.0.1:9/i.raw", "an image from a URL needs --checksum"),
        ("--image ftp://127.0.0.1/i.raw --checksum none", "--image: the scheme `ftp`"),
        ("--image i.raw --checksum sha256:12", "--checksum: expected sha256: and 64"),
        ("--image i.raw --checksum SUMS", "--checksum: cannot read SUMS"),
        ("--image i.raw --ssh-key id", "--ssh-key id: holds a private key"),
        ("--image i.raw --userdata absent", "--userdata: "),
        ("--image i.raw --disk seral=1", "--disk: seral: unknown key; did you mean `serial`?"),
        ("--image i.raw --hostname a/b", "--hostname: "),
        ("--image i.raw", "no interface of this host has the name absent0"),
    ] {
        let mut command = firstlight();
        command.args(["install", "--netboot", "absent0", "--mac", MAC, "--data-dir", "."]);
        command.args(["--listen", "127.0.0.1:0", "--dhcp-no-bind"]);
        let said = failure(command.args(flags.split(' ')).current_dir(&directory));
        assert!(said.contains(words), "{flags}: {said}");
    }
}
