//! Each limit refuses with its flag's name, and leaves the old record as it was.

use std::{
    io::{self, Write},
    net::TcpStream,
};

use firstlight_testkit::{Server, eventually};
use serde_json::{Value, json};

use crate::fixtures::{id, push};

fn nested(depth: usize) -> Value {
    (0..depth).fold(json!(1), |inner, _| json!({"a": inner}))
}

#[test]
fn the_default_limits_hold_on_every_route_that_writes() {
    let server = Server::start(&["--max-apply-size", "16MiB"]);
    push(&server, 1, &["127.0.1.1"], nested(64));
    let many: Vec<_> = (0..1025).map(|n| format!("10.0.{}.{}", n / 256, n % 256)).collect();
    for (metadata, addresses, status, flag) in [
        (nested(65), &[][..], 400, "--max-json-depth"),
        (json!({"a": "x".repeat(4 << 20)}), &[], 413, "--max-document-size"),
        (json!({"a": "x".repeat(16 << 20)}), &[], 413, "-size)"),
        (json!({}), &many, 400, "--max-addresses"),
    ] {
        let instance = json!({"id": id(1), "metadata": metadata, "addresses": addresses});
        for (method, path, body) in [
            (
                "POST",
                "/device-metadata",
                json!({"id": id(1), "metadata": metadata, "ipAddresses": addresses}),
            ),
            (
                "POST",
                "/device-metadata",
                json!({"id": id(1), "metadata": metadata.to_string(), "ipAddresses": addresses}),
            ),
            ("PUT", &format!("/admin/v1/instances/{}", id(1)), instance.clone()),
            ("POST", "/admin/v1/apply", json!({"instances": [instance]})),
        ] {
            server.admin().send(method, path, body).is(status).says(flag);
        }
    }
    server
        .admin()
        .send("POST", "/device-userdata", "[".repeat(1 << 20))
        .is(400)
        .says("--max-json-depth");
    assert_eq!(server.guest("127.0.1.1").get("/metadata").json(), nested(64));
}

#[test]
fn a_client_that_sends_all_before_it_reads_still_sees_the_refusal() {
    let server = Server::start(&["--max-body-size", "1KiB"]);
    let mut stream = TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
    let (token, chunk) = (server.token(), "x".repeat(8 << 20));
    let request = format!(
        "POST /device-metadata HTTP/1.1\r\nauthorization: Bearer {token}\r\ntransfer-encoding: chunked\r\n\r\n800000\r\n{chunk}\r\n0\r\n\r\n"
    );
    stream.write_all(request.as_bytes()).unwrap();
    let reply = io::read_to_string(stream).unwrap();
    assert!(reply.starts_with("HTTP/1.1 413") && reply.contains("--max-body-size"), "{reply}");
}

#[test]
fn slow_headers_are_cut_off() {
    let server = Server::start(&["--header-timeout", "200ms"]);
    let mut stream = TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
    stream.set_read_timeout(Some(std::time::Duration::from_secs(9))).unwrap();
    stream.write_all(b"GET /metadata HTTP/1.1\r\n").unwrap();
    assert_eq!(io::read_to_string(stream).unwrap(), "");
}

#[test]
fn one_address_cannot_take_every_connection() {
    for (flag, others_get) in [("--max-connections-per-address", 200), ("--max-connections", 503)] {
        let server = Server::start(&[flag, "2", "--header-timeout", "90s"]);
        let connect = || TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
        let held = [connect(), connect()];
        let refusal = io::read_to_string(connect()).unwrap();
        assert!(
            refusal.starts_with("HTTP/1.1 503") && refusal.contains(&format!("({flag})")),
            "{refusal}"
        );
        let status = |ip| {
            server
                .guest(ip)
                .try_send("GET", "/healthz", Vec::new())
                .map_or(503, |reply| reply.status)
        };
        assert_eq!(status("127.0.1.1"), others_get);
        drop(held);
        eventually("a free place", || (status("127.0.0.1") == 200).then_some(()));
    }
}
