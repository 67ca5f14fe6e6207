//! The admin token, and JWTs from an issuer that the tests start.

use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use firstlight_testkit::{Client, Issuer, Server};
use serde_json::{Value, json};

use crate::fixtures::{id, metadata_body};

pub fn start(issuer: &Issuer) -> Server {
    start_with(issuer, &[])
}

fn start_with(issuer: &Issuer, flags: &[&str]) -> Server {
    let url = &issuer.mock.url;
    Server::start_with(|command| {
        command.args(["--oidc-issuer", url, "--oidc-aud", "metadata"]).args(flags);
        command.args(["--oidc-jwksuri", &format!("{url}/keys")]);
    })
}

fn status_of_a_read(server: &Server, issuer: &Issuer) -> u16 {
    holder(server, issuer, json!("read")).get("/admin/v1/instances").status
}

pub fn holder(server: &Server, issuer: &Issuer, scopes: Value) -> Client {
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
    read(&with("exp", json!(4_000_000_000.5))).is(200);
    read(&with("nbf", json!(1_000_000_000.5))).is(200);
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

#[test]
fn every_public_key_algorithm_is_accepted() {
    for algorithm in
        ["RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA", "Ed25519"]
    {
        let issuer = Issuer::signing_with(algorithm);
        let server = start(&issuer);
        assert_eq!(status_of_a_read(&server, &issuer), 200, "{algorithm}");
        // The second verifier lacks these two.
        if !matches!(algorithm, "ES512" | "Ed25519") {
            assert!(issuer.passes_a_second_verifier(&issuer.sign(json!({}))), "{algorithm}");
        }
        let forger = Issuer::signing_with(algorithm);
        issuer.edit(|header, _| forger.edit(|forged, _| *forged = header.clone()));
        let claims = json!({"iss": issuer.mock.url, "aud": "metadata", "claim": "read"});
        let forged = Client::new(&server.url, None).bearer(&forger.sign(claims));
        forged.get("/admin/v1/instances").is(401).says("unable to validate");
    }
}

#[test]
fn keys_and_headers_are_read_as_issuers_write_them() {
    type Edit = fn(&mut Value, &mut Value);
    let cases: [(&str, Edit, u16); 10] = [
        ("no key id", |header, _| header["kid"] = Value::Null, 200),
        ("none published", |_, jwk| jwk["kid"] = Value::Null, 200),
        (
            "an id used twice",
            |header, jwk| (header["kid"], jwk["kid"]) = (json!("new"), json!("new")),
            200,
        ),
        ("an access token's type", |header, _| header["typ"] = json!("at+jwt"), 200),
        (
            "a signed, padded modulus",
            |_, jwk| {
                let modulus = BASE64_URL_SAFE_NO_PAD.decode(jwk["n"].as_str().unwrap()).unwrap();
                jwk["n"] = BASE64_STANDARD.encode([vec![0], modulus].concat()).into();
            },
            200,
        ),
        ("a key for another algorithm", |_, jwk| jwk["alg"] = json!("PS256"), 401),
        ("a key for encryption", |_, jwk| jwk["key_ops"] = json!(["wrapKey"]), 401),
        ("a critical extension", |header, _| header["crit"] = json!(["b64"]), 401),
        ("no algorithm", |header, _| header["alg"] = json!("none"), 401),
        ("a shared secret's algorithm", |header, _| header["alg"] = json!("HS256"), 401),
    ];
    for (case, edit, status) in cases {
        let issuer = Issuer::start();
        issuer.edit(edit);
        assert_eq!(status_of_a_read(&start(&issuer), &issuer), status, "{case}");
    }
}

#[test]
fn a_key_that_is_replaced_under_its_id_is_fetched() {
    let issuer = Issuer::signing_with("ES256");
    let name = |header: &mut Value, jwk: &mut Value| {
        header["kid"] = json!("only");
        jwk["kid"] = json!("only");
    };
    issuer.edit(name);
    let server = start(&issuer);
    issuer.rotate();
    issuer.edit(name);
    assert_eq!(status_of_a_read(&server, &issuer), 200);
}

#[test]
fn scopes_are_found_where_each_issuer_puts_them() {
    let issuer = Issuer::start();
    for (claim, mut claims) in [
        ("realm_access.roles", json!({"realm_access": {"roles": ["offline_access", "read"]}})),
        ("resource_access.a.b.roles", json!({"resource_access": {"a.b": {"roles": ["read"]}}})),
        ("https://example.com/roles", json!({"https://example.com/roles": ["read"]})),
        ("scp", json!({"scp": "profile read"})),
        ("ext.roles", json!({"ext": {"roles": ["read"]}})),
    ] {
        let server = start_with(&issuer, &["--oidc-roles-claim", claim]);
        claims["aud"] = json!(["account", "metadata"]);
        let client = Client::new(&server.url, None).bearer(&issuer.sign(claims));
        client.get("/admin/v1/instances").is(200);
        client.send("DELETE", "/admin/v1/instances/a", "").is(403);
    }
}
