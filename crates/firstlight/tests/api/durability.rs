//! What survives a crash, and what a shutdown finishes.

use std::{
    collections::HashMap,
    io::{Read, Write},
    net::TcpStream,
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
};

use firstlight_testkit::{Server, eventually};
use rustix::process::Signal;
use serde_json::json;

use crate::fixtures::{id, metadata_body};

#[test]
fn every_acknowledged_write_survives_twenty_kills() {
    const WRITERS: usize = 8;
    let mut server = Server::start(&[]);
    let (next, acknowledged) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
    let address = |n: usize| format!("127.1.{}.{}", n / 256, n % 256);
    for round in 0..20 {
        let (admin, before) = (server.admin(), acknowledged.lock().unwrap().len());
        let write = || loop {
            let n = next.fetch_add(1, Relaxed);
            let body = metadata_body(n, &[&address(n)], json!({"n": n, "fill": "x".repeat(3000)}));
            let Ok(reply) = admin.try_send("POST", "/device-metadata", body.to_string().into())
            else {
                return;
            };
            reply.is(200);
            acknowledged.lock().unwrap().push(n);
        };
        thread::scope(|scope| {
            (0..WRITERS).for_each(|_| _ = scope.spawn(write));
            eventually("some writes", || {
                (acknowledged.lock().unwrap().len() > before + 10 + round).then_some(())
            });
            server.process.signal(Signal::KILL);
        });
        server.restart();
        let export = server.admin().get("/admin/v1/export").json();
        let stored: HashMap<_, _> = export["instances"]
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| (entry["id"].as_str().unwrap(), entry))
            .collect();
        let acknowledged = acknowledged.lock().unwrap();
        for &n in acknowledged.iter() {
            let entry = stored
                .get(id(n).as_str())
                .unwrap_or_else(|| panic!("write {n} was lost in round {round}"));
            assert_eq!(
                (&entry["metadata"]["n"], &entry["addresses"]),
                (&json!(n), &json!([address(n)]))
            );
        }
        let last = *acknowledged.last().unwrap();
        assert_eq!(server.guest(&address(last)).get("/metadata").json()["n"], last);
    }
}

#[test]
fn a_shutdown_finishes_the_request_in_progress() {
    let mut server = Server::start(&["--shutdown-grace-period", "80s"]);
    let address = server.url.trim_start_matches("http://").to_owned();
    let body = metadata_body(1, &["127.0.1.1"], json!({})).to_string();
    let mut writer = TcpStream::connect(&address).unwrap();
    let (token, length) = (server.token(), body.len());
    let head = format!(
        "POST /device-metadata HTTP/1.1\r\nauthorization: Bearer {token}\r\nexpect: 100-continue\r\ncontent-length: {length}\r\n\r\n"
    );
    writer.write_all(head.as_bytes()).unwrap();
    writer.read_exact(&mut [0; "HTTP/1.1 100 Continue\r\n\r\n".len()]).unwrap();
    server.process.signal(Signal::TERM);
    eventually("the port to close", || TcpStream::connect(&address).err());
    writer.write_all(body.as_bytes()).unwrap();
    assert!(std::io::read_to_string(writer).unwrap().starts_with("HTTP/1.1 200"));
    assert!(server.process.wait().success());
    server.restart();
    server.guest("127.0.1.1").get("/metadata").is(200);
}
