//! `apply` on files as operators have them. The manifest crate's tests cover each format.

use std::fs;

use firstlight_testkit::{Server, run};

use crate::fixtures::failure;

#[test]
fn files_and_directories_apply_as_one_and_warn_on_standard_error() {
    let server = Server::start(&[]);
    let root = tempfile::tempdir().unwrap();
    fs::create_dir(root.path().join("racks")).unwrap();
    fs::write(root.path().join("p.yaml"), "profiles: [{name: live, kernel: k}]").unwrap();
    fs::write(root.path().join("racks/1.csv"), "name,ip,profile\n,192.0.2.1,\na,127.0.0.9/8,live")
        .unwrap();
    for (flags, suffix) in [(&["--dry-run"][..], " (dry run)"), (&[], "")] {
        let mut command = server.cli(&["apply", "-f", "racks", "p.yaml"]);
        let output = command.args(flags).current_dir(&root).output().unwrap();
        assert_eq!(
            String::from_utf8_lossy(&output.stdout),
            format!("profile live created{suffix}\ninstance a created{suffix}\n")
        );
        assert_eq!(
            String::from_utf8_lossy(&output.stderr),
            "warning: racks/1.csv:2: skipping a row that has no name\n"
        );
    }
    server.guest("127.0.0.9").get("/metadata").is(200);
    server.guest("127.0.0.10").get("/metadata").is(404);
}

#[test]
fn every_missing_profile_is_named_at_once() {
    let server = Server::start(&[]);
    server.apply("profiles: [{name: live, kernel: k}]");
    let file = server.data_dir().join("m.csv");
    fs::write(&file, "name,profile\na,lve\nb,live\nc,rescue\n").unwrap();
    let error = failure(server.cli(&["apply", "-f"]).arg(&file));
    assert!(error.contains("m.csv:2: instances[0].boot.profile: there is no profile lve"));
    assert!(error.contains("m.csv:4: ") && !error.contains("m.csv:3: "), "{error}");
}

#[test]
fn the_servers_limit_decides_on_a_userdata_file_and_its_refusal_names_the_file() {
    let root = tempfile::tempdir().unwrap();
    fs::write(root.path().join("m.yaml"), "instances: [{name: a, userdata_file: big}]").unwrap();
    let apply = |server: &Server, size: usize| {
        fs::write(root.path().join("big"), "x".repeat(size)).unwrap();
        let mut command = server.cli(&["apply", "-f", "m.yaml"]);
        command.current_dir(&root);
        command
    };
    let strict = Server::start(&["--max-document-size", "1KiB"]);
    let error = failure(&mut apply(&strict, 5 << 20));
    assert!(error.contains("big: it is over the limit of 1 KiB"), "{error}");
    let error = failure(&mut apply(&strict, 2000));
    assert!(error.contains("m.yaml:1: instances[0].userdata_file: big: 2000 bytes"), "{error}");

    let generous = Server::start(&["--max-document-size", "6MiB"]);
    assert_eq!(run(&mut apply(&generous, 5 << 20)), "instance a created\n");
}
