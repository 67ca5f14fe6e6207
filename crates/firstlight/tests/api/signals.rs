//! SIGHUP reloads what it can, and ends nothing.

use std::fs;

use firstlight_testkit::{Client, Mmds, Server, eventually};
use rustix::process::Signal;
use serde_json::json;

/// Returns once the reload has ended.
fn reload(server: &Server) {
    let reloads = || server.process.output().matches("reloaded").count();
    let before = reloads();
    server.process.signal(Signal::HUP);
    eventually("the reload", || (reloads() > before).then_some(()));
}

#[test]
fn serve_reads_its_manifest_and_its_token_again() {
    let manifest = tempfile::Builder::new().suffix(".json").tempfile().unwrap();
    let declare = |userdata: &str| {
        let web = json!({"name": "web", "addresses": ["127.0.1.1"], "userdata": userdata});
        fs::write(&manifest, json!({"instances": [web]}).to_string()).unwrap();
    };
    declare("first");
    let mut server = Server::start(&["--apply", manifest.path().to_str().unwrap()]);
    let (leaked, token_file) = (server.admin(), server.data_dir().join("admin.token"));

    declare("second");
    fs::remove_file(&token_file).unwrap();
    reload(&server);
    server.guest("127.0.1.1").get("/userdata").says("second");
    leaked.get("/admin/v1/instances").is(401);
    let token = server.token();

    fs::write(&manifest, "{").unwrap();
    fs::write(&token_file, "two words").unwrap();
    reload(&server);
    server.process.wait_for("keeping the records as they are");
    server.process.wait_for("keeping the earlier admin token");
    server.guest("127.0.1.1").get("/userdata").says("second");
    Client::new(&server.url, None).bearer(&token).get("/admin/v1/instances").is(200);
    assert!(server.process.terminate().success());
}

#[test]
fn mmds_stays_and_keeps_its_documents() {
    let mmds = Mmds::start(&[]);
    mmds.put("/mmds", json!({"a": "b"}));
    mmds.process.signal(Signal::HUP);
    mmds.process.wait_for("SIGHUP");
    assert_eq!(mmds.api.get("/mmds").json(), json!({"a": "b"}));
}
