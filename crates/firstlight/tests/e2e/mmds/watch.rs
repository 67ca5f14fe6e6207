//! Long polls, and what a reader sees while the document changes.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use firstlight_testkit::{Netns, Process, eventually, sealed};
use serde_json::json;

use super::{JSON, one_vm, start_request, token, v2};

#[track_caller]
fn ends_with(mut curl: Process, body: &str) {
    assert!(curl.wait().success());
    assert_eq!(curl.output().lines().last(), Some(body));
}

#[test]
fn a_watcher_hears_only_of_its_own_key() {
    sealed(|| {
        let (mmds, guest) = one_vm(json!({}), json!({"key": "old", "other": "1"}));
        let etag = guest.curl("/key", "").header("etag").to_owned();
        let path = format!("/key?wait_for_change=true&last_etag={etag}");
        let watchers = [&path, "/key?wait_for_change=true", "/later?wait_for_change=true"]
            .map(|path| start_request(&mmds, &guest, path));

        mmds.patch("/mmds", json!({"other": "2", "key": "old"}));
        mmds.configure("default", json!({}));
        assert_eq!(guest.curl("/key", "").header("etag"), etag);
        mmds.patch("/mmds", json!({"key": "new", "later": "here"}));
        for (watcher, body) in watchers.into_iter().zip(["new", "new", "here"]) {
            ends_with(watcher, body);
        }

        let missed = guest.curl(&path, "").is(200);
        assert_eq!(missed.text(), "new");
        assert_ne!(missed.header("etag"), etag);

        let watcher = start_request(&mmds, &guest, "/key?wait_for_change=true");
        mmds.patch("/mmds", json!({"key": null}));
        ends_with(watcher, "Resource not found: /key.");
    });
}

#[test]
fn a_timeout_gives_the_current_value() {
    sealed(|| {
        let (_mmds, guest) = one_vm(json!({}), json!({"key": "old"}));
        let started = Instant::now();
        let reply = guest.curl("/?wait_for_change=true&timeout_sec=1", JSON).is(200);
        assert!(started.elapsed() >= Duration::from_secs(1));
        assert_eq!(reply.json(), json!({"key": "old"}));
        guest.curl("/?wait_for_change=soon", "").is(400).says("wait_for_change");
        guest.curl("/?wait_for_change=true&timeout_sec=-1", "").is(400).says("timeout_sec");
    });
}

#[test]
fn a_token_that_expires_while_waiting_gets_no_new_secret() {
    sealed(|| {
        let (mmds, guest) = one_vm(v2(), json!({"key": "old"}));
        let etag = guest.curl("/key", &token(&guest, 600)).header("etag").to_owned();
        let line = Netns::curl_line(&format!("/key?wait_for_change=true&last_etag={etag}"));
        let watcher = Process::start(&mut guest.command(&format!("{line} {}", token(&guest, 2))));
        thread::sleep(Duration::from_secs(2));
        mmds.patch("/mmds", json!({"key": "new"}));
        ends_with(watcher, "MMDS token not valid.");
    });
}

#[test]
fn a_watch_ends_with_its_client_its_vm_or_the_service() {
    sealed(|| {
        let (mut mmds, guest) = one_vm(json!({}), json!("data"));
        let path = "/?wait_for_change=true";
        drop(start_request(&mmds, &guest, path));
        eventually("the close", || {
            (mmds.counter("default", "connections_destroyed") == 1).then_some(())
        });

        let watcher = start_request(&mmds, &guest, path);
        mmds.api.send("DELETE", "/vms/default", "").is(204);
        watcher.wait_for("Connection reset");

        mmds.attach("default", "tap0", json!({}));
        let watcher = start_request(&mmds, &guest, path);
        assert!(mmds.process.terminate().success());
        watcher.wait_for("Connection reset");
    });
}

#[test]
fn a_reader_never_sees_a_mix_of_two_documents() {
    sealed(|| {
        // Larger than a connection's send buffer, so each reply takes several round trips.
        let version =
            |n: u32| json!({"a": n, "padding": (n % 10).to_string().repeat(40_000), "z": n});
        let (mmds, guest) = one_vm(json!({}), version(0));
        let done = AtomicBool::new(false);
        let replies = thread::scope(|scope| {
            scope.spawn(|| {
                for n in (1..20_000).take_while(|_| !done.load(SeqCst)) {
                    mmds.api.send(["PUT", "PATCH"][n as usize % 2], "/mmds", version(n)).is(204);
                }
            });
            let url = "http://169.254.169.254/?wait_for_change=true&timeout_sec=1&n=[1-100]";
            let replies = guest.sh(&format!("curl -q -sS {JSON} -w '\\n' '{url}'"));
            done.store(true, SeqCst);
            replies
        });
        assert_eq!(replies.lines().count(), 100);
        for line in replies.lines() {
            let seen: serde_json::Value = line.parse().unwrap();
            assert!(seen == version(seen["a"].to_string().parse().unwrap()));
        }
    });
}
