//! Clients that are slow, many or too large get refused, and other guests are still served.

use std::{
    io::{self, Read, Write},
    net::TcpStream,
    thread,
};

use firstlight_testkit::Server;
use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::json;

use crate::fixtures::{id, metric, push};

/// From 127.0.0.1.
fn connect(server: &Server) -> TcpStream {
    TcpStream::connect(server.url.trim_start_matches("http://")).unwrap()
}

/// A write, and a read of it that no cache can answer.
#[track_caller]
fn assert_others_are_served(server: &Server, n: usize) {
    let guest = server.guest("127.0.1.1");
    let body = json!({"id": id(1), "ipAddresses": ["127.0.1.1"], "metadata": {"n": n}});
    guest.bearer(&server.token()).send("POST", "/device-metadata", body).is(200);
    assert_eq!(guest.get("/metadata").is(200).json()["n"], n);
}

#[test]
fn clients_that_stop_sending_or_reading_hold_up_nobody() {
    let server = Server::start(&["--header-timeout", "10m"]);
    push(&server, 2, &["127.0.0.1"], json!({"fill": "x".repeat(4_000_000)}));
    let authorized = format!("HTTP/1.1\r\nauthorization: Bearer {}\r\n", server.token());
    let starts = [
        "GET /metadata HTTP/1.1\r\nx-slow: ".to_owned(),
        "GET /metadata HTTP/1.1\r\n\r\n".repeat(4),
        format!("POST /device-metadata {authorized}content-length: 9\r\n\r\n{{"),
        format!("GET /admin/v1/export {authorized}\r\n"),
    ];
    let stall = |start: &String| {
        let mut stream = connect(&server);
        stream.write_all(start.as_bytes()).map(|()| stream).unwrap()
    };
    let stalled: Vec<_> = starts.iter().cycle().take(40).map(stall).collect();
    (0..3).for_each(|n| assert_others_are_served(&server, n));
    assert!(metric(&server, "firstlight_connections").unwrap() > stalled.len() as u64);
}

#[test]
fn a_flood_from_one_address_leaves_descriptors_for_others() {
    let server = Server::start_limited("-n 128", &["--header-timeout", "10m"]);
    let flood: Vec<_> = (0..300).map(|_| connect(&server)).collect();
    let refusal = io::read_to_string(flood.last().unwrap()).unwrap();
    assert!(refusal.contains("503") && refusal.contains("--max-connections-per-address"));
    (0..3).for_each(|n| assert_others_are_served(&server, n));
}

#[test]
fn with_no_descriptor_left_open_connections_are_served_and_new_ones_wait() {
    let server = Server::start(&["--header-timeout", "10m"]);
    push(&server, 2, &["127.0.0.1"], json!("served"));
    let ask = |mut stream: &TcpStream| {
        stream.write_all(b"GET /metadata HTTP/1.1\r\n\r\n").unwrap();
        let mut reply = Vec::new();
        while !reply.ends_with(b"\"served\"") {
            let mut byte = [0];
            stream.read_exact(&mut byte).unwrap();
            reply.extend(byte);
        }
    };
    let open = connect(&server);
    ask(&open);
    let pid = Pid::from_raw(server.process.id().cast_signed());
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let before = prlimit(pid, Resource::Nofile, Rlimit { current: Some(1), maximum }).unwrap();
    let waiting = connect(&server);
    server.process.wait_for("cannot accept a connection");
    ask(&open);
    prlimit(pid, Resource::Nofile, before).unwrap();
    ask(&waiting);
    assert_others_are_served(&server, 0);
}

#[test]
fn endless_input_is_refused_by_name_under_a_memory_cap() {
    // The default limits, of which the largest is 256 MiB, in 1 GiB of data.
    let server = Server::start_limited("-d 1048576", &[]);
    assert_others_are_served(&server, 0);
    let authorized = format!("HTTP/1.1\r\nauthorization: Bearer {}\r\n", server.token());
    let (chunked, terabyte) = ("transfer-encoding: chunked", "content-length: 1000000000000");
    let chunk = format!("100000\r\n{}\r\n", " ".repeat(1 << 20));
    for (target, framing, refusal) in [
        ("/device-metadata", chunked, "--max-body-size"),
        ("/device-metadata", terabyte, "--max-body-size"),
        ("/admin/v1/apply", chunked, "--max-apply-size"),
        ("/admin/v1/apply", terabyte, "--max-apply-size"),
    ] {
        let mut stream = &connect(&server);
        write!(stream, "POST {target} {authorized}{framing}\r\n\r\n").unwrap();
        let mut reply = Vec::new();
        thread::scope(|scope| {
            let (mut stream, chunk) = (stream, &chunk);
            scope.spawn(move || while stream.write_all(chunk.as_bytes()).is_ok() {});
            // The server hangs up on the sender, which may end this with a reset.
            _ = stream.read_to_end(&mut reply);
            _ = stream.shutdown(std::net::Shutdown::Both);
        });
        let reply = String::from_utf8_lossy(&reply);
        assert!(reply.starts_with("HTTP/1.1 413") && reply.contains(refusal), "{reply}");
    }
    assert_eq!(server.guest("127.0.1.1").get("/metadata").json()["n"], 0);
}

#[test]
fn a_document_over_a_limit_is_refused_before_it_becomes_a_tree() {
    let server = Server::start_limited("-d 262144", &[]);
    assert_others_are_served(&server, 0);
    let addresses: Vec<_> = (0..10_000).map(std::net::Ipv4Addr::from_bits).collect();
    // As a tree, this would take more than the cap.
    let dense = format!("{{\"a\":[{}0]}}", "[0],".repeat(3_500_000));
    let deep = format!("{{\"a\":{}{}}}", "[".repeat(500_000), "]".repeat(500_000));
    for (metadata, addresses, refusal) in [
        (dense, json!([]), "--max-document-size"),
        (deep, json!([]), "--max-json-depth"),
        ("{}".into(), json!(addresses), "--max-addresses"),
    ] {
        let body =
            |key| format!(r#"{{"id":"{}","metadata":{metadata},"{key}":{addresses}}}"#, id(1));
        for (method, path, body) in [
            ("POST", "/device-metadata", body("ipAddresses")),
            ("PUT", &format!("/admin/v1/instances/{}", id(1)), body("addresses")),
            ("POST", "/admin/v1/apply", format!(r#"{{"instances":[{}]}}"#, body("addresses"))),
        ] {
            server.admin().send(method, path, body).says(refusal);
        }
    }
    assert_eq!(server.guest("127.0.1.1").get("/metadata").json()["n"], 0);
}
