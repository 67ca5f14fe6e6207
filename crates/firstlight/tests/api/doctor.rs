//! `firstlight doctor`, with the server stopped and running.

use std::{fs, net::TcpListener, path::Path, process::Command};

use firstlight_testkit::{Mock, Server, firstlight, run, sh};
use serde_json::json;
use tempfile::TempDir;

use crate::fixtures::failure;

fn doctor(data_dir: &Path, listen: &str) -> Command {
    let mut command = firstlight();
    command.args(["doctor", "--data-dir"]).arg(data_dir).env("FIRSTLIGHT_LISTEN", listen);
    command
}

/// Asserts that a line starts with `verdict` and holds `text`.
#[track_caller]
fn assert_finds(output: &str, verdict: &str, text: &str) {
    let is_it = |line: &str| line.starts_with(verdict) && line.contains(text);
    assert!(output.lines().any(is_it), "no {verdict} with {text:?} in:\n{output}");
}

#[test]
fn a_new_host_passes_and_nothing_is_made() {
    let parent = TempDir::new().unwrap();
    let output = run(&mut doctor(&parent.path().join("data"), "127.0.0.1:0"));
    assert_finds(&output, "ok", "firstlight.db does not exist yet");
    assert_eq!(fs::read_dir(&parent).unwrap().count(), 0);
}

#[test]
fn every_profiles_files_are_checked_whether_or_not_the_server_runs() {
    let mirror = Mock::start(|seen| (if seen.target == "/k" { 200 } else { 404 }, "x".into()));
    let root = TempDir::new().unwrap();
    fs::write(root.path().join("initrd"), "x").unwrap();
    let mut server = Server::start(&[]);
    let gone = mirror.url.replace("//", "//ops:secret@") + "/gone";
    server.apply(json!({"profiles": [
        {"name": "good", "kernel": format!("{}/k", mirror.url), "initrd": ["initrd"]},
        {"name": "bad", "kernel": gone, "initrd": ["absent", "/etc/passwd"]},
    ]}));
    let mut command = doctor(server.data_dir(), &server.url["http://".len()..]);
    command.args(["--default-profile", "other", "--file-root"]).arg(root.path());
    let running = failure(&mut command);
    assert_finds(&running, "ok", "is left to the running server");

    server.process.kill();
    let contents = || {
        sh(&format!("cd '{}'; find . -type f | sort | xargs cksum", server.data_dir().display()))
    };
    let before = contents();
    let stopped = failure(&mut command);
    assert_eq!(contents(), before);
    assert_finds(&stopped, "ok", "opens, with 0 instances");
    for output in [running, stopped] {
        assert_finds(&output, "ok", "good: every file can be served");
        for text in [
            "/gone: answered 404 Not Found; correct the URL",
            "absent: No such file",
            "/etc/passwd is not under a --file-root; move it",
            "there is no --default-profile other",
        ] {
            assert_finds(&output, "FAULT", text);
        }
        assert!(output.ends_with("found 4 faults\n") && !output.contains("secret"), "{output}");
    }
}

#[test]
fn one_run_names_every_fault_with_its_cure() {
    let data = TempDir::new().unwrap();
    fs::write(data.path().join("firstlight.db"), "not a database ".repeat(100)).unwrap();
    let config = data.path().join("config.toml");
    fs::write(&config, "netboot = 'nosuch0'\nipxe-bios = '/no/such'\napply = '/no/fleet.yaml'")
        .unwrap();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut command = doctor(data.path(), &taken.local_addr().unwrap().to_string());
    let output = failure(command.arg("--config").arg(config));
    for text in [
        "/no/fleet.yaml",
        "stop what listens there, or change --listen",
        "the name nosuch0",
        "cannot read --ipxe-bios /no/such",
        "restore a backup",
    ] {
        assert_finds(&output, "FAULT", text);
    }
}
