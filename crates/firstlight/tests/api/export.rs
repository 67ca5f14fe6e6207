//! Exports whose clients do not read.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use firstlight_testkit::Server;
use serde_json::json;

use crate::fixtures::put;

/// Together, more than the sockets' buffers hold.
const INSTANCES: usize = 40;
const USERDATA_SIZE: usize = 400_000;

#[test]
fn stalled_exports_starve_nobody_and_never_pass_for_whole() {
    let server = Server::start(&[]);
    for n in 0..INSTANCES {
        put(&server, &format!("m{n}"), json!({"userdata": "x".repeat(USERDATA_SIZE)}));
    }
    let stalled = [(); 4].map(|()| {
        let mut stream = TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
        let headers =
            format!("Host: a\r\nConnection: close\r\nAuthorization: Bearer {}", server.token());
        write!(stream, "GET /admin/v1/export HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
        // The first record shows that the export has its connection to the database.
        stream.read_exact(&mut [0; 4096]).unwrap();
        stream
    });
    for path in ["instances?brief=true", "explain/m1", "events", "unknown"] {
        server.admin().get(&format!("/admin/v1/{path}")).is(200);
    }
    let export = server.admin().get("/admin/v1/export").is(200).json();
    assert_eq!(export["instances"].as_array().unwrap().len(), INSTANCES);

    server.process.wait_for("its client has stopped reading");
    let mut broken_off = 0;
    for mut stream in stalled {
        let mut rest = Vec::new();
        _ = stream.read_to_end(&mut rest);
        let is_whole = rest.len() > INSTANCES * USERDATA_SIZE - 4096;
        assert_eq!(rest.ends_with(b"\r\n0\r\n\r\n"), is_whole);
        broken_off += usize::from(!is_whole);
    }
    assert!(broken_off > 0);
}
