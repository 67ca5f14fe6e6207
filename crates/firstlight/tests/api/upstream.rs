//! Lookups in an upstream that the tests start.

use std::{
    sync::{Arc, Mutex, RwLock},
    thread,
};

use firstlight_testkit::{Answer, Issuer, Mock, Server, eventually};
use serde_json::json;

use crate::fixtures::{id, metadata_body, metric, push};

fn start(upstream: &Mock, more: &[&str]) -> Server {
    let base = format!("{}/base/", upstream.url);
    Server::start(&[&["--lookup-enabled", "--lookup-base-url", &base], more].concat())
}

/// Knows instance 1, on 127.0.1.0/24.
fn one_instance(target: &str, version: u64) -> Answer {
    let addresses = ["127.0.1.0/24"];
    if !(target.contains("=127.0.1.") || target.ends_with(&id(1))) {
        (404, String::new())
    } else if target.contains("device-metadata") {
        (200, metadata_body(1, &addresses, json!({"version": version})).to_string())
    } else {
        (200, json!({"id": id(1), "ipAddresses": addresses, "userdata": "c2VjcmV0"}).to_string())
    }
}

/// An upstream that answers nothing while the gate is locked for writing.
fn gated() -> (Mock, Arc<RwLock<()>>) {
    let gate = Arc::new(RwLock::new(()));
    let shared = gate.clone();
    (Mock::start(move |seen| shared.read().map(|_| one_instance(&seen.target, 1)).unwrap()), gate)
}

fn await_requests(upstream: &Mock, count: usize) {
    eventually("the lookup", || (upstream.seen("/").len() >= count).then_some(()));
}

#[test]
fn a_miss_is_fetched_by_address_then_by_id_and_kept() {
    let (issuer, upstream) = (Issuer::start(), Mock::start(|seen| one_instance(&seen.target, 1)));
    let credentials = [
        "--lookup-oidc-issuer",
        &issuer.mock.url,
        "--lookup-oidc-client-id",
        "me",
        "--lookup-oidc-client-secret",
        "pw",
        "--lookup-oidc-aud",
        "inventory",
        "--debug",
        "--access-log",
    ];
    let server = start(&upstream, &credentials);
    server.admin().get(&format!("/device-metadata/{}", id(1))).is(404);
    for ip in ["127.0.1.1", "127.0.1.2"] {
        assert_eq!(server.guest(ip).get("/metadata").json(), json!({"version": 1}));
        assert_eq!(server.guest(ip).get("/2009-04-04/user-data").text(), "secret");
    }
    let seen = upstream.seen("/");
    let targets: Vec<_> = seen.iter().map(|seen| seen.target.as_str()).collect();
    assert_eq!(
        targets,
        ["/base/device-metadata?ip_address=127.0.1.1", &format!("/base/device-userdata/{}", id(1))]
    );
    assert_eq!(seen[0].headers["authorization"], format!("Bearer {}", Issuer::ACCESS_TOKEN));
    let grants = issuer.mock.seen("/token");
    let form = "grant_type=client_credentials&scope=metadata%3Aread%3Ametadata+metadata%3Aread%3Auserdata&audience=inventory";
    assert_eq!((grants.len(), grants[0].body.as_str()), (1, form));
    assert_eq!(grants[0].headers["authorization"], "Basic bWU6cHc=");
    assert_eq!(metric(&server, "metadata_userdata_lookup_request_total"), Some(1));
    for secret in ["secret", "c2VjcmV0", Issuer::ACCESS_TOKEN, &server.token()] {
        assert!(!server.process.output().contains(secret), "{secret} is in the log");
    }
}

#[test]
fn concurrent_misses_share_one_request_and_others_meet_the_cap() {
    let (upstream, gate) = gated();
    let server = start(&upstream, &["--max-lookups", "1", "--lookup-timeout", "90s"]);
    let closed = gate.write().unwrap();
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| server.guest("127.0.1.1").get("/metadata").is(200));
        }
        eventually("eight misses", || {
            metric(&server, "metadata_cache_miss_total").filter(|misses| *misses == 8)
        });
        await_requests(&upstream, 1);
        server.guest("127.0.2.1").get("/metadata").is(503).says("--max-lookups");
        drop(closed);
    });
    assert_eq!(upstream.seen("/").len(), 1);
    assert!(!upstream.seen("/")[0].headers.contains_key("authorization"));
}

#[test]
fn an_absence_is_remembered_but_hides_no_write() {
    let upstream = Mock::start(|_| (404, String::new()));
    let server = start(&upstream, &["--lookup-negative-ttl", "1h"]);
    (0..3).for_each(|_| _ = server.guest("127.0.1.1").get("/metadata").is(404));
    assert_eq!(upstream.seen("/").len(), 1);
    push(&server, 1, &["127.0.1.1"], json!({}));
    server.guest("127.0.1.1").get("/metadata").is(200);
}

#[test]
fn a_bad_reply_is_never_served() {
    let answer =
        Arc::new(Mutex::new((200, metadata_body(1, &["127.0.1.1"], json!({})).to_string())));
    let shared = answer.clone();
    let upstream = Mock::start(move |_| shared.lock().unwrap().clone());
    let server = start(&upstream, &[]);
    server.guest("127.0.2.1").get("/metadata").is(404);
    let refresh =
        || server.admin().send("POST", &format!("/device-metadata/refresh/{}", id(2)), "");
    refresh().is(500);
    for bad in [(503, String::new()), (200, "<html>".into()), (200, "{}".into())] {
        *answer.lock().unwrap() = bad;
        for reply in [server.guest("127.0.2.2").get("/metadata"), refresh()] {
            assert_eq!(reply.is(500).json(), json!({"errors": ["internal server error"]}));
        }
    }
    assert_eq!(metric(&server, "metadata_lookup_error_total"), Some(7));
    assert_eq!(metric(&server, "firstlight_instances"), Some(0));
}

#[test]
fn a_silent_upstream_times_out() {
    let (upstream, gate) = gated();
    let server = start(&upstream, &["--lookup-timeout", "200ms"]);
    let _closed = gate.write().unwrap();
    server.guest("127.0.1.1").get("/metadata").is(500);
}

#[test]
fn a_slow_reply_does_not_undo_a_later_write() {
    for (writer, addresses) in [(1, ["127.0.1.1"]), (2, ["127.0.1.0/24"])] {
        let (upstream, gate) = gated();
        let server = start(&upstream, &["--lookup-timeout", "90s"]);
        let closed = gate.write().unwrap();
        thread::scope(|scope| {
            let early = scope.spawn(|| server.guest("127.0.1.1").get("/metadata"));
            await_requests(&upstream, 1);
            push(&server, writer, &addresses, json!({"version": "pushed"}));
            drop(closed);
            early.join().unwrap().says("pushed");
        });
        server.guest("127.0.1.1").get("/metadata").says("pushed");
    }
}

#[test]
fn refresh_and_the_ttl_fetch_again() {
    let version = Arc::new(Mutex::new(Some(1)));
    let shared = version.clone();
    let upstream = Mock::start(move |seen| {
        shared.lock().unwrap().map_or((404, String::new()), |n| one_instance(&seen.target, n))
    });
    let (keeps, expires) = (start(&upstream, &[]), start(&upstream, &["--lookup-ttl", "1ms"]));
    push(&expires, 2, &["127.0.2.1"], json!({}));
    let read =
        |server: &Server| server.guest("127.0.1.1").get("/metadata").json()["version"].as_u64();
    assert_eq!([read(&keeps), read(&expires)], [Some(1), Some(1)]);
    *version.lock().unwrap() = Some(2);
    eventually("the TTL", || read(&expires).filter(|version| *version == 2));
    assert_eq!(read(&keeps), Some(1));
    let refresh =
        |n| keeps.admin().send("POST", &format!("/api/v1/device-metadata/refresh/{}", id(n)), "");
    assert_eq!((refresh(1).json(), read(&keeps)), (json!({"version": 2}), Some(2)));
    assert_eq!(refresh(3).is(404).text(), "");
    *version.lock().unwrap() = None;
    eventually("the fetched record to go", || read(&expires).is_none().then_some(()));
    expires.guest("127.0.2.1").get("/metadata").is(200);
}

#[test]
fn without_a_database_every_read_goes_upstream() {
    let upstream = Mock::start(|seen| one_instance(&seen.target, 1));
    let server = start(&upstream, &["--db-enabled=false"]);
    push(&server, 1, &["127.0.1.1"], json!({"version": "pushed"}));
    for _ in 0..2 {
        assert_eq!(server.guest("127.0.1.1").get("/metadata").json(), json!({"version": 1}));
    }
    assert_eq!(upstream.seen("/").len(), 2);
    assert_eq!(server.guest("127.0.1.1").get("/latest/user-data").text(), "secret");
    let by_id = format!("/device-metadata/{}", id(1));
    server.admin().get(&by_id).is(404);
    server.admin().send("DELETE", &by_id, "").is(200);
    assert!(!server.data_dir().join("firstlight.db").exists());
}
