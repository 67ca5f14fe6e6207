//! Only `install --erase` lets an installer write over a disk, and only the one that was meant.

use std::fs;

use firstlight_testkit::{Issuer, Reply, Server, run};
use serde_json::{Value, json};

use super::{Installer, MAC, Site, instance, profile};
use crate::fixtures::{failure, with_files};

fn may_erase(site: &Site) -> bool {
    site.boot().plan()["erase"] == true
}

#[test]
fn erasing_names_the_machines_and_asks() {
    let site = Site::new();
    let install = |flags: &str, answer| {
        with_files(&site.server, &format!("install web --no-wait --erase{flags}"), &[], answer)
    };
    for (flags, answer, status) in [("", "", 1), ("", "n\n", 1), (" --yes --dry-run", "", 0)] {
        let ended = install(flags, answer);
        let said = ended.stdout + &ended.stderr;
        assert_eq!(ended.status, status, "{said}");
        assert!(
            said.contains(&format!("web ({MAC}): debian.raw goes to its only fixed disk, ERASING"))
        );
        assert!(!may_erase(&site), "{said}");
    }
    assert_eq!(install("", "yes\n").status, 0);
    assert!(may_erase(&site));
    site.run("install web --no-wait");
    assert!(!may_erase(&site));
}

#[test]
fn a_permit_ends_with_its_attempt_and_outlives_a_restart() {
    let mut site = Site::new();
    site.run("install web --no-wait --erase --yes");
    site.server.restart();
    assert!(may_erase(&site));
    site.boot().report(json!({"state": "failed"})).is(200);
    site.run("boot web --profile debian");
    assert!(!may_erase(&site));
}

/// As the installer claims a disk that holds something.
fn claim(installer: &Installer, plan: &Value) -> Reply {
    let disk = json!({"size": 512, "serial": "S1", "path": "pci-1"});
    installer.report(
        json!({"state": "progress", "disk": disk, "target": plan["target"], "erases": true}),
    )
}

#[test]
fn a_permit_does_not_hold_once_the_record_points_elsewhere_even_if_the_installer_has_its_plan() {
    let mut other_hints = profile();
    other_hints["install"]["disk"] = json!({"smallest": true});
    let changed = |key: &str, value: Value| {
        let mut instance = instance();
        instance[key] = value;
        json!({"instances": [instance]})
    };
    for change in [
        changed("macs", json!([MAC, "52:54:00:00:00:02"])),
        changed("disk", json!({"serial": "OTHER"})),
        json!({"profiles": [other_hints]}),
    ] {
        let site = Site::new();
        site.run("install web --no-wait --erase --yes");
        let installer = site.boot();
        let plan = installer.plan();
        site.server.apply(&change);
        assert_eq!(installer.plan()["erase"], false, "{change}");
        claim(&installer, &plan).is(409).says("changed after the installer had chosen");
        assert_eq!(site.attempt()["state"], "failed");
    }
}

#[test]
fn a_permit_that_is_withdrawn_stops_an_installer_that_has_its_plan() {
    let site = Site::new();
    site.run("install web --no-wait --erase --yes");
    let installer = site.boot();
    let plan = installer.plan();
    site.run("install web --no-wait");
    claim(&installer, &plan).is(409).says("--erase has been withdrawn");
}

#[test]
fn a_permit_is_spent_when_the_write_begins_and_the_attempt_keeps_to_that_disk() {
    let site = Site::new();
    site.run("install web --no-wait --erase --yes");
    let installer = site.boot();
    let plan = installer.plan();
    claim(&installer, &plan).is(200);
    claim(&installer, &plan).is(200);
    installer.report(json!({"state": "progress", "disk": {"size": 1024}})).is(200);
    let plan = site.boot().plan();
    assert_eq!((&plan["erase"], &plan["claimed_disk"]["serial"]), (&json!(false), &json!("S1")));
}

#[test]
fn a_cancelled_permit_does_not_come_back_with_its_groups_boot() {
    let site = Site::empty(&[]);
    let group = |boot: Value| json!({"groups": [{"name": "all", "match": {}, "boot": boot}]});
    site.server
        .apply(json!({"profiles": [profile()], "instances": [{"name": "web", "macs": [MAC]}]}));
    site.server.apply(group(json!({"profile": "debian"})));
    site.run("install web --no-wait --erase --yes");
    site.server.apply(group(Value::Null));
    site.run("boot web --disk");
    site.server.apply(group(json!({"profile": "debian"})));
    assert_eq!(
        (&site.attempt()["state"], &site.attempt()["erase"]),
        (&json!("cancelled"), &Value::Null)
    );
}

#[test]
fn no_manifest_export_or_backup_carries_a_permit() {
    let site = Site::new();
    site.run("install web --no-wait --erase --yes");
    assert!(site.attempt()["erase"].is_object());
    let attempt = |server: &Server| {
        server.admin().get("/admin/v1/instances/web").json()["status"]["attempt"].clone()
    };

    for printed in ["export", "get instances -o yaml"] {
        let other = Server::start(&[]);
        other.apply(json!({"profiles": [profile()]}));
        other.apply(site.run(printed));
        assert_eq!(
            (&attempt(&other)["state"], &attempt(&other)["erase"]),
            (&json!("armed"), &Value::Null)
        );
    }
    let copy = site.files.path().join("copy.db");
    run(site.server.cli(&["backup"]).arg(&copy));
    let restored = Server::start(&["--database", &format!("sqlite:{}", copy.display())]);
    assert_eq!(
        (&attempt(&restored)["state"], &attempt(&restored)["erase"]),
        (&json!("armed"), &Value::Null)
    );
}

#[test]
fn nothing_is_armed_if_a_machine_has_changed_since_the_question_or_cannot_install() {
    let site = Site::new();
    let order = |order: Value| site.server.admin().send("POST", "/admin/v1/install", order);
    let preview =
        order(json!({"instances": ["web"], "erase": true, "dry_run": true})).is(200).json();
    let hints = json!({"disk": {"serial": "OTHER"}});
    site.server.admin().send("PATCH", "/admin/v1/instances/web", hints).is(200);
    let confirmed = [&preview["installs"][0]["target"]];
    let refused = order(json!({"instances": ["web"], "erase": true, "confirmed": confirmed}));
    assert_eq!(refused.is(409).json()["code"], "target_changed");

    site.server.apply(json!({
        "profiles": [{"name": "live", "kernel": "debian.raw"}],
        "instances": [
            {"name": "bare", "macs": ["52:54:00:00:00:02"]},
            {"name": "live", "macs": ["52:54:00:00:00:03"], "boot": {"profile": "live"}},
            {"name": "no-mac", "boot": {"profile": "debian"}},
        ],
    }));
    for (name, words) in [
        ("bare", "bare: neither it nor its groups have a `boot`"),
        ("live", "live: profile live has no `install`"),
        ("no-mac", "no-mac: it has no `macs`"),
        ("absent", "there is no instance absent"),
    ] {
        let said = failure(&mut site.server.cli(&["install", "web", name, "--erase", "--yes"]));
        assert!(said.contains(words), "{said}");
    }
    fs::write(site.files.path().join("debian.raw"), "other bytes").unwrap();
    let said = failure(&mut site.server.cli(&["install", "web", "--erase", "--yes"]));
    assert!(said.contains("cannot use debian.raw: wrong hash"), "{said}");
    assert_eq!(site.attempt()["erase"], Value::Null);
}

#[test]
fn erasing_has_a_scope_of_its_own() {
    let issuer = Issuer::start();
    let server = crate::auth::start(&issuer);
    server.apply(json!({"profiles": [profile()], "instances": [instance()]}));
    for (scopes, erase, status) in [
        (json!(["read", "write"]), false, 200),
        (json!(["read", "write", "delete"]), true, 403),
        (json!(["erase"]), true, 403),
        (json!(["read", "write", "erase"]), true, 200),
    ] {
        let order = json!({"instances": ["web"], "erase": erase});
        crate::auth::holder(&server, &issuer, scopes)
            .send("POST", "/admin/v1/install", order)
            .is(status);
    }
}
