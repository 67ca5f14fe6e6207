//! GCE's wait for a change.

use std::thread;

use firstlight_testkit::{Client, Reply, Server, eventually};
use serde_json::json;

use crate::fixtures::{metric, put};

const HOSTNAME: &str = "/computeMetadata/v1/instance/hostname?wait_for_change=true";

fn start(flags: &[&str]) -> (Server, Client) {
    let server = Server::start(flags);
    put(&server, "a", json!({"addresses": ["127.0.1.0/24"], "metadata": {"hostname": "one"}}));
    let guest = server.guest("127.0.1.1").with("metadata-flavor", "Google");
    (server, guest)
}

/// The reply to a request that was waiting while `act` ran.
fn woken(server: &Server, guest: &Client, path: &str, act: impl FnOnce()) -> Reply {
    thread::scope(|scope| {
        let watcher = scope.spawn(|| guest.get(path));
        eventually("a watcher", || {
            metric(server, "firstlight_watchers").filter(|count| *count == 1)
        });
        act();
        watcher.join().unwrap()
    })
}

fn patch(server: &Server, metadata: serde_json::Value) {
    server.admin().send("PATCH", "/admin/v1/instances/a", json!({"metadata": metadata})).is(200);
}

#[test]
fn a_watcher_wakes_for_its_own_value_and_misses_no_change() {
    let (server, guest) = start(&[]);
    let second = woken(&server, &guest, HOSTNAME, || {
        patch(&server, json!({"plan": "elsewhere"}));
        patch(&server, json!({"hostname": "two"}));
    });
    assert_eq!(second.text(), "two");
    patch(&server, json!({"hostname": "three"}));
    let third = guest.get(&format!("{HOSTNAME}&last_etag={}", second.header("etag")));
    assert_eq!(third.text(), "three");
    let timed_out =
        guest.get(&format!("{HOSTNAME}&last_etag={}&timeout_sec=1", third.header("etag"))).is(200);
    assert_eq!(timed_out.header("etag"), third.header("etag"));
    let root = "/computeMetadata/v1/?recursive=true&wait_for_change=true";
    woken(&server, &guest, root, || patch(&server, json!({"shown_nowhere_else": 1}))).is(200);
}

#[test]
fn a_watcher_gets_nothing_once_its_address_has_a_new_owner() {
    for taken in ["127.0.1.0/24", "127.0.1.1"] {
        let (server, guest) = start(&[]);
        woken(&server, &guest, HOSTNAME, || put(&server, "b", json!({"addresses": [taken]})))
            .is(404);
    }
}

#[test]
fn watchers_are_capped_and_released_at_shutdown() {
    let (mut server, guest) = start(&["--max-watchers", "1", "--shutdown-grace-period", "1h"]);
    let released = woken(&server, &guest, HOSTNAME, || {
        guest.get(HOSTNAME).is(503).says("--max-watchers");
        server.process.signal(rustix::process::Signal::TERM);
    });
    assert_eq!(released.is(503).header("retry-after"), "1");
    assert!(server.process.wait().success());
}
