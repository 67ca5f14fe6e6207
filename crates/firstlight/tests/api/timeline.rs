//! `events`, `explain`, `unknown` and `adopt`.

use firstlight_testkit::{Process, Server, eventually, run};
use serde_json::{Value, json};

use crate::fixtures::{failure, put};

#[track_caller]
fn explains(server: &Server, caller: &str, text: &str) {
    eventually(text, || run(&mut server.cli(&["explain", caller])).contains(text).then_some(()));
}

#[test]
fn a_guests_steps_and_refusals_are_followed_and_explained() {
    let mut server = Server::start(&[]);
    put(
        &server,
        "web",
        json!({"addresses": ["127.0.1.0/24"], "userdata": "hush", "require_token": true}),
    );
    explains(&server, "web", "Nothing has been heard from it");
    let follower = Process::start(&mut server.cli(&["events", "web", "--follow"]));
    let guest = server.guest("127.0.1.9");
    guest.get("/nocloud/meta-data").is(401);
    follower.wait_for("refused: a session token is required");
    explains(&server, "127.0.1.9", "Cause:      a session token is required");
    explains(&server, "127.0.1.9", "web, whose 127.0.1.0/24 is the longest prefix");

    let ticket =
        server.admin().send("POST", "/admin/v1/instances/web/ticket", "").json()["ticket"].take();
    let prefix = format!("/t/{}", ticket.as_str().unwrap());
    for file in ["meta-data", "meta-data", "user-data", "vendor-data"] {
        guest.get(&format!("{prefix}/nocloud/{file}")).is(200);
    }
    guest.send("POST", &format!("{prefix}/phone-home"), "").is(200);
    assert!(server.process.terminate().success());
    server.restart();
    explains(&server, "web", "Up; it phoned home");
    let events = run(&mut server.cli(&["events", "-o", "json"]));
    let steps: Vec<_> =
        events.lines().map(|line| line.parse::<Value>().unwrap()["step"].take()).collect();
    assert_eq!(steps, ["metadata", "metadata", "userdata", "phone-home"]);
    assert!(!events.contains("hush") && !events.contains(&prefix));
}

#[test]
fn an_unknown_machine_is_listed_until_it_is_adopted() {
    let server = Server::start(&[]);
    server.guest("127.0.1.7").get("/metadata").is(404);
    let is_listed = || run(&mut server.cli(&["unknown"])).contains("127.0.1.7");
    eventually("the stranger", || is_listed().then_some(()));
    explains(&server, "127.0.1.7", "no instance has this address");
    run(&mut server.cli(&["adopt", "127.0.1.7", "found"]));
    assert!(!is_listed());
    server.guest("127.0.1.7").get("/metadata").says("found");
    assert!(
        failure(&mut server.cli(&["adopt", "127.0.1.7", "again"]))
            .contains("belongs to instance found")
    );
    assert!(
        failure(&mut server.cli(&["adopt", "52:54:00:00:00:01", "found"]))
            .contains("already an instance")
    );
    assert!(
        failure(&mut server.cli(&["explain", "nobody"])).contains("there is no instance nobody")
    );
}
