//! Profiles, and when a `once` is armed.

use firstlight_testkit::{Server, run};
use serde_json::{Value, json};

use crate::fixtures::failure;

const WEB: &str = "/admin/v1/instances/web";

fn manifest(boot: Value) -> Value {
    let profiles = ["install", "rescue"]
        .map(|name| json!({"name": name, "kernel": "http://mirror.example/k"}));
    json!({"profiles": profiles, "instances": [{"name": "web", "addresses": ["127.0.1.1"], "boot": boot}]})
}

fn once(profile: &str) -> Value {
    manifest(json!({"profile": profile, "once": true}))
}

fn netboot(server: &Server) -> Value {
    server.admin().get(WEB).json()["status"]["netboot"].clone()
}

fn phone_home(server: &Server) {
    server.guest("127.0.1.1").send("POST", "/phone-home", "").is(200);
}

#[test]
fn applying_a_manifest_again_never_reinstalls_a_machine() {
    let mut server = Server::start(&[]);
    server.apply(once("install"));
    assert_eq!(netboot(&server), "install");
    phone_home(&server);
    server.restart();
    assert!(server.apply(once("install")).ends_with("instance web unchanged\n"));
    assert_eq!(netboot(&server), Value::Null);

    run(&mut server.cli(&["boot", "web", "--profile", "rescue", "--once"]));
    server.admin().send("PATCH", WEB, json!({"metadata": {"note": "disk swap"}})).is(200);
    assert_eq!(netboot(&server), "rescue");
    let during_rescue = run(&mut server.cli(&["export"]));
    phone_home(&server);
    for applied in [once("install"), manifest(Value::Null), once("install")] {
        server.apply(applied);
        assert_eq!(netboot(&server), Value::Null);
    }

    for export in [during_rescue, run(&mut server.cli(&["export"]))] {
        let restored = Server::start(&[]);
        restored.apply(export);
        restored.apply(once("install"));
        assert_eq!(netboot(&restored), Value::Null);
    }
}

#[test]
fn the_boot_command_or_another_profile_arms_it_again() {
    let server = Server::start(&[]);
    server.apply(once("install"));
    phone_home(&server);
    run(&mut server.cli(&["boot", "web", "--profile", "install", "--once"]));
    server.apply(once("install"));
    assert_eq!(netboot(&server), "install");
    for profile in ["rescue", "install"] {
        phone_home(&server);
        assert_eq!(netboot(&server), Value::Null);
        server.apply(once(profile));
        assert_eq!(netboot(&server), profile);
    }
    server.apply(manifest(json!({"profile": "install"})));
    phone_home(&server);
    assert_eq!(netboot(&server), "install");
}

#[test]
fn no_instance_is_left_naming_a_profile_that_does_not_exist() {
    let mut server = Server::start(&[]);
    server
        .admin()
        .send("POST", "/admin/v1/apply", once("instal"))
        .is(400)
        .says("instances[0].boot.profile: there is no profile instal");
    assert_eq!(server.admin().get("/admin/v1/profiles").json(), json!({"profiles": []}));
    server.apply(once("install"));
    assert!(failure(&mut server.cli(&["boot", "web", "--profile", "x"])).contains("no profile x"));
    assert!(
        failure(&mut server.cli(&["delete", "profile", "install"]))
            .contains("instance web boots install")
    );

    let made = server
        .admin()
        .send("PUT", "/admin/v1/profiles/live", json!({"image": {"release": "noble"}}))
        .is(201);
    server.admin().with("if-match", "\"1\"").send("DELETE", "/admin/v1/profiles/live", "").is(412);
    run(&mut server.cli(&["delete", "profile", "rescue"]));
    server.restart();
    assert_eq!(server.admin().get("/admin/v1/profiles/live").header("etag"), made.header("etag"));
    let table = run(&mut server.cli(&["get", "profiles"]));
    assert_eq!(
        table.lines().map(|line| line.split(' ').next().unwrap()).collect::<Vec<_>>(),
        ["NAME", "install", "live"]
    );
}

#[test]
fn a_cmdline_that_cannot_work_is_refused_when_written_or_else_when_it_is_rendered() {
    let server = Server::start(&[]);
    let profile = |cmdline: &str| json!({"name": "p", "kernel": "http://h/k", "cmdline": cmdline});
    for (cmdline, message) in
        [("a={{ name | uper }}", "no filter `uper`"), (&"a".repeat(2048), "keeps only 2047")]
    {
        server.admin().send("PUT", "/admin/v1/profiles/p", profile(cmdline)).is(400).says(message);
    }
    server.apply(json!({
        "profiles": [profile("{{ metadata.long }} s={{ metadata_url }}")],
        "instances": [{
            "name": "web",
            "macs": ["02:00:00:00:00:01"],
            "addresses": ["127.0.1.1"],
            "metadata": {"long": "a".repeat(2000)},
            "boot": {"profile": "p"},
        }],
    }));
    let ipxe = server.guest("127.0.1.1").with("user-agent", "iPXE/1.21.1");
    ipxe.get("/_/ipxe?arch=0&mac=02:00:00:00:00:01").is(403);
    server.process.wait_for("keeps only 2047");
}
