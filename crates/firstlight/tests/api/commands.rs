//! `apply`, `get`, `delete`, `export` and `serve --apply`.

use std::fs;

use firstlight_testkit::{Server, firstlight, repository, run};
use serde_json::{Value, json};

use crate::fixtures::{equinix, failure, id, push};

#[test]
fn the_example_fleet_is_served_listed_and_deleted() {
    let fleet = repository().join("examples/fleet.yaml");
    let mut server = Server::start(&["--apply", fleet.to_str().unwrap()]);
    let instance_id = |server: &Server| {
        server.guest("127.0.0.11").get("/latest/meta-data/instance-id").is(200).text()
    };
    let first = instance_id(&server);
    server.restart();
    assert_eq!(instance_id(&server), first);
    assert_eq!(
        server.apply(fs::read_to_string(fleet).unwrap()),
        "instance web-1 unchanged\ninstance db-1 unchanged\n"
    );

    let table = run(&mut server.cli(&["get", "instances"]));
    assert_eq!(
        table.lines().map(|line| line.split(' ').next().unwrap()).collect::<Vec<_>>(),
        ["NAME", "db-1", "web-1"]
    );
    assert_eq!(run(&mut server.cli(&["get", "instances", "--tag", "db"])).lines().count(), 2);
    let one: Value =
        serde_json::from_str(&run(&mut server.cli(&["get", "instance", "web-1", "-o", "json"])))
            .unwrap();
    assert_eq!(one["id"], first);
    assert_eq!(
        server.apply(run(&mut server.cli(&["get", "instances", "web-1", "-o", "yaml"]))),
        "instance web-1 unchanged\n"
    );
    run(&mut server.cli(&["delete", "instance", "web-1"]));
    assert!(
        failure(&mut server.cli(&["get", "instances", "web-1"]))
            .contains("there is no instance web-1")
    );
}

#[test]
fn an_export_applies_back_to_the_same_state() {
    let source = Server::start(&[]);
    source.admin().send("POST", "/device-metadata", equinix()).is(200);
    source
        .admin()
        .send("POST", "/device-userdata", json!({"id": id(1), "userdata": [31, 139, 255]}))
        .is(200);
    push(&source, 2, &["10.0.0.9/24"], Value::Null);
    source.apply("instances: [{name: a, userdata: \"x\\r\\n \", require_token: true, metadata: {v: 20.10, w: 'no'}}]");
    source.apply("profiles: [{name: p, image: {release: 24.04}}, {name: q, kernel: k, initrd: i}]");
    let state = |server: &Server| server.admin().get("/admin/v1/export").is(200).json();
    assert_eq!(state(&source)["instances"].as_array().unwrap().len(), 4);
    for format in ["yaml", "json"] {
        let copy = Server::start(&[]);
        copy.apply(run(&mut copy.cli(&["export", "-o", format])));
        copy.apply(run(&mut source.cli(&["export", "-o", format])));
        assert_eq!(state(&copy), state(&source));
    }
}

#[test]
fn a_manifest_error_names_file_line_and_field_and_changes_nothing() {
    let server = Server::start(&["--max-addresses", "1"]);
    server.apply("instances: [{name: taken}]");
    let before = server.admin().get("/admin/v1/export").text();
    let file = server.data_dir().join("m.yaml");
    for (last_line, message) in [
        ("adresses: []", "m.yaml:4: instances[1].adresses: unknown key"),
        (
            "addresses: [10.0.0.1, 10.0.0.2]",
            "m.yaml:4: instances[1].addresses: 2 addresses is over",
        ),
        (&format!("id: {}", id(1)), "m.yaml:3: instances[1].name: taken is the name of"),
        ("metadata: {a: [}", "m.yaml:4: "),
    ] {
        fs::write(&file, format!("instances:\n- name: new\n- name: taken\n  {last_line}\n"))
            .unwrap();
        let error = failure(server.cli(&["apply", "-f"]).arg(&file));
        assert!(error.contains(message), "{error}");
    }
    let error = failure(firstlight().args(["serve", "--apply"]).arg(&file));
    assert!(error.contains("m.yaml:4: "), "{error}");
    fs::write(&file, "instances: [{name: new}]").unwrap();
    assert_eq!(
        run(server.cli(&["apply", "--dry-run", "-f"]).arg(&file)),
        "instance new created (dry run)\n"
    );
    assert_eq!(server.admin().get("/admin/v1/export").text(), before);
}

#[test]
fn a_command_that_cannot_get_in_names_the_remedy() {
    let mut server = Server::start(&[]);
    let error = failure(server.cli(&["export"]).env("FIRSTLIGHT_ADMIN_TOKEN", "wrong"));
    assert!(error.contains("refuses the admin token"), "{error}");
    server.process.kill();
    assert!(
        failure(&mut server.cli(&["export", "--server", "http://127.0.0.1:1"]))
            .contains("is it running")
    );
}

#[test]
fn a_name_of_dots_is_not_found() {
    let server = Server::start(&[]);
    for name in ["", ".", ".."] {
        let output = failure(&mut server.cli(&["get", "instances", name]));
        assert!(output.contains("no instance"), "{output}");
    }
}

/// They would free what TLS in a background thread still needs.
#[test]
fn no_c_destructors_run_at_exit() {
    let output = firstlight().arg("version").env("LD_DEBUG", "libs").output().unwrap();
    let trace = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && output.stdout.starts_with(b"firstlight "));
    assert!(trace.contains("calling init") && !trace.contains("calling fini"), "{trace}");
}
