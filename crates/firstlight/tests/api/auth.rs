//! The admin token, and JWTs from an issuer that the tests start.

use firstlight_testkit::{Client, Issuer, Server};
use serde_json::{Value, json};

use crate::fixtures::{id, metadata_body};

fn start(issuer: &Issuer) -> Server {
    let url = &issuer.mock.url;
    Server::start(&[
        "--oidc-issuer",
        url,
        "--oidc-aud",
        "metadata",
        "--oidc-jwksuri",
        &format!("{url}/keys"),
    ])
}

fn holder(server: &Server, issuer: &Issuer, scopes: Value) -> Client {
    Client::new(&server.url, None)
        .bearer(&issuer.sign(json!({"aud": ["metadata"], "sub": "ci", "claim": scopes})))
}

#[test]
fn admin_routes_need_the_token_even_with_oidc_off() {
    let server = Server::start(&["--oidc=false"]);
    let nobody = Client::new(&server.url, None);
    let by_id = format!("/device-userdata/{}", id(1));
    for (method, path) in [
        ("POST", "/device-metadata"),
        ("POST", "/api/v1/device-userdata/refresh/x"),
        ("GET", &by_id),
        ("DELETE", &by_id),
        ("GET", "/admin/v1/instances?limit=x"),
        ("GET", "/admin/v1/instances/a"),
        ("PUT", "/admin/v1/instances/a"),
        ("PATCH", "/admin/v1/instances/a"),
        ("DELETE", "/admin/v1/instances/a"),
        ("POST", "/admin/v1/instances/a/ticket"),
        ("POST", "/admin/v1/apply"),
        ("GET", "/admin/v1/export"),
    ] {
        let message = "missing authorization header, expected format: \"Bearer token\"";
        assert_eq!(nobody.send(method, path, "{}").is(401).json(), json!({"message": message}));
        nobody.bearer("guess").send(method, path, "{}").is(401);
    }
    nobody.send("HEAD", &by_id, "").is(401);
}

#[test]
fn each_route_takes_hollows_scopes() {
    let issuer = Issuer::start();
    let server = start(&issuer);
    let by_id = format!("/device-metadata/{}", id(1));
    for (scopes, statuses) in [
        (json!("openid read"), [403, 200, 403, 200]),
        (json!(["write"]), [200, 403, 200, 403]),
        (json!("create"), [200, 403, 403, 403]),
        (json!("delete"), [403, 403, 200, 403]),
        (
            json!("metadata:update:metadata metadata:read:metadata metadata:delete:metadata"),
            [200, 200, 200, 403],
        ),
        (
            json!("metadata:create:userdata metadata:read:userdata metadata:delete:userdata"),
            [403, 403, 403, 403],
        ),
        (json!(null), [403; 4]),
    ] {
        let (client, body) =
            (holder(&server, &issuer, scopes.clone()), metadata_body(1, &[], json!({})));
        server.admin().send("POST", "/device-metadata", &body).is(200);
        let seen = [
            client.send("POST", "/device-metadata", body),
            client.get(&by_id),
            client.send("DELETE", &by_id, ""),
            client.get("/admin/v1/instances"),
        ];
        assert_eq!(seen.map(|reply| reply.status), statuses, "{scopes}");
    }
    let refused = holder(&server, &issuer, json!("write")).get(&by_id);
    assert_eq!(refused.json(), json!({"message": "not authorized, missing required scope"}));
}

#[test]
fn a_wrong_claim_or_signature_is_refused() {
    let issuer = Issuer::start();
    let server = start(&issuer);
    let read =
        |token: &str| Client::new(&server.url, None).bearer(token).get("/admin/v1/instances");
    let with = |name: &str, value: Value| {
        issuer.sign(json!({"aud": "metadata", "claim": "read", name: value}))
    };
    read(&with("exp", json!(4_000_000_000_u64))).is(200);
    for (name, value) in [
        ("exp", json!(1_000_000_000)),
        ("exp", json!(1_000_000_000.5)),
        ("exp", json!("never")),
        ("nbf", json!(4_000_000_000_u64)),
        ("aud", json!("other")),
        ("aud", json!(null)),
        ("iss", json!("http://other.example")),
    ] {
        let reply = read(&with(name, value)).is(401).says(&format!("({name})"));
        assert_eq!(reply.json()["message"], "invalid auth token");
    }
    let (one, other) = (with("sub", json!("a")), with("sub", json!("b")));
    read(&format!("{}.{}", one.rsplit_once('.').unwrap().0, other.rsplit_once('.').unwrap().1))
        .is(401);
    read(&format!("{}.", one.rsplit_once('.').unwrap().0)).is(401);
}

#[test]
fn a_rotated_key_is_fetched_and_unknown_keys_are_throttled() {
    let (issuer, stranger) = (Issuer::start(), Issuer::start());
    let server = start(&issuer);
    let (old, foreign) =
        (holder(&server, &issuer, json!("read")), holder(&server, &stranger, json!("read")));
    old.get("/admin/v1/instances").is(200);
    issuer.rotate();
    let new = holder(&server, &issuer, json!("read"));
    let started = std::time::Instant::now();
    new.get("/admin/v1/instances").is(200);
    for client in [&old, &foreign].repeat(15) {
        client.get("/admin/v1/instances").is(401);
    }
    let fetches = issuer.mock.seen("/keys").len() as u64;
    assert!(fetches <= 2 + started.elapsed().as_secs() / 5, "{fetches}");
}
