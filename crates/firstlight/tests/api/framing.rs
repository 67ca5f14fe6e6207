//! Guests' requests are framed alike, whether or not hyper has the connection.

use std::{
    io::{self, Write},
    net::{Shutdown, TcpStream},
    thread,
    time::{Duration, Instant},
};

use firstlight_testkit::Server;
use serde_json::json;

use crate::fixtures::{metric, put};

const LAST: &str = "GET /userdata HTTP/1.1\r\nconnection: close\r\n\r\n";

fn start(flags: &[&str]) -> Server {
    let server = Server::start(flags);
    put(&server, "a", json!({"addresses": ["127.0.0.1"], "metadata": 1, "userdata": "data"}));
    server
}

/// Sends the pieces a moment apart. Returns each reply's sorted lines, without the date's value.
fn converse(server: &Server, pieces: &[&str], pause: Duration) -> Vec<Vec<String>> {
    let mut stream = TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
    stream.set_nodelay(true).unwrap();
    for piece in pieces {
        stream.write_all(piece.as_bytes()).unwrap();
        thread::sleep(pause);
    }
    let lines = |reply: &str| {
        let undated =
            reply.lines().map(|line| if line.starts_with("date: ") { "date" } else { line });
        let mut lines: Vec<_> = undated.map(String::from).collect();
        lines.sort();
        lines
    };
    io::read_to_string(stream).unwrap().split("HTTP/1.").skip(1).map(lines).collect()
}

#[test]
fn a_request_gets_the_same_replies_before_and_after_hyper_takes_over() {
    let server = start(&[]);
    let hidden = "GET /metadata HTTP/1.1\r\n\r\n";
    let size = hidden.len();
    for (request, replies) in [
        ("GET /metadata HTTP/1.1\r\nConnection: Keep-Alive\r\n\r\n".to_owned(), 2),
        ("\r\nGET /metadata HTTP/1.1\nhost: a\n\n".into(), 2),
        ("GET http://a/metadata HTTP/1.1\r\n\r\n".into(), 2),
        ("HEAD /metadata HTTP/1.1\r\n\r\n".into(), 2),
        ("GET /metadata/ HTTP/1.1\r\n\r\n".into(), 2),
        ("GET /latest/nothing HTTP/1.1\r\n\r\n".into(), 2),
        ("POST /phone-home HTTP/1.1\r\ncontent-length: 0\r\n\r\n".into(), 2),
        (format!("GET /metadata HTTP/1.1\r\n{}\r\n", "a: b\r\n".repeat(50)), 2),
        ("GET /metadata HTTP/1.0\r\n\r\n".into(), 1),
        ("GET /metadata HTTP/1.1\r\nconnection: TE, close\r\n\r\n".into(), 1),
        ("GET /metadata HTTP/1.1\r\nbad header\r\n\r\n".into(), 1),
        ("GET /metadata HTTP/1.1\r\ncontent-length: 0\r\ncontent-length: 1\r\n\r\n".into(), 1),
        // A body is never taken for a request.
        (format!("GET /userdata HTTP/1.1\r\ncontent-length: {size}\r\n\r\n{hidden}"), 2),
    ] {
        let first = converse(&server, &[&format!("{request}{LAST}")], Duration::ZERO);
        let after = format!("GET /version HTTP/1.1\r\n\r\n{request}{LAST}");
        assert_eq!(first, converse(&server, &[&after], Duration::ZERO)[1..], "{request}");
        assert_eq!(first.len(), replies, "{request}");
    }
}

#[test]
fn a_request_may_be_split_anywhere() {
    let server = start(&[]);
    let both = format!("GET /metadata HTTP/1.1\n\n{LAST}");
    let whole = converse(&server, &[&both], Duration::ZERO);
    assert_eq!(whole.len(), 2);
    let pause = Duration::from_millis(2);
    for at in 1..both.len() {
        assert_eq!(converse(&server, &[&both[..at], &both[at..]], pause), whole, "{at}");
    }
    let bytes: Vec<_> = both.split_inclusive(|_| true).collect();
    assert_eq!(converse(&server, &bytes, pause), whole);
}

#[test]
fn the_header_timeout_starts_anew_for_each_request() {
    let server = start(&["--header-timeout", "2s"]);
    let requests = ["GET /metadata HTTP/1.1\r\n\r\n"; 10];
    assert_eq!(converse(&server, &requests, Duration::from_millis(300)).len(), 10);
}

#[test]
fn an_endless_head_is_refused() {
    let head = format!("GET /metadata HTTP/1.1\r\na: {}", "b".repeat((64 << 10) - 27));
    let replies = converse(&start(&[]), &[&head], Duration::ZERO);
    assert!(replies[0].concat().contains("431"), "{replies:?}");
}

#[test]
fn a_wrong_method_gets_405_except_on_hollows_routes() {
    let server = start(&[]);
    for (method, path, allowed) in [
        ("GET", "/phone-home", "POST"),
        ("PUT", "/t/any/phone-home", "POST"),
        ("GET", "/latest/api/token", "PUT"),
        ("POST", "/latest/api/token", "PUT"),
        ("POST", "/latest/meta-data/", "GET, HEAD"),
        ("DELETE", "/nocloud/user-data", "GET, HEAD"),
        ("PUT", "/catalog/images/a", "GET, HEAD"),
    ] {
        let reply = server.guest("127.0.0.1").send(method, path, "").is(405);
        assert_eq!(reply.header("allow"), allowed);
    }
    for path in ["/", "/metadata", "/2009-04-04/meta-data", "/healthz"] {
        server.guest("127.0.0.1").send("POST", path, "").is(404).says("route not found");
    }
}

#[test]
fn many_phone_homes_at_once_make_one_write_a_second() {
    let server = start(&[]);
    let revision = || metric(&server, "firstlight_store_revision").unwrap();
    let connect = |_| TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
    let streams: Vec<_> = (0..300).map(connect).collect();
    let (before, started) = (revision(), Instant::now());
    for mut stream in &streams {
        stream.write_all(b"POST /phone-home HTTP/1.0\r\n\r\n").unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
    }
    for stream in streams {
        assert!(io::read_to_string(stream).unwrap().starts_with("HTTP/1.0 200"));
    }
    let writes = revision() - before;
    assert!((1..=1 + started.elapsed().as_secs()).contains(&writes), "{writes}");
}
