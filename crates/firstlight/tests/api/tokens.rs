//! Session tokens and tickets.

use firstlight_testkit::{Client, Server, eventually, run};
use serde_json::json;

use crate::fixtures::{id, put};

const TTL: &str = "x-aws-ec2-metadata-token-ttl-seconds";
const TOKEN: &str = "x-aws-ec2-metadata-token";
const LEAF: &str = "/latest/meta-data/instance-id";

const GUEST_ROUTES: [(&str, &str); 12] = [
    ("GET", "/"),
    ("GET", "/metadata"),
    ("GET", "/api/v1/userdata"),
    ("HEAD", "/userdata"),
    ("GET", "/2009-04-04/meta-data/"),
    ("GET", "/2009-04-04/user-data"),
    ("GET", LEAF),
    ("GET", "/nocloud/user-data"),
    ("GET", "/openstack/latest/user_data"),
    ("GET", "/computeMetadata/v1/instance/id"),
    ("GET", "/computeMetadata/v1/instance/id?wait_for_change=true&last_etag=NONE"),
    ("POST", "/phone-home"),
];

fn token(guest: &Client, seconds: &str) -> String {
    let reply = guest.with(TTL, seconds).send("PUT", "/latest/api/token", "").is(200);
    assert_eq!(reply.header(TTL), seconds);
    reply.text()
}

fn ticket(server: &Server, name: &str) -> String {
    run(&mut server.cli(&["ticket", name])).trim().to_owned()
}

#[track_caller]
fn every_route_answers(client: &Client, status: u16) {
    for (method, path) in GUEST_ROUTES {
        assert_eq!(
            client.with("metadata-flavor", "Google").send(method, path, "").status,
            status,
            "{path}"
        );
    }
}

#[test]
fn a_required_token_guards_every_dialect() {
    for (flag, per_instance) in [("--require-token=true", false), ("--require-token=false", true)] {
        let server = Server::start(&[flag]);
        put(
            &server,
            "a",
            json!({"addresses": ["127.0.1.1"], "userdata": "u", "require_token": per_instance}),
        );
        let guest = server.guest("127.0.1.1");
        every_route_answers(&guest, 401);
        every_route_answers(&guest.with(TOKEN, &token(&guest, "21600")), 200);
        every_route_answers(&Client::new(&ticket(&server, "a"), None), 200);
    }
}

#[test]
fn a_token_request_needs_a_ttl_in_range_and_no_unlisted_proxy() {
    let server = Server::start(&["--trusted-proxies", "127.0.9.1"]);
    put(&server, "a", json!({"addresses": ["127.0.1.1"]}));
    let guest = server.guest("127.0.1.1");
    guest.send("PUT", "/latest/api/token", "").is(400);
    for seconds in ["0", "21601", "-1", "soon"] {
        guest.with(TTL, seconds).send("PUT", "/latest/api/token", "").is(400).says("1 to 21600");
    }
    guest.with(TTL, "60").send("PUT", "/2021-03-23/api/token", "").is(403);
    let relayed = guest.with("x-forwarded-for", "127.0.1.1");
    relayed.with(TTL, "60").send("PUT", "/latest/api/token", "").is(403);
    relayed.with(TOKEN, &token(&guest, "60")).get(LEAF).is(403);
    let proxied = server.guest("127.0.9.1").with("x-forwarded-for", "127.0.1.1");
    proxied.with(TOKEN, &token(&proxied, "60")).get(LEAF).is(200);
}

#[test]
fn an_expired_altered_or_foreign_token_gets_no_data() {
    let [mut server, other] = [(); 2].map(|()| Server::start(&[]));
    for server in [&server, &other] {
        put(server, &id(1), json!({"addresses": ["127.0.1.1"], "userdata": "u"}));
    }
    let [ours, theirs] = [&server, &other].map(|server| token(&server.guest("127.0.1.1"), "600"));
    server.restart();
    let guest = server.guest("127.0.1.1");
    guest.with(TOKEN, &ours).get(LEAF).is(200);
    for bad in [&theirs, &ours.to_lowercase(), &ours[4..], &"A".repeat(4000)] {
        every_route_answers(&guest.with(TOKEN, bad), 401);
    }
    let brief = guest.with(TOKEN, &token(&guest, "1"));
    eventually("the token to expire", || (brief.get(LEAF).status == 401).then_some(()));
    put(&server, &id(2), json!({"addresses": ["127.0.1.1"], "userdata": "u"}));
    every_route_answers(&guest.with(TOKEN, &ours), 401);
}

#[test]
fn an_expired_altered_or_foreign_ticket_gets_no_data() {
    let (mut server, brief) =
        (Server::start(&["--access-log", "--debug"]), Server::start(&["--ticket-ttl", "1ms"]));
    for server in [&server, &brief] {
        put(server, &id(1), json!({"addresses": ["127.0.0.1"], "userdata": "u"}));
    }
    let [ours, theirs] = [&server, &brief]
        .map(|server| ticket(server, &id(1)).rsplit('/').next().unwrap().to_owned());
    server.restart();
    let holder =
        |server: &Server, ticket: &str| Client::new(&format!("{}/t/{ticket}", server.url), None);
    every_route_answers(&holder(&server, &ours), 200);
    holder(&server, &ours).get("/admin/v1/instances").is(404);
    for bad in [&theirs, &ours.to_lowercase(), &ours[4..]] {
        every_route_answers(&holder(&server, bad), 401);
    }
    // Doubled slashes are merged, so the route's first segment is taken for the ticket.
    for (method, path) in GUEST_ROUTES {
        let status = holder(&server, "").send(method, path, "").status;
        assert!(matches!(status, 401 | 404 | 405), "{path}: {status}");
    }
    every_route_answers(&holder(&brief, &theirs), 401);

    server.admin().send("DELETE", &format!("/admin/v1/instances/{}", id(1)), "").is(204);
    put(&server, &id(1), json!({"userdata": "the next tenant's"}));
    every_route_answers(&holder(&server, &ours), 404);
    assert!(!(server.process.output() + &server.admin().get("/metrics").text()).contains(&ours));
}

#[test]
fn a_ticket_names_the_guests_listener_and_not_the_admins() {
    let server = Server::start(&["--listen=127.0.3.3:0", "--admin-listen=127.0.0.1:0"]);
    server.apply(json!({"instances": [{"name": "a"}]}));
    Client::new(&ticket(&server, "a"), None).get("/metadata").is(200);
}
