//! Records and helpers that several modules use.

use std::{fs, process::Command};

use firstlight_testkit::{Server, repository};
use serde_json::{Value, json};

/// One of the example record's addresses.
pub const EQUINIX_IP: &str = "127.0.0.20";

/// The body of a Hollow write, with a full Equinix record.
pub fn equinix() -> Value {
    serde_json::from_slice(&fs::read(repository().join("examples/equinix-record.json")).unwrap())
        .unwrap()
}

pub fn id(number: usize) -> String {
    format!("0000000a-0000-4000-8000-{number:012}")
}

pub fn metadata_body(number: usize, addresses: &[&str], document: Value) -> Value {
    json!({"id": id(number), "ipAddresses": addresses, "metadata": document.to_string()})
}

#[track_caller]
pub fn push(server: &Server, number: usize, addresses: &[&str], document: Value) {
    server
        .admin()
        .send("POST", "/device-metadata", metadata_body(number, addresses, document))
        .is(200);
}

#[track_caller]
pub fn put(server: &Server, name: &str, instance: Value) {
    let reply = server.admin().send("PUT", &format!("/admin/v1/instances/{name}"), instance);
    assert!(matches!(reply.status, 200 | 201), "{}", reply.text());
}

/// Runs a command that must fail, and returns its standard error.
#[track_caller]
pub fn failure(command: &mut Command) -> String {
    let mut process = firstlight_testkit::Process::start(command);
    assert!(!process.wait().success(), "{}", process.output());
    process.output()
}

/// The value of a metric, given with its labels.
pub fn metric(server: &Server, series: &str) -> Option<u64> {
    let text = server.admin().get("/metrics").is(200).text();
    text.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

/// How a command ended.
pub struct Ended {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a client command in a directory that holds these files, with `input` on standard input.
pub fn with_files(server: &Server, line: &str, files: &[(&str, &str)], input: &str) -> Ended {
    let directory = tempfile::tempdir().unwrap();
    for (name, content) in files.iter().chain([&(".input", input)]) {
        fs::write(directory.path().join(name), content).unwrap();
    }
    let mut command = server.cli(&line.split(' ').collect::<Vec<_>>());
    command.stdin(fs::File::open(directory.path().join(".input")).unwrap());
    let output = command.current_dir(directory.path()).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    Ended { status: output.status.code().unwrap(), stdout, stderr }
}

/// Likewise, with one manifest, which `-f m.yaml` is added for.
pub fn with_manifest(server: &Server, line: &str, manifest: impl ToString) -> Ended {
    with_files(server, &format!("{line} -f m.yaml"), &[("m.yaml", &manifest.to_string())], "")
}

/// The path of the ticket in the boot script that this MAC gets.
#[track_caller]
pub fn netboot(server: &Server, mac: &str, from: &str) -> String {
    let script = server.guest(from).get(&format!("/_/ipxe?arch=1&mac={mac}")).is(200).text();
    let ticket = script.split_once("/t/").expect(&script).1;
    format!("/t/{}", ticket.split(['/', ' ', '\n']).next().unwrap())
}
