//! The flags of `firstlight ramdisk build`. Whole builds are in `firstlight-ramdisk` and `e2e`.

use std::process::Command;

use firstlight_testkit::{Mock, firstlight};
use tempfile::TempDir;

fn build(data_dir: &TempDir, arguments: &[&str]) -> Command {
    let mut command = firstlight();
    command.args(["ramdisk", "build"]).args(arguments).env("FIRSTLIGHT_DATA_DIR", data_dir.path());
    command
}

#[track_caller]
fn failure(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success() && output.stdout.is_empty());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn it_goes_through_the_proxy_and_shows_no_password() {
    let data_dir = TempDir::new().unwrap();
    let mirror = Mock::start(|_| (404, String::new()));
    let proxy = Mock::start(|_| (404, String::new()));
    let url = mirror.url.replace("//", "//ops:secret@");
    let said = failure(build(&data_dir, &["--mirror", &url]).env("http_proxy", &proxy.url));
    assert!(said.contains("InRelease: HTTP 404") && !said.contains("secret"), "{said}");
    assert_eq!(proxy.seen(&format!("{}/dists/stable/InRelease", mirror.url)).len(), 1);
    assert_eq!(mirror.seen("").len(), 0);
}

#[test]
fn it_shares_the_servers_data_directory_but_not_its_keyring() {
    let data_dir = TempDir::new().unwrap();
    let mirror = Mock::start(|_| (404, String::new()));
    let mut command = build(&data_dir, &["--mirror", &mirror.url]);
    let said = failure(command.env("FIRSTLIGHT_KEYRING", "/absent/catalog.gpg"));
    assert!(said.contains("HTTP 404"), "{said}");
    assert!(data_dir.path().join("ramdisk").is_dir());
}

#[test]
fn a_kernel_has_one_source() {
    let data_dir = TempDir::new().unwrap();
    for other in ["--kernel-package=a.deb", "--suite=sid", "--mirror=/srv", "--keyring=a.gpg"] {
        let said = failure(&mut build(&data_dir, &["--host", other]));
        assert!(said.contains("cannot be used with"), "{said}");
    }
    let said = failure(&mut build(&data_dir, &["--kernel-package", "/absent/a.deb"]));
    assert!(said.contains("/absent/a.deb: No such file"), "{said}");
}
