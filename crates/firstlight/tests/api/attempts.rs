//! An installer's reports, and what `explain` says past the kernel.

use firstlight_testkit::{Server, eventually, run};
use serde_json::{Value, json};

use crate::fixtures::netboot;

const WEB: &str = "127.0.1.1";
const MAC: &str = "52:54:00:00:00:01";
const RECORD: &str = "/admin/v1/instances/web";

fn armed(flags: &[&str]) -> Server {
    let server = Server::start(flags);
    server.apply(json!({
        "profiles": [{"name": "p", "kernel": "http://127.0.0.1:9/k", "cmdline": "s={{ metadata_url }}"}],
        "instances": [{
            "name": "web", "addresses": [WEB], "macs": [MAC], "userdata": "#cloud-config\n",
            "boot": {"profile": "p", "once": true},
        }],
    }));
    server
}

fn state(server: &Server) -> Value {
    server.admin().get(RECORD).json()["status"]["attempt"]["state"].clone()
}

/// Waits until `explain` gives a cause with these words.
#[track_caller]
fn explains(server: &Server, words: &str) {
    eventually(words, || {
        let explanation = run(&mut server.cli(&["explain", "web"]));
        let cause = explanation.lines().find(|line| line.starts_with("Cause:"))?;
        assert!(
            !explanation.split("/t/").skip(1).any(|rest| !rest.starts_with('…')),
            "{explanation}"
        );
        cause.contains(words).then_some(())
    });
}

#[test]
fn an_installer_reports_through_a_restart_and_installed_is_not_up() {
    let mut server = armed(&[]);
    assert_eq!(state(&server), "armed");
    let etag = server.admin().get(RECORD).header("etag").to_owned();
    let ticket = netboot(&server, MAC, WEB);
    assert_eq!(state(&server), "booting");
    server.restart();

    let installer = server.guest("127.0.9.9");
    let report = |body: &str| installer.send("POST", &format!("{ticket}/report"), body);
    report("state=progress&message=partitioning").is(200);
    assert_eq!(state(&server), "installing");
    assert_eq!(report("state=done").is(400).json()["code"], "invalid");
    report(&format!("state=progress&message={}", "x".repeat(70_000))).is(413);
    report(r#"{"state": "installed"}"#).is(200);
    assert_eq!(state(&server), "installed");
    server.guest(WEB).get(&format!("/_/ipxe?arch=1&mac={MAC}")).is(403);
    assert_eq!(server.admin().get(RECORD).header("etag"), etag);
    assert!(run(&mut server.cli(&["export"])).contains("spent: true"));
    eventually("the reports on its timeline", || {
        run(&mut server.cli(&["events", "web"]))
            .contains("report      progress: partitioning")
            .then_some(())
    });

    server.guest(WEB).send("POST", "/phone-home", "").is(200);
    assert_eq!(state(&server), "up");
}

#[test]
fn only_the_attempts_own_tickets_report_and_boot_disk_cancels() {
    let server = armed(&[]);
    let first = netboot(&server, MAC, WEB);
    let by_hand = run(&mut server.cli(&["ticket", "web"]));
    let report = |prefix: &str| {
        server.guest(WEB).send("POST", &format!("{prefix}/report"), "state=installed")
    };
    for prefix in ["", by_hand.trim().strip_prefix(&server.url).unwrap()] {
        assert_eq!(report(prefix).is(403).json()["code"], "wrong_ticket");
    }
    run(&mut server.cli(&["boot", "web", "--disk"]));
    assert_eq!(state(&server), "cancelled");
    assert_eq!(report(&first).is(409).json()["code"], "attempt_ended");
    server.guest(WEB).get(&format!("/_/ipxe?arch=1&mac={MAC}")).is(403);

    run(&mut server.cli(&["boot", "web", "--profile", "p", "--once"]));
    report(&first).is(403);
    report(&netboot(&server, MAC, WEB)).is(200);
}

#[test]
fn explain_names_a_reported_failure() {
    let server = armed(&[]);
    let path = netboot(&server, MAC, WEB) + "/report";
    server.guest(WEB).send("POST", &path, "state=failed&message=no disk%1b[2J").is(200);
    explains(&server, "reported a failure: no disk [2J");
    server.guest(WEB).get(&format!("/_/ipxe?arch=1&mac={MAC}")).is(403);
}

#[test]
fn explain_names_a_wrong_path() {
    for (below_ticket, words) in [
        (
            "/user-data",
            "nothing answers GET /t/…/user-data; cloud-init's URL must end in /nocloud/",
        ),
        ("meta-data", "GET /t/…meta-data; cloud-init's URL must end in /nocloud/"),
        ("/nocloudmeta-data", "GET /t/…/nocloudmeta-data"),
        ("/nocloud/userdata", "GET /t/…/nocloud/userdata"),
        ("/files/preseed", "wrong path: profile p has no such file"),
    ] {
        let server = armed(&[]);
        let reply = server.guest("127.0.9.9").get(&(netboot(&server, MAC, WEB) + below_ticket));
        assert!(matches!(reply.status, 401 | 404));
        explains(&server, words);
    }
    let server = armed(&[]);
    server.guest(WEB).get("/meta-data").is(404);
    // Neither of these is a mistake, so neither hides the one before.
    server.guest(WEB).get("/favicon.ico").is(404);
    server.guest(WEB).get("/hetzner/v1/metadata").is(404);
    explains(&server, "nothing answers GET /meta-data");
}

#[test]
fn explain_names_a_proxy_that_is_not_trusted() {
    let server = armed(&[]);
    netboot(&server, MAC, WEB);
    let proxy = server.guest("127.0.5.5");
    proxy.with("x-forwarded-for", "127.0.7.7").get("/nocloud/meta-data").is(404);
    proxy.with("x-forwarded-for", WEB).get("/nocloud/meta-data").is(404);
    explains(&server, "a proxy, 127.0.5.5, that is not in --trusted-proxies");
    assert!(!run(&mut server.cli(&["unknown"])).contains("127.0.7.7"));
}

#[test]
fn an_expired_ticket_is_named_and_the_drop_in_still_phones_home() {
    let server = armed(&["--ticket-ttl", "2s"]);
    let ticket = netboot(&server, MAC, WEB);
    let guest = server.guest("127.0.9.9");
    let drop_in = guest.get(&format!("{ticket}/cloud.cfg")).is(200).text();
    eventually("the ticket to expire", || {
        (guest.get(&format!("{ticket}/nocloud/meta-data")).status == 401).then_some(())
    });
    explains(&server, "its ticket expired at");

    let vendordata = drop_in.split("vendor-data: !!binary \"").nth(1).unwrap().split('"').next();
    let vendordata = firstlight_model::decode_base64(vendordata.unwrap()).unwrap();
    let vendordata = String::from_utf8(vendordata).unwrap();
    let path = vendordata.split(&server.url).nth(1).unwrap().split('"').next().unwrap();
    guest.get(&path.replace("phone-home", "userdata")).is(401);
    guest.send("POST", path, "").is(200);
    assert_eq!(state(&server), "up");

    // The system that is being replaced must not end the next attempt.
    run(&mut server.cli(&["boot", "web", "--profile", "p", "--once"]));
    guest.send("POST", path, "").is(200);
    assert_eq!(state(&server), "armed");
}
