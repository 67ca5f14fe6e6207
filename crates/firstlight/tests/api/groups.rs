//! What groups give their members, in every dialect.

use std::fs;

use firstlight_testkit::{Server, run};
use serde_json::json;

use crate::{
    fixtures::{failure, push, put, with_manifest},
    watch::woken,
};

const WEB: &str = "127.0.1.1";
const DB: &str = "127.0.1.2";
const FLEET: &str = r#"
profiles:
  - {name: debian, kernel: "http://127.0.0.1:9/linux", cmdline: "domain={{ metadata.domain }}"}
groups:
  - name: all
    match: {}
    metadata: {domain: example.com, ntp: {pool: a, burst: true}, ssh_user: ops}
    vendordata: "{{ never rendered }}"
  - name: web
    match: {tags: [web], name: "web-*"}
    metadata: {ntp: {pool: b}, ssh_user: null}
    userdata_template: |
      #cloud-config
      fqdn: {{ hostname }}.{{ metadata.domain }}
    boot: {profile: debian}
  - name: a-canary
    metadata: {domain: canary.example}
instances:
  - name: web-1
    addresses: 127.0.1.1
    macs: "52:54:00:00:00:01"
    groups: a-canary
    metadata: {tags: [web], ntp: {burst: false}}
  - {name: db-1, addresses: 127.0.1.2, metadata: {tags: [web]}}
"#;

fn fleet() -> Server {
    let server = Server::start(&[]);
    server.apply(FLEET);
    server
}

#[test]
fn matching_groups_apply_by_name_then_listed_ones_then_the_instance() {
    let server = fleet();
    let web = server.guest(WEB).with("metadata-flavor", "Google");
    assert_eq!(
        web.get("/metadata").json(),
        json!({"domain": "canary.example", "ntp": {"pool": "b", "burst": false}, "tags": ["web"]})
    );
    for path in [
        "/userdata",
        "/latest/user-data",
        "/2009-04-04/user-data",
        "/nocloud/user-data",
        "/openstack/latest/user_data",
        "/computeMetadata/v1/instance/attributes/user-data",
    ] {
        assert_eq!(web.get(path).text(), "#cloud-config\nfqdn: web-1.canary.example\n", "{path}");
    }
    assert_eq!(web.get("/nocloud/vendor-data").text(), "{{ never rendered }}");
    web.get("/_/ipxe?arch=1&mac=52:54:00:00:00:01").is(200).says("domain=canary.example");

    assert_eq!(server.guest(DB).get("/metadata").json()["ssh_user"], "ops");
    server.guest(DB).get("/userdata").is(404);
    let members = run(&mut server.cli(&["get", "instances", "--group", "web"]));
    assert!(members.contains("web-1") && !members.contains("db-1"), "{members}");
    assert!(run(&mut server.cli(&["get", "groups"])).contains("debian (always)"));

    let explanation = run(&mut server.cli(&["explain", "web-1"]));
    for line in [
        "Groups:     all, web, a-canary",
        "boot from group web",
        "userdata_template from group web",
        "metadata.domain from group a-canary",
        "metadata.ntp.pool from group web",
        "metadata.ntp.burst is its own",
    ] {
        assert!(explanation.contains(line), "{line}: {explanation}");
    }

    let disk = server.data_dir().join("seed.iso");
    run(server.cli(&["metadata", "create", "--instance=web-1", "--format=nocloud"]).arg(&disk));
    assert!(String::from_utf8_lossy(&fs::read(disk).unwrap()).contains("web-1.canary.example"));
}

#[test]
fn a_groups_change_wakes_watchers_and_rewrites_no_instance() {
    let server = fleet();
    let before = server.admin().get("/admin/v1/instances/web-1").json();
    let guest = server.guest(WEB).with("metadata-flavor", "Google");
    guest.get("/nocloud/user-data").says("web-1.canary.example");
    let watch = "/computeMetadata/v1/instance/attributes/user-data?wait_for_change=true";
    let change = || {
        let group = json!({"metadata": {"domain": "new.example"}});
        server.admin().send("PUT", "/admin/v1/groups/a-canary", group).is(200);
    };
    woken(&server, &guest, watch, change).says("web-1.new.example");
    guest.get("/nocloud/user-data").says("web-1.new.example");
    assert_eq!(server.admin().get("/admin/v1/instances/web-1").json(), before);
}

#[test]
fn a_missing_or_deleted_reference_is_refused_and_changes_nothing() {
    let server = fleet();
    let export = || run(&mut server.cli(&["export"]));
    let before = export();
    for (path, message) in [
        ("groups/a-canary", "instance web-1 lists a-canary"),
        ("profiles/debian", "group web boots debian"),
    ] {
        let reply = server.admin().send("DELETE", &format!("/admin/v1/{path}"), "");
        assert_eq!(reply.is(409).says(message).json()["code"], "in_use");
    }
    let manifest =
        "groups:\n- name: new\n  boot: {profile: debain}\ninstances:\n- name: a\n  groups: [wbe]\n";
    let refusal = with_manifest(&server, "apply", manifest).stderr;
    assert!(
        refusal.contains("m.yaml:3: groups[0].boot.profile: there is no profile debain"),
        "{refusal}"
    );
    assert!(
        refusal.contains("m.yaml:6: instances[0].groups[0]: there is no group wbe"),
        "{refusal}"
    );
    assert!(
        failure(&mut server.cli(&["get", "instances", "--group", "wbe"])).contains("no group wbe")
    );
    assert_eq!(export(), before);

    let restored = Server::start(&[]);
    restored.apply(&before);
    assert_eq!(run(&mut restored.cli(&["export"])), before);
    run(&mut server.cli(&["delete", "group", "web"]));
    server.guest(WEB).get("/userdata").is(404);
}

#[test]
fn a_template_that_fails_for_a_pushed_record_gives_500_and_not_an_empty_document() {
    let server = Server::start(&[]);
    put(&server, "other", json!({"metadata": {"rack": 1}}));
    server.apply(json!({"groups": [{"name": "all", "match": {}, "userdata_template": "{{ metadata.rack }}"}]}));
    push(&server, 1, &[WEB], json!({"hostname": "pushed"}));
    server.guest(WEB).get("/metadata").is(200);
    for path in ["/userdata", "/nocloud/user-data", "/nocloud/vendor-data", "/cloud.cfg"] {
        assert!(!server.guest(WEB).get(path).is(500).text().contains("rack"));
    }
    let explanation = run(&mut server.cli(&["explain", WEB]));
    assert!(
        explanation.contains("group all: userdata_template: line 1: {{ metadata.rack }}"),
        "{explanation}"
    );
}
