//! GCE's wait for a change.

use std::{io::Write, net::TcpStream, thread};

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
pub fn woken(server: &Server, guest: &Client, path: &str, act: impl FnOnce()) -> Reply {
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

#[test]
fn a_wait_keeps_its_place_among_pipelined_requests_and_ends_with_its_caller() {
    let server = Server::start(&[]);
    let userdata = "u".repeat(4_000_000);
    put(&server, "a", json!({"addresses": ["127.0.0.1"], "userdata": userdata}));
    let request = |path: &str, more: &str| {
        format!("GET {path} HTTP/1.1\r\nmetadata-flavor: Google\r\n{more}\r\n")
    };
    let send = |requests: String| {
        let mut stream = TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
        stream.write_all(requests.as_bytes()).unwrap();
        stream
    };
    let watchers = |count| {
        eventually("the watchers", || {
            metric(&server, "firstlight_watchers").filter(|now| *now == count)
        })
    };
    let mut stream = send(request("/userdata", "").repeat(3) + &request(HOSTNAME, "") + "GET /ver");
    let reader = stream.try_clone().unwrap();
    let replies = thread::spawn(move || std::io::read_to_string(reader).unwrap());
    watchers(1);
    let last = request(&format!("{HOSTNAME}&last_etag=NONE"), "connection: close\r\n");
    stream.write_all(format!("sion HTTP/1.1\r\n\r\n{last}").as_bytes()).unwrap();
    patch(&server, json!({"hostname": "two"}));
    let replies = replies.join().unwrap();
    let bodies: Vec<_> = replies
        .split("HTTP/1.1 200 OK")
        .filter_map(|reply| Some(reply.split_once("\r\n\r\n")?.1))
        .collect();
    assert!(bodies[..3].iter().all(|body| *body == userdata));
    assert_eq!(bodies[3..], ["two", &server.admin().get("/version").text(), "two"]);

    let leaving = send(request(HOSTNAME, ""));
    watchers(1);
    drop(leaving);
    watchers(0);
}
