//! Hollow's wire contract.

use base64::{Engine, prelude::BASE64_STANDARD};
use firstlight_testkit::{Client, Server};
use serde_json::json;

use crate::fixtures::{EQUINIX_IP, equinix, id, metadata_body, metric, push};

const JSON: &str = "application/json; charset=utf-8";
const TEXT: &str = "text/plain; charset=utf-8";
const NOT_FOUND: &str = r#"{"message":"resource not found"}"#;
const NO_ROUTE: &str = r#"{"message":"invalid request - route not found"}"#;

#[test]
fn a_full_record_goes_to_its_owner_alone_under_both_prefixes() {
    let server = Server::start(&[]);
    let (admin, record) = (server.admin(), equinix());
    for prefix in ["", "/api/v1"] {
        assert_eq!(
            admin.send("POST", &format!("{prefix}/device-metadata"), &record).is(200).text(),
            ""
        );
        let reply = server.guest(EQUINIX_IP).get(&format!("{prefix}/metadata")).is(200);
        assert_eq!(reply.json(), record["metadata"]);
        assert_eq!(
            [reply.header("content-type"), reply.header("cache-control")],
            [JSON, "no-store"]
        );
        let stranger = server.guest("127.0.0.21").with("origin", "http://x.example");
        let refused = stranger.get(&format!("{prefix}/metadata")).is(404);
        assert_eq!(
            [refused.text().as_str(), refused.header("access-control-allow-origin")],
            [NOT_FOUND, ""]
        );

        let path =
            format!("{prefix}/device-metadata/{}", record["id"].as_str().unwrap().to_uppercase());
        assert_eq!(admin.get(&path).is(200).body, reply.body);
        assert_eq!(
            admin.send("HEAD", &path, "").is(200).header("content-length"),
            reply.body.len().to_string()
        );
        admin.send("DELETE", &path, "").is(200);
        assert_eq!(admin.send("DELETE", &path, "").is(404).text(), NOT_FOUND);
        admin.send("HEAD", &path, "").is(404);
        server.guest(EQUINIX_IP).get("/metadata").is(404);
    }
    for (series, count) in [
        ("metadata_inserts_total", 2),
        ("metadata_deletions_total", 2),
        ("metadata_cache_hit_total", 2),
        ("metadata_cache_miss_total", 4),
        ("metadata_userdata_store_error_total", 0),
        (r#"gin_requests_total{code="404",method="GET",url="/metadata"}"#, 4),
        (r#"gin_requests_total{code="200",method="GET",url="/device-metadata/{id}"}"#, 1),
    ] {
        assert_eq!(metric(&server, series), Some(count), "{series}");
    }
}

#[test]
fn the_ec2_tree_has_hollows_items() {
    let server = Server::start(&[]);
    let mut record = equinix();
    record["metadata"]["spot"] = json!({"termination_time": "2027-01-01T00:00:00Z"});
    server.admin().send("POST", "/device-metadata", &record).is(200);
    let guest = server.guest(EQUINIX_IP);
    let listing = "instance-id\nhostname\niqn\nplan\nfacility\ntags\noperating-system/\npublic-keys\n\
                   spot/\npublic-ipv4\npublic-ipv6\nlocal-ipv4\nlocal-hostname";
    let keys = [0, 1].map(|n| record["metadata"]["ssh_keys"][n].as_str().unwrap()).join("\n");
    for (item, value) in [
        ("", listing),
        ("/", listing),
        ("/instance-id", record["id"].as_str().unwrap()),
        ("/local-hostname/", "cache-7"),
        ("/tags", "cache\ntier=edge"),
        ("/operating-system", "slug\ndistro\nversion\nlicense-activation/\nimage-tag"),
        ("/operating-system/license-activation/state", "unlicensed"),
        ("/public-keys", &keys),
        ("/spot/termination-time", "2027-01-01T00:00:00Z"),
        ("/public-ipv4", "198.51.100.43"),
        ("/public-ipv6", "2001:db8:4a:100::3"),
        ("/local-ipv4", "10.66.4.130"),
    ] {
        let reply = guest.get(&format!("/2009-04-04/meta-data{item}")).is(200);
        assert_eq!([reply.text().as_str(), reply.header("content-type")], [value, TEXT]);
    }
    assert_eq!(
        guest.get("/2009-04-04/meta-data/public-keys/0/openssh-key").is(404).text(),
        NOT_FOUND
    );
    guest.get("/2009-04-04/user-data").is(404);
}

#[test]
fn the_ec2_tree_of_a_bare_or_mistyped_document() {
    let server = Server::start(&[]);
    let guest = server.guest("127.0.1.1");
    push(&server, 1, &["127.0.1.1"], json!({}));
    let listing = "instance-id\nhostname\niqn\nplan\nfacility\ntags\npublic-keys\nlocal-hostname";
    assert_eq!(guest.get("/2009-04-04/meta-data/").text(), listing);
    assert_eq!(guest.get("/2009-04-04/meta-data/plan").is(200).text(), "");
    guest.get("/2009-04-04/meta-data/spot").is(404);
    push(&server, 1, &["127.0.1.1"], json!({"tags": "web"}));
    let refused = guest.get("/2009-04-04/meta-data/hostname").is(500);
    assert_eq!(refused.json(), json!({"errors": ["Invalid metadata for instance"]}));
    assert_eq!(guest.get("/2009-04-04/meta-data/instance-id").is(200).text(), id(1));
}

#[test]
fn userdata_comes_back_byte_for_byte_in_every_form() {
    let server = Server::start(&[]);
    let gzip = b"\x1f\x8b\x08\x00\xff\xfe\r\n\0";
    let encoded = BASE64_STANDARD.encode(gzip);
    for (mut body, expected) in [
        (json!({"userdata": encoded}), &gzip[..]),
        (json!({"userdata": format!("{}\r\n{}\n", &encoded[..4], &encoded[4..])}), gzip),
        (json!({"UserData": [1, 255]}), b"\x01\xff"),
        (json!({"userdata": "#cloud-config\n"}), b"#cloud-config\n"),
        (json!({"userdata": "true", "encoding": "text"}), b"true"),
        (json!({"userdata": "dGV4dA==", "encoding": "base64"}), b"text"),
        (json!({"userdata": null, "unknown": 1}), b""),
    ] {
        (body["id"], body["ipaddresses"]) = (id(1).into(), json!(["127.0.1.1"]));
        server.admin().send("POST", "/device-userdata", &body).is(200);
        for path in ["/userdata", "/api/v1/userdata", "/2009-04-04/user-data"] {
            let reply = server.guest("127.0.1.1").get(path).is(200);
            assert_eq!(
                (reply.body.as_slice(), reply.header("content-type")),
                (expected, TEXT),
                "{body}"
            );
        }
        let head = server.admin().send("HEAD", &format!("/device-userdata/{}", id(1)), "").is(200);
        assert_eq!(head.header("content-length"), expected.len().to_string());
    }
    server.guest("127.0.1.1").get("/metadata").is(404);
}

#[test]
fn addresses_follow_the_longest_prefix_and_the_last_write() {
    let server = Server::start(&["--listen", "0.0.0.0:0"]);
    let owner = |ip| server.guest(ip).get("/metadata").json()["n"].as_u64();
    push(&server, 1, &["127.0.1.9/24", "127.0.2.1", "127.0.2.1/32"], json!({"n": 1}));
    push(&server, 2, &["127.0.1.128/25"], json!({"n": 2}));
    assert_eq!(["127.0.1.1", "127.0.1.200", "127.0.2.1"].map(owner), [Some(1), Some(2), Some(1)]);
    push(&server, 2, &["127.0.2.1"], json!({"n": 2}));
    assert_eq!(["127.0.1.200", "127.0.2.1"].map(owner), [Some(1), Some(2)]);
    push(&server, 1, &[], json!({"n": 1}));
    assert_eq!(owner("127.0.1.1"), None);

    // The addresses stay for as long as either document does.
    let userdata = json!({"id": id(2), "ipAddresses": ["127.0.2.1"], "userdata": "#!"});
    server.admin().send("POST", "/device-userdata", userdata).is(200);
    server.admin().send("DELETE", &format!("/device-metadata/{}", id(2)), "").is(200);
    server.guest("127.0.2.1").get("/userdata").is(200);
}

#[test]
fn an_older_updated_at_is_dropped_whatever_its_spelling() {
    let server = Server::start(&[]);
    let write = |time: &str, ip| push(&server, 1, &[ip], json!({"updated_at": time}));
    let stored = || server.guest("127.0.1.1").get("/metadata").json()["updated_at"].clone();
    write("2026-06-01T12:00:00Z", "127.0.1.1");
    write("2026-06-01T13:30:00+02:00", "127.0.1.2");
    assert_eq!(stored(), "2026-06-01T12:00:00Z");
    write("2026-06-01T12:00:00.5Z", "127.0.1.1");
    assert_eq!(stored(), "2026-06-01T12:00:00.5Z");
}

#[test]
fn forwarding_headers_count_only_from_a_listed_proxy() {
    let server = Server::start(&["--trusted-proxies", "127.0.9.0/24,10.0.0.1"]);
    push(&server, 1, &["2001:db8::/64"], json!({"n": 1}));
    push(&server, 2, &["192.0.2.2"], json!({"n": 2}));
    push(&server, 3, &["127.0.9.1"], json!({"n": 3}));
    let owner = |from, name, value| {
        server.guest(from).with(name, value).get("/metadata").json()["n"].as_u64()
    };
    assert_eq!(owner("127.0.8.1", "x-forwarded-for", "192.0.2.2"), None);
    assert_eq!(owner("127.0.8.1", "x-real-ip", "192.0.2.2"), None);
    assert_eq!(owner("127.0.9.1", "x-forwarded-for", "192.0.2.2, 2001:db8::5, 10.0.0.1"), Some(1));
    assert_eq!(owner("127.0.9.1", "x-forwarded-for", "junk,192.0.2.2"), Some(2));
    assert_eq!(owner("127.0.9.1", "x-forwarded-for", "192.0.2.2, junk"), None);
    assert_eq!(owner("127.0.9.1", "x-real-ip", "192.0.2.2"), Some(2));
    assert_eq!(owner("127.0.9.1", "accept", "*/*"), Some(3));
}

#[test]
fn templated_urls_are_added_as_a_document_is_read() {
    let server = Server::start(&[
        "--api-url",
        "http://api",
        "--phone-home-url",
        "http://{{.facility}}/ph",
        "--user-state-url",
        "http://{{.gone}}",
    ]);
    let stored = r#"{"api_url":"own","big":18446744073709551617,"facility":"osl2"}"#;
    push(&server, 1, &["127.0.1.1"], serde_json::from_str(stored).unwrap());
    let added = r#","phone_home_url":"http://osl2/ph","user_state_url":"http://<no value>"}"#;
    let path = format!("/device-metadata/{}", id(1));
    for reply in [server.guest("127.0.1.1").get("/metadata"), server.admin().get(&path)] {
        assert_eq!(reply.text(), stored.replace('}', added));
    }
    assert_eq!(
        server.admin().send("HEAD", &path, "").header("content-length"),
        stored.len().to_string()
    );
    push(&server, 1, &["127.0.1.1"], json!({"facility": "ber1"}));
    server.guest("127.0.1.1").get("/metadata").says("http://ber1/ph");
}

#[test]
fn refusals_have_hollows_bodies_and_change_nothing() {
    let server = Server::start(&[]);
    let admin = server.admin();
    push(&server, 1, &["127.0.1.1"], json!({"n": 1}));
    let failed = |field, condition| format!("validation failed on {field}, condition: {condition}");
    let invalid = |errors: &[String]| json!({"message": "Invalid request", "errors": errors});
    let malformed = json!({"message": "invalid request body"});
    for (body, expected) in [
        ("{\"id\":".into(), malformed.clone()),
        (json!({"id": id(1), "metadata": 7}).to_string(), malformed.clone()),
        (
            json!({"id": id(1), "metadata": "{}", "ipAddresses": "::1"}).to_string(),
            malformed.clone(),
        ),
        ("{}".into(), invalid(&[failed("id", "required"), failed("metadata", "required")])),
        (
            json!({"id": id(1).to_uppercase(), "metadata": "{"}).to_string(),
            invalid(&[failed("id", "uuid"), failed("metadata", "json")]),
        ),
        (
            metadata_body(1, &["::1", "10.0.0.256"], json!({})).to_string(),
            invalid(&[failed("ipAddresses[1]", "ip_addr|cidr")]),
        ),
    ] {
        assert_eq!(
            admin.send("POST", "/device-metadata", &body).is(400).json(),
            expected,
            "{body}"
        );
    }
    let bad_base64 = admin.send(
        "POST",
        "/device-userdata",
        json!({"id": id(1), "userdata": "#", "encoding": "base64"}),
    );
    assert_eq!(
        (bad_base64.json(), bad_base64.header("firstlight-error")),
        (malformed, "userdata must be padded base64")
    );
    assert_eq!(
        admin.send("POST", "/device-userdata", "{}").is(400).json()["message"],
        "invalid request"
    );
    assert_eq!(server.guest("127.0.1.1").get("/metadata").json(), json!({"n": 1}));

    assert_eq!(admin.get("/device-metadata/seven").is(404).text(), NOT_FOUND);
    for (method, path) in [
        ("GET", "/nothing"),
        ("PUT", "/metadata"),
        ("GET", "/device-metadata"),
        ("POST", "/healthz"),
        ("GET", "/api/v1/healthz"),
    ] {
        assert_eq!(admin.send(method, path, "").is(404).text(), NO_ROUTE, "{method} {path}");
    }
    assert_eq!(
        admin.send("POST", &format!("/device-metadata/refresh/{}", id(1)), "").is(500).text(),
        ""
    );
    for (method, path, status) in [
        ("GET", "/api/v1/metadata", 301),
        ("GET", "/healthz", 301),
        ("POST", "/device-userdata", 307),
    ] {
        assert_eq!(admin.send(method, &format!("{path}/"), "").is(status).header("location"), path);
    }
}

#[test]
fn a_separate_admin_listener_takes_admin_and_operator_routes_with_it() {
    let server = Server::start(&["--admin-listen", "127.0.0.1:0"]);
    push(&server, 1, &["127.0.0.1"], json!({}));
    let (public, private) =
        (Client::new(&server.url, None).bearer(&server.token()), server.admin());
    for path in ["/healthz", "/healthz/liveness", "/healthz/readiness"] {
        assert_eq!(
            [public.get(path).json(), private.get(path).json()],
            [json!({"status": "UP"}), json!({"status": "UP"})]
        );
    }
    for path in [
        "/version",
        "/metrics",
        "/openapi.json",
        "/admin/v1/instances",
        &format!("/device-metadata/{}", id(1)),
    ] {
        assert_eq!([public.get(path).status, private.get(path).status], [404, 200], "{path}");
    }
    assert_eq!([public.get("/metadata").status, private.get("/metadata").status], [200, 404]);
    assert_eq!(private.get("/version").json(), concat!("firstlight: ", env!("CARGO_PKG_VERSION")));
}
