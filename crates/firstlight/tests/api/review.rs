//! Changes that an operator can review: diff, dry runs, prune, stale edits, and the log.

use std::fs;

use firstlight_testkit::{Server, run};
use serde_json::{Value, json};

use crate::fixtures::{id, metadata_body, put, with_files, with_manifest};

const WEB: &str = "127.0.1.1";
const MAC: &str = "52:54:00:00:00:01";

fn manifest() -> Value {
    json!({
        "profiles": [{"name": "p", "kernel": "http://127.0.0.1:9/k"}, {"name": "q", "kernel": "k"}],
        "groups": [{"name": "g", "metadata": {"domain": "a"}}],
        "instances": [
            {
                "name": "web", "id": id(1), "addresses": [WEB], "macs": [MAC], "userdata": "hunter1",
                "metadata": {"rack": 1, "db_password": "hunter1"}, "boot": {"profile": "p", "once": true},
            },
            {"name": "db", "id": id(2)},
        ],
    })
}

fn installed() -> Server {
    let server = Server::start(&[]);
    server.apply(manifest());
    server.guest(WEB).send("POST", "/phone-home", "").is(200);
    server
}

#[test]
fn diff_shows_each_field_and_no_secret() {
    let server = installed();
    let same = with_manifest(&server, "diff", manifest());
    assert_eq!((same.status, same.stdout.as_str()), (0, ""));

    let mut edited = manifest();
    edited["groups"][0]["metadata"] = json!({});
    edited["instances"][0]["userdata"] = "hunter2".into();
    edited["instances"][0]["metadata"] = json!({"rack": 2, "db_password": "hunter2"});
    edited["instances"][1] = json!({"name": "new", "groups": ["g"]});
    let differs = with_manifest(&server, "diff --prune", &edited);
    assert_eq!(differs.status, 1);
    assert_eq!(
        differs.stdout,
        "- instance db
~ group g
    - metadata.domain: \"a\"
~ instance web
    ~ metadata.db_password: (changed; not shown)
    ~ metadata.rack: 1 -> 2
    ~ userdata: (changed; not shown)
+ instance new
    + groups: [\"g\"]
"
    );
    assert_eq!(with_manifest(&server, "diff", manifest()).status, 0);
    assert_eq!(with_manifest(&server, "diff", "instances: [{nme: a}]").status, 2);
    assert_eq!(with_manifest(&server, "diff --config absent.toml", manifest()).status, 2);
}

#[test]
fn a_dry_run_says_what_a_table_leaves_out() {
    let server = installed();
    let table = format!("name,mac,address\nweb,{MAC},{WEB}\n");
    let ended = with_files(&server, "apply --dry-run -f m.csv", &[("m.csv", &table)], "");
    assert_eq!(ended.stdout, "instance web updated (dry run)\n");
    assert_eq!(
        ended.stderr,
        "warning: instance web would lose boot.once, boot.profile, metadata.db_password, \
         metadata.rack, userdata\n"
    );
    server.guest(WEB).get("/userdata").is(200);
}

#[test]
fn every_way_to_netboot_an_installed_machine_says_so() {
    let server = installed();
    let mut other_profile = manifest();
    other_profile["instances"][0]["boot"]["profile"] = "q".into();
    let mut renamed = manifest();
    renamed["instances"][0]["name"] = "www".into();
    renamed["instances"][0]["id"] = Value::Null;
    for (edited, words) in [
        (other_profile, "warning: web is installed, and would netboot q at its next start"),
        (renamed, "of the installed machine web, and would netboot p at its next start"),
    ] {
        for command in ["apply --dry-run", "diff"] {
            let said = with_manifest(&server, command, &edited).stderr;
            assert!(said.contains(words), "{command}: {said}");
        }
    }
    let by_command = with_files(&server, "boot web --profile q", &[], "").stderr;
    assert_eq!(by_command, "warning: web is installed, and would netboot q at every start\n");

    server.admin().send("PATCH", "/admin/v1/instances/web", json!({"boot": null})).is(200);
    let group = json!({"match": {"name": "w*"}, "boot": {"profile": "q", "once": true}});
    let reply = server.admin().send("PUT", "/admin/v1/groups/g", group).is(200);
    assert!(reply.header("warning").contains("would netboot q at its next start, as group g says"));
}

#[test]
fn serve_names_an_address_that_its_manifest_takes_back() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(file.path(), manifest().to_string()).unwrap();
    let mut server = Server::start(&["--apply", file.path().to_str().unwrap()]);
    put(&server, "made-since", json!({"addresses": [WEB]}));
    server.restart();
    assert!(server.process.wait_for("web takes 127.0.1.1 from made-since").contains("WARN"));
}

#[test]
fn prune_lists_what_goes_and_asks() {
    let server = installed();
    let mut fewer = manifest();
    fewer["instances"].as_array_mut().unwrap().pop();
    fewer["groups"] = json!([]);
    let text = fewer.to_string();
    let prune = |flags: &str, input| {
        with_files(&server, &format!("apply --prune{flags} -f m.yaml"), &[("m.yaml", &text)], input)
    };
    for input in ["", "n\n", "\n"] {
        let ended = prune("", input);
        assert_eq!(ended.status, 1);
        assert!(
            ended.stderr.contains("  instance db\n  group g\nDelete these 2 records?"),
            "{}",
            ended.stderr
        );
    }
    assert!(prune(" --dry-run", "").stdout.starts_with("instance db deleted (dry run)\n"));
    server.admin().get("/admin/v1/instances/db").is(200);

    let route = "/admin/v1/apply?prune=true";
    let plan = server.admin().send("POST", &format!("{route}&dry_run=true"), &fewer).json();
    put(&server, "made-meanwhile", json!({}));
    let confirmed = format!("{route}&confirm={}", plan["confirmation"].as_str().unwrap());
    assert_eq!(
        server.admin().send("POST", &confirmed, &fewer).is(409).json()["code"],
        "prune_changed"
    );

    assert!(prune("", "y\n").stdout.contains("instance made-meanwhile deleted\n"));
    put(&server, "another", json!({}));
    assert!(prune(" --yes", "").stdout.starts_with("instance another deleted\n"));
    assert_eq!(server.admin().get("/admin/v1/instances").json()["stored"], 1);
    assert_eq!(with_manifest(&server, "apply --prune --yes", "instances: []").status, 1);
}

#[test]
fn what_get_prints_can_be_applied_and_a_stale_edit_is_noticed() {
    for (what, old, new) in [
        ("instance web", "hunter1", "edited"),
        ("instances", "hunter1", "edited"),
        ("group g", "domain", "edited"),
        ("profile p", "127.0.0.1:9", "edited"),
    ] {
        for format in ["yaml", "json"] {
            let server = installed();
            let get = || with_files(&server, &format!("get {what} -o {format}"), &[], "").stdout;
            let printed = get();
            let unchanged = with_manifest(&server, "apply", &printed);
            assert!(unchanged.stdout.ends_with(" unchanged\n"), "{printed}{}", unchanged.stderr);
            assert_eq!(with_manifest(&server, "apply", printed.replace(old, new)).status, 0);
            assert!(get().contains(new));

            let second_edit = printed.replace(old, "second");
            let stale = with_manifest(&server, "apply", &second_edit);
            assert!(
                stale.stderr.contains("has changed since this copy was printed"),
                "{}",
                stale.stderr
            );
            assert!(get().contains(new));
            assert_eq!(with_manifest(&server, "apply --force", &second_edit).status, 0);
            assert_eq!(
                server.admin().get("/admin/v1/instances/web").json()["status"]["netboot"],
                Value::Null
            );

            // A copy from one server is not stale on another.
            assert_eq!(with_manifest(&installed(), "apply", &second_edit).status, 0);
        }
    }
}

#[test]
fn every_write_heeds_if_match() {
    let server = installed();
    let before = run(&mut server.cli(&["export"]));
    let stale = server.admin().with("if-match", "\"999\"");
    for (method, path, body) in [
        ("PUT", "/admin/v1/instances/db", json!({})),
        ("PATCH", "/admin/v1/instances/db", json!({"userdata": ""})),
        ("DELETE", "/admin/v1/instances/db", Value::Null),
        ("POST", "/admin/v1/instances", json!({"name": "new"})),
        ("POST", "/admin/v1/instances/db/boot", json!({"profile": "p"})),
        ("DELETE", "/admin/v1/instances/db/boot", Value::Null),
        ("PUT", "/admin/v1/groups/g", json!({})),
        ("DELETE", "/admin/v1/groups/g", Value::Null),
        ("PUT", "/admin/v1/profiles/q", json!({"kernel": "l"})),
        ("DELETE", "/admin/v1/profiles/q", Value::Null),
        ("POST", "/admin/v1/apply", json!({"instances": [{"name": "db"}]})),
        ("POST", "/device-metadata", metadata_body(2, &[], json!({"a": 1}))),
        ("DELETE", &format!("/device-metadata/{}", id(2)), Value::Null),
    ] {
        assert_eq!(stale.send(method, path, body).status, 412, "{method} {path}");
    }
    assert_eq!(run(&mut server.cli(&["export"])), before);
}

#[test]
fn an_admin_error_has_a_code_and_hollows_has_none() {
    let server = Server::start(&["--admin-listen", "127.0.0.1:0"]);
    let admin = server.admin();
    for (reply, code) in [
        (admin.get("/admin/v1/instances/a"), "not_found"),
        (admin.get("/admin/v1/nothing"), "no_route"),
        (server.guest(WEB).get("/admin/v1/instances"), "no_route"),
        (admin.send("PUT", "/admin/v1/export", ""), "method_not_allowed"),
        (admin.send("PUT", "/admin/v1/instances/a", "{"), "invalid"),
        (admin.send("PUT", "/admin/v1/instances/a", json!({"groups": ["g"]})), "missing_reference"),
        (
            firstlight_testkit::Client::new(&server.admin_url, None)
                .bearer("guess")
                .get("/admin/v1/groups"),
            "unauthorized",
        ),
    ] {
        assert_eq!(reply.json()["code"], code, "{}", reply.text());
    }
    let hollow = admin.get(&format!("/device-metadata/{}", id(1))).is(404);
    assert_eq!(hollow.json(), json!({"message": "resource not found"}));
}

#[test]
fn the_log_says_what_changed_by_name_and_who_did_it() {
    let server = installed();
    let mut edited = manifest();
    edited["instances"][0]["userdata"] = "hunter2".into();
    server.apply(edited);
    run(&mut server.cli(&["delete", "group", "g"]));
    let line = |words| serde_json::from_str::<Value>(&server.process.wait_for(words)).unwrap();
    let updated = line(r#""message":"updated""#);
    assert_eq!(
        [&updated["by"], &updated["name"], &updated["changed"]],
        ["admin-token", "web", "userdata"]
    );
    let deleted = line(r#""message":"deleted""#);
    assert_eq!([&deleted["by"], &deleted["kind"], &deleted["name"]], ["admin-token", "group", "g"]);
    assert!(!server.process.output().contains("hunter"));
}
