//! What reaches the terminal, and what a closed pipe does to a command.

use std::{fs, process::Command};

use firstlight_model::controls::is_control;
use firstlight_testkit::{Process, Server, firstlight, run};
use serde_json::{Value, json};

use crate::fixtures::{failure, put};

const HOSTILE: &str = "a\x1b[2J\r\u{9b}b\u{202e}c\u{2066}";

#[track_caller]
fn assert_harmless(text: &str) {
    assert!(!text.contains(|c| is_control(c) && c != '\n'), "{text:?}");
    assert!(text.to_lowercase().contains("202e"), "{text}");
}

/// Whether it succeeds with nobody to read either of its outputs.
fn succeeds_unread(command: &mut Command) -> bool {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let status = command.stdout(writer.try_clone().unwrap()).stderr(writer).status().unwrap();
    assert!(matches!(status.code(), Some(0 | 1)), "{command:?}: {status}");
    status.success()
}

#[test]
fn a_record_gives_the_terminal_no_orders_and_is_exported_whole() {
    let server = Server::start(&[]);
    let metadata =
        json!({"hostname": HOSTILE, "tags": [HOSTILE], "plain": "x\u{202e}", HOSTILE: 1});
    put(&server, "web", json!({"metadata": metadata, "userdata": "#!/bin/sh\necho \u{202e}\n"}));
    for words in ["get instances", "get instance web -o json", "get instances -o yaml"] {
        assert_harmless(&run(&mut server.cli(&words.split(' ').collect::<Vec<_>>())));
    }
    for format in ["yaml", "json"] {
        let exported = run(&mut server.cli(&["export", "-o", format]));
        assert_harmless(&exported);
        let copy = Server::start(&[]);
        copy.apply(exported);
        let copied = copy.admin().get("/admin/v1/instances/web").json();
        assert_eq!(copied["metadata"], metadata);
        assert_eq!(copied["userdata"], "#!/bin/sh\necho \u{202e}\n");
    }
}

#[test]
fn nor_does_an_error_or_a_log() {
    let (server, directory) = (Server::start(&[]), tempfile::tempdir().unwrap());
    let manifest = directory.path().join(format!("{HOSTILE}.json"));
    fs::write(&manifest, json!({"instances": [{"name": "a", HOSTILE: 1}]}).to_string()).unwrap();
    assert_harmless(&failure(server.cli(&["apply", "-f"]).arg(&manifest)));
    assert_harmless(&failure(&mut server.cli(&["delete", "instance", HOSTILE])));
    assert_harmless(&failure(firstlight().args(["streams", "query"]).arg(&manifest)));
    assert_harmless(&failure(firstlight().args(["get", HOSTILE])));
    for pretty in ["--pretty=true", "--pretty=false"] {
        let mut command = firstlight();
        command.args([pretty, "serve", "--listen", "127.0.0.1:0", "--data-dir"]);
        let ready = Process::start(command.arg(directory.path().join(HOSTILE))).wait_for("ready");
        assert_harmless(&ready);
        assert_eq!(ready.parse::<Value>().is_ok(), pretty.ends_with("false"));
    }
}

#[test]
fn a_closed_pipe_neither_stops_the_work_nor_hides_a_failure() {
    let server = Server::start(&[]);
    server.apply("instances: [{name: a}, {name: b}, {name: c, addresses: [127.0.1.1]}, {name: d}]");
    server.guest("127.0.1.1").get("/nocloud/meta-data").is(200);
    for words in ["export", "get instances", "events --follow", "ticket a", "completions bash"] {
        assert!(succeeds_unread(&mut server.cli(&words.split(' ').collect::<Vec<_>>())), "{words}");
    }
    assert!(succeeds_unread(&mut server.cli(&["delete", "instance", "a", "b", "c"])));
    assert!(!succeeds_unread(&mut server.cli(&["delete", "instance", "d", "absent"])));
    assert_eq!(server.admin().get("/admin/v1/instances").json()["instances"], json!([]));
}
