//! The data store, limits and start-up of `firstlight mmds`. No interface is named here.

use std::{fs, os::unix::fs::PermissionsExt, thread};

use firstlight_testkit::{Mmds, Process, firstlight};
use serde_json::{Value, json};

#[track_caller]
fn fault(mmds: &Mmds, method: &str, path: &str, body: &str, status: u16) -> String {
    let reply = mmds.api.send(method, path, body).is(status);
    assert_eq!(reply.header("content-type"), "application/json");
    reply.json()["fault_message"].as_str().unwrap().to_owned()
}

/// Compact JSON of exactly this size.
fn document_of(size: usize) -> Value {
    json!({"k": "x".repeat(size - 8)})
}

#[track_caller]
fn failure(args: &[&str]) -> String {
    let mut process = Process::start(firstlight().arg("mmds").args(args));
    assert!(!process.wait().success());
    process.output()
}

#[test]
fn any_json_value_is_stored_and_null_reads_as_empty() {
    let mmds = Mmds::start(&[]);
    assert_eq!(mmds.api.get("/mmds").is(200).text(), "{}");
    for (sent, stored) in [
        ("{ \"b\": 1.10,\n \"a\": [] }", r#"{"a":[],"b":1.10}"#),
        ("[1, 2]", "[1,2]"),
        ("\"text\"", "\"text\""),
        ("7", "7"),
        ("null", "{}"),
    ] {
        mmds.api.send("PUT", "/mmds", sent).is(204);
        assert_eq!(mmds.api.get("/mmds").text(), stored);
    }
}

#[test]
fn patch_gives_the_results_in_rfc_7396() {
    let mmds = Mmds::start(&[]);
    let article = json!({"title": "Goodbye!", "author": {"givenName": "John", "familyName": "Doe"},
        "tags": ["example", "sample"], "content": "This will be unchanged"});
    let edit = json!({"title": "Hello!", "phoneNumber": "+01-123-456-7890",
        "author": {"familyName": null}, "tags": ["example"]});
    let edited = json!({"title": "Hello!", "author": {"givenName": "John"}, "tags": ["example"],
        "content": "This will be unchanged", "phoneNumber": "+01-123-456-7890"});
    let examples = json!([
        [{"a": "b", "c": {"d": "e", "f": "g"}}, {"a": "z", "c": {"f": null}}, {"a": "z", "c": {"d": "e"}}],
        [article, edit, edited],
        [{"a": "b"}, {"a": "c"}, {"a": "c"}],
        [{"a": "b"}, {"b": "c"}, {"a": "b", "b": "c"}],
        [{"a": "b"}, {"a": null}, {}],
        [{"a": "b", "b": "c"}, {"a": null}, {"b": "c"}],
        [{"a": ["b"]}, {"a": "c"}, {"a": "c"}],
        [{"a": "c"}, {"a": ["b"]}, {"a": ["b"]}],
        [{"a": {"b": "c"}}, {"a": {"b": "d", "c": null}}, {"a": {"b": "d"}}],
        [{"a": [{"b": "c"}]}, {"a": [1]}, {"a": [1]}],
        [["a", "b"], ["c", "d"], ["c", "d"]],
        [{"a": "b"}, ["c"], ["c"]],
        // The result is null, which the host reads as an empty object.
        [{"a": "foo"}, null, {}],
        [{"a": "foo"}, "bar", "bar"],
        [{"e": null}, {"a": 1}, {"e": null, "a": 1}],
        [[1, 2], {"a": "b", "c": null}, {"a": "b"}],
        [{}, {"a": {"bb": {"ccc": null}}}, {"a": {"bb": {}}}],
    ]);
    for example in examples.as_array().unwrap() {
        mmds.put("/mmds", example[0].clone());
        mmds.patch("/mmds", example[1].clone());
        assert_eq!(mmds.api.get("/mmds").json(), example[2], "{example}");
    }
}

#[test]
fn patches_at_the_same_time_all_take_effect() {
    let mmds = Mmds::start(&[]);
    mmds.put("/mmds", document_of(20_000));
    thread::scope(|scope| {
        for writer in 0..4 {
            let api = &mmds.api;
            let patch = move |n| api.send("PATCH", "/mmds", json!({format!("{writer}-{n}"): n}));
            scope.spawn(move || (0..25).for_each(|n| _ = patch(n).is(204)));
        }
    });
    assert_eq!(mmds.api.get("/mmds").json().as_object().unwrap().len(), 101);
}

#[test]
fn faults_are_firecrackers_and_are_counted() {
    let mmds = Mmds::start(&[]);
    let bad_json = "An error occurred when deserializing the json body of a request: ";
    let too_deep = "[".repeat(10_000);
    for (method, path, body, start) in [
        ("PATCH", "/mmds", "{}", "MMDS error: The MMDS data store is not initialized."),
        ("PUT", "/mmds", "", "Empty PUT request."),
        ("PATCH", "/mmds", "", "Empty PATCH request."),
        ("GET", "/mmds", "{}", "GET request cannot have a body."),
        ("PUT", "/mmds", "{", bad_json),
        ("PUT", "/mmds", &too_deep, bad_json),
        ("PATCH", "/mmds", "{} {}", bad_json),
        ("POST", "/mmds", "{}", "Invalid request method and/or path: POST /mmds."),
        ("PUT", "/vms/.hidden/mmds", "{}", "A VM's ID has 1 to 64 letters"),
    ] {
        let message = fault(&mmds, method, path, body, 400);
        assert!(message.starts_with(start), "{method} {path}: {message}");
    }
    assert_eq!(mmds.api.get("/vms").json(), json!([]), "a refused call made a VM");

    mmds.put("/mmds", json!({}));
    mmds.api.get("/mmds");
    let metrics = mmds.api.with("accept", "application/json").get("/metrics").json();
    assert_eq!(metrics["get_api_requests"], json!({"mmds_count": 1}));
    assert_eq!(metrics["put_api_requests"], json!({"mmds_count": 3, "mmds_fails": 2}));
    assert_eq!(metrics["patch_api_requests"], json!({"mmds_count": 2, "mmds_fails": 2}));
    mmds.api.get("/metrics").says("\nfirstlight_put_api_requests_mmds_fails_total 2\n");
}

#[test]
fn json_metrics_start_at_zero_and_count_each_call_that_asks_for_v1() {
    let mmds = Mmds::start(&[]);
    let metrics = || mmds.api.with("accept", "application/json").get("/metrics").json();
    assert_eq!(metrics()["mmds"].as_object().unwrap().len(), 13);
    assert_eq!(metrics()["mmds"]["rx_no_token"], 0);
    assert_eq!(metrics()["deprecated_api"], json!({"deprecated_http_api_calls": 0}));

    for config in [
        json!({"network_interfaces": ["eth0"]}),
        json!({"network_interfaces": ["eth0"], "version": "V1"}),
        json!({"network_interfaces": ["eth0"], "version": "V2"}),
        json!({"version": "V1"}),
    ] {
        mmds.api.send("PUT", "/mmds/config", config).is(400);
    }
    assert_eq!(metrics()["deprecated_api"], json!({"deprecated_http_api_calls": 2}));
}

#[test]
fn a_document_over_the_limit_is_refused_and_the_old_one_kept() {
    let mmds = Mmds::start(&["--mmds-size-limit", "100"]);
    mmds.api.send("PUT", "/mmds", format!("{:#}", document_of(100))).is(204);
    for method in ["PUT", "PATCH"] {
        let message = fault(&mmds, method, "/mmds", &document_of(101).to_string(), 413);
        assert_eq!(message, "MMDS limit exceeded error: The MMDS patch request doesn't fit.");
    }
    assert_eq!(mmds.api.get("/mmds").json(), document_of(100));
}

#[test]
fn each_limit_follows_the_other() {
    let default = Mmds::start(&[]);
    default.put("/mmds", document_of(51_200));
    default.api.send("PATCH", "/mmds", json!({"a": 1})).is(413);
    for size in [51_201, 5_000_000] {
        let error = &default.api.send("PUT", "/mmds", document_of(size)).is(400).json()["error"];
        let start = format!("Request payload with size {size} is larger than the limit of 51200");
        assert!(error.as_str().unwrap().starts_with(&start), "{error}");
    }
    for flag in ["--mmds-size-limit", "--http-api-max-payload-size"] {
        let raised = Mmds::start(&[flag, "100KB"]);
        raised.put("/mmds", document_of(100_000));
        raised.api.send("PATCH", "/mmds", json!({"a": 1})).is(413);
    }
}

#[test]
fn each_vm_has_its_own_store() {
    let mmds = Mmds::start(&[]);
    for (path, name) in [("/mmds", "first"), ("/vms/web-1/mmds", "second")] {
        mmds.put(path, json!(name));
    }
    assert_eq!(mmds.api.get("/vms/default/mmds").json(), "first");
    assert_eq!(mmds.api.get("/vms/web-1/mmds").json(), "second");
    let summary = |id, size| json!({"id": id, "data_size": size, "interfaces": []});
    assert_eq!(mmds.api.get("/vms").json(), json!([summary("default", 7), summary("web-1", 8)]));

    mmds.api.send("DELETE", "/vms/web-1", "").is(204);
    assert_eq!(mmds.api.get("/vms").json(), json!([summary("default", 7)]));
    for (method, path) in [("GET", "/vms/web-1/mmds"), ("DELETE", "/vms/web-1")] {
        assert!(fault(&mmds, method, path, "", 404).starts_with("There is no VM web-1."));
    }
}

#[test]
fn a_metadata_file_is_a_first_put_however_it_was_saved() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("data.json").display().to_string();
    let text = "\u{feff}{\r\n  \"name\": \"café\"\r\n}\r\n";
    for bytes in [text.into(), text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()] {
        fs::write(&path, bytes).unwrap();
        let mmds = Mmds::start(&["--metadata", &path]);
        mmds.patch("/mmds", json!({"a": 1}));
        assert_eq!(mmds.api.get("/mmds").json(), json!({"a": 1, "name": "café"}));
    }

    let socket = format!("{path}.sock");
    let args = ["--api-sock", &socket, "--metadata", &path, "--mmds-size-limit", "10"];
    assert!(failure(&args).contains("data.json is over the limit of 10 bytes"));
    fs::write(&path, "{\n\"a\": 1,\n}").unwrap();
    assert!(failure(&args).contains("data.json: trailing comma at line 3"));
    assert!(!fs::exists(&socket).unwrap());
}

#[test]
fn the_socket_is_private_and_has_one_owner() {
    let mut mmds = Mmds::start(&[]);
    let socket = mmds.socket.display().to_string();
    assert_eq!(fs::metadata(&socket).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(failure(&["--api-sock", &socket]).contains("another process is listening"));
    mmds.api.get("/mmds").is(200);

    mmds.restart();
    mmds.api.get("/mmds").is(200);
    assert!(mmds.process.terminate().success());
    assert!(!fs::exists(&socket).unwrap());

    fs::write(&socket, "precious").unwrap();
    assert!(failure(&["--api-sock", &socket]).contains("is not a socket"));
    assert_eq!(fs::read_to_string(&socket).unwrap(), "precious");
}

#[test]
fn a_state_directory_has_one_user_and_names_a_damaged_file() {
    let directory = tempfile::tempdir().unwrap();
    let state = directory.path().display().to_string();
    let args = ["--api-sock", &format!("{state}/second.sock"), "--state-dir", &state];
    let first = Mmds::start(&args[2..]);
    assert!(failure(&args).contains("another process is using the state directory"));
    drop(first);
    fs::write(directory.path().join("web.vm.json"), "{").unwrap();
    assert!(failure(&args).contains("web.vm.json is not a VM's configuration"));
}
