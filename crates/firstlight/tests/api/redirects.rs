//! Credentials stay with the server that they were given for, wherever that one redirects.

use firstlight_testkit::{Mock, Server, firstlight, run};

use crate::fixtures::failure;

const PRODUCTS: &str = r#"{"format": "products:1.0", "content_id": "c", "products":
    {"p": {"versions": {"1": {"items": {"i": {"ftype": "found"}}}}}}}"#;

/// A server that redirects to another, and that other, which redirects to itself.
fn two_hops() -> (Mock, Mock) {
    let other = Mock::start(|seen| match seen.target.as_str() {
        "/first" => (307, "/second".into()),
        _ => (200, PRODUCTS.into()),
    });
    let location = format!("{}/first", other.url);
    (Mock::start(move |_| (307, location.clone())), other)
}

#[track_caller]
fn assert_credentials_stayed(ours: &Mock, other: &Mock) {
    assert!(ours.seen("/")[0].headers.contains_key("authorization"));
    let seen = other.seen("/");
    assert!(!seen.is_empty());
    assert!(seen.iter().all(|seen| !seen.headers.contains_key("authorization")), "{seen:?}");
}

#[test]
fn a_catalogs_password() {
    let (ours, other) = two_hops();
    let url = ours.url.replace("//", "//user:hush@") + "/streams/v1/products.json";
    assert!(run(firstlight().args(["streams", "query", "--json", &url])).contains("found"));
    assert_credentials_stayed(&ours, &other);
}

#[test]
fn the_admin_token() {
    let (ours, other) = two_hops();
    let mut command = firstlight();
    command.args(["get", "instances", "--server", &ours.url]).env("FIRSTLIGHT_ADMIN_TOKEN", "hush");
    assert!(failure(&mut command).contains("use the final URL"));
    assert_credentials_stayed(&ours, &other);
}

#[test]
fn an_upstreams_password() {
    let (ours, other) = two_hops();
    let url = ours.url.replace("//", "//user:hush@");
    let server = Server::start(&["--lookup-enabled", "--lookup-service-url", &url]);
    server.guest("127.0.1.1").get("/metadata").is(500);
    assert_credentials_stayed(&ours, &other);
}
