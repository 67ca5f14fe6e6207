//! From the boot script to the first boot, and what the machine is told afterwards.

use std::{thread, time::Duration};

use firstlight_testkit::{Server, eventually, kernel_packages::VMLINUZ, streams::sha256};
use serde_json::json;

use super::{HOST_KEY, IMAGE, MAC, Site, WEB, instance, path_of, profile, seed_file};
use crate::fixtures::with_manifest;

#[test]
fn a_machine_is_installed_once_and_then_sent_to_its_disk() {
    let site = Site::new();
    let script = site.script().is(200).text();
    assert!(script.contains(&format!("firstlight.url={}/t/", site.server.url)), "{script}");
    assert!(script.contains(&format!("BOOTIF={MAC}")), "{script}");
    let kernel =
        script.lines().find_map(|line| line.strip_prefix("kernel --name kernel ")).unwrap();
    assert_eq!(site.server.guest(WEB).get(path_of(kernel)).is(200).text().as_bytes(), VMLINUZ);

    let installer = site.boot();
    let plan = installer.plan();
    assert_eq!(plan["digest"], format!("sha256:{}", sha256(IMAGE)));
    assert_eq!(plan["erase"], false);
    assert_eq!(installer.image(), IMAGE);
    assert_eq!(seed_file(&plan, "user-data"), "#cloud-config\nfqdn: web.example\n");
    let attempt = format!("firstlight-attempt: \"{}\"", site.attempt()["id"]);
    assert!(seed_file(&plan, "meta-data").replace('\'', "\"").contains(&attempt), "{plan}");

    let writing =
        json!({"state": "progress", "message": "writing", "bytes_done": 5, "bytes_total": 9});
    installer.report(writing).is(200);
    assert_eq!(
        (&site.attempt()["bytes_done"], &site.attempt()["bytes_total"]),
        (&json!(5), &json!(9))
    );
    installer.report(json!({"state": "installed"})).is(200);
    installer.ask().is(409);
    assert!(site.script().is(200).text().ends_with("exit 1\n"));
    installer.phone_home(&plan, &format!("{HOST_KEY} root@web"));
    assert_eq!(site.attempt()["state"], "up");
    assert_eq!(site.run("known-hosts"), format!("web,{WEB} {HOST_KEY}\n"));

    // Neither its manifest nor a restore of its export arms it again.
    let manifest = json!({"profiles": [profile()], "instances": [instance()]});
    assert!(site.server.apply(&manifest).ends_with("instance web unchanged\n"));
    assert!(site.run("explain web").contains("Sent to its disk"));
    let restored = Server::start(&[]);
    restored.apply(site.run("export"));
    restored.apply(&manifest);
    assert_eq!(
        restored.admin().get("/admin/v1/instances/web").json()["status"]["netboot"],
        json!(null)
    );
}

#[test]
fn only_the_attempts_own_ticket_gets_its_plan_or_spends_it() {
    let site = Site::new();
    let old_system = site.server.guest(WEB);
    old_system.send("POST", "/phone-home", HOST_KEY).is(200);
    assert_eq!(site.attempt()["state"], "armed");
    assert_eq!(site.run("known-hosts"), "");
    old_system.get("/install").is(403);
    old_system.send("POST", "/log", "line").is(403);

    let earlier = site.boot();
    site.run("boot web --disk");
    earlier.ask().is(409);
    site.run("install web --no-wait");
    earlier.ask().is(403);
    earlier.report(json!({"state": "installed"})).is(403);
    site.boot().finish();
}

#[test]
fn host_keys_are_replaced_only_by_another_install() {
    let site = Site::new();
    let installer = site.boot();
    let plan = installer.plan();
    installer.finish();
    let other = HOST_KEY.replace("BwcH", "CAgI");
    installer.phone_home(&plan, &other);
    site.server.guest(WEB).send("POST", "/phone-home", &other).is(200);
    assert!(site.run("known-hosts").contains(HOST_KEY));

    site.run("install web --no-wait");
    let installer = site.boot();
    let plan = installer.plan();
    installer.report(json!({"state": "installed"})).is(200);
    assert_eq!(site.run("known-hosts"), "");
    installer.phone_home(&plan, &format!("@revoked * {HOST_KEY}\n{other} \x1b[2J\n* {HOST_KEY}"));
    assert_eq!(site.run("known-hosts"), format!("web,{WEB} {other}\n"));
}

#[test]
fn a_failure_is_in_explain_and_the_log_and_is_not_booted_again() {
    let mut site = Site::new();
    let installer = site.boot();
    installer.log("looking\n\nFAILED: two \x1b[2Jdisks\n").is(200);
    installer.log(&"x".repeat(20_000)).is(413);
    installer
        .report(json!({"state": "failed", "message": "two disks:\nvda\nCause: forged"}))
        .is(200);
    site.script().is(403);
    site.server.restart();

    let log = site.run("logs web");
    let lines: Vec<_> = log.lines().map(|line| line.split_once("  ").unwrap().1).collect();
    assert_eq!(lines, ["looking", "FAILED: two  [2Jdisks"]);
    let explanation = site.run("explain web");
    assert!(
        explanation.contains("reported a failure: two disks:\n            vda\n"),
        "{explanation}"
    );
    assert!(!explanation.contains("\nCause: forged"), "{explanation}");

    let id = site.server.admin().get("/admin/v1/instances/web").json()["id"].clone();
    site.run("delete instance web");
    site.server.apply(json!({"instances": [{"id": id, "name": "web"}]}));
    assert_eq!(site.run("logs web"), "");
}

#[test]
fn a_machine_that_keeps_resetting_is_stopped() {
    let site = Site::new();
    eventually("a refusal", || {
        let is_refused = site.script().status == 403;
        thread::sleep(Duration::from_millis(500));
        is_refused.then_some(())
    });
    assert_eq!(site.attempt()["state"], "failed");
    assert!(site.run("explain web").contains("has started the installer 5 times"));
}

#[test]
fn local_boot_sends_known_machines_to_their_disks_and_leaves_others_alone() {
    let server = Server::start(&["--local-boot"]);
    server.apply(json!({"instances": [{"name": "web", "macs": [MAC]}]}));
    let script = |mac| server.guest(WEB).get(&format!("/_/ipxe?arch=1&mac={mac}"));
    assert!(script(MAC).is(200).text().ends_with("exit 1\n"));
    script("52:54:00:00:00:02").is(403);
}

#[test]
fn a_profile_that_comes_to_install_names_the_installed_machines_that_boot_it() {
    let site = Site::empty(&[]);
    site.server.apply(json!({"instances": [{"name": "web", "addresses": [WEB], "macs": [MAC]}]}));
    site.server.guest(WEB).send("POST", "/phone-home", "").is(200);
    let live = json!({"name": "debian", "kernel": "debian.raw"});
    site.server.apply(json!({"profiles": [live], "instances": [instance()]}));
    let ended = with_manifest(&site.server, "apply --dry-run", json!({"profiles": [profile()]}));
    assert!(
        ended.stderr.contains("web is installed, and would netboot debian"),
        "{}",
        ended.stderr
    );
}

#[test]
fn another_profile_outlasts_its_manifest_in_mid_write_and_is_not_installed_over() {
    let site = Site::new();
    let mut other = profile();
    other["name"] = "other".into();
    let manifest = json!({"profiles": [profile(), other], "instances": [instance()]});
    site.server.apply(&manifest);
    site.run("install web --profile other --no-wait");
    let installer = site.boot();
    site.server.apply(&manifest);
    installer.finish();
    site.server.apply(&manifest);
    assert!(site.script().is(200).text().ends_with("exit 1\n"));
}

#[test]
fn without_erase_an_install_that_has_succeeded_is_not_armed_again() {
    let site = Site::new();
    site.server.apply(json!({"groups": [{"name": "all", "match": {}}]}));
    let installer = site.boot();
    let plan = installer.plan();
    installer.report(json!({"state": "installed"})).is(200);
    site.run("install web --no-wait");
    assert_eq!(site.attempt()["state"], "installed");
    installer.phone_home(&plan, "N/A");
    site.run("install --group all --no-wait");
    assert_eq!(site.attempt()["state"], "up");
    site.run("install --group all --no-wait --erase --yes");
    assert_eq!(site.attempt()["state"], "armed");
}
