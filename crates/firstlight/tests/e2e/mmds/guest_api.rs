//! What a guest can ask, and every way in which it is refused.

use std::{thread, time::Duration};

use firstlight_testkit::{Mmds, Netns, eventually, sealed};
use serde_json::json;

use super::{ADDRESS, JSON, one_vm, token, v2};

/// Sends these bytes, closes its side, and returns all that comes back.
fn raw(guest: &Netns, request: &str) -> String {
    guest.sh(&format!("printf '{request}' | socat -t 80 - TCP:{ADDRESS}:80"))
}

#[test]
fn a_path_is_a_json_pointer() {
    sealed(|| {
        let data = json!({"a": {"b/c": "slash", "d~e": "tilde", "list": ["zero", {"k": "one"}],
            "%41": "percent", "..": "dots", "q?x=1": "query", "text": "two\nlines \"é\""}});
        let (_mmds, guest) = one_vm(json!({}), data);
        for (path, body) in [
            ("/a/b~1c", "slash"),
            ("/a/d~0e", "tilde"),
            ("/a/list/0", "zero"),
            ("//a///list/1/k/", "one"),
            ("/a/%41", "percent"),
            ("/a/..", "dots"),
            ("/a/q?x=1", "query"),
            ("/a/text", "two\nlines \"é\""),
        ] {
            assert_eq!(guest.curl(path, "").is(200).text(), body, "{path}");
        }
        assert_eq!(guest.curl("/", "--request-target http://any/a/list/0").text(), "zero");
        for path in ["/a/b/c", "/a//list/2", "/a/text?x", "/a/text/0"] {
            assert_eq!(guest.curl(path, "").is(404).text(), format!("Resource not found: {path}."));
        }
    });
}

#[test]
fn json_is_sent_only_to_who_accepts_exactly_that() {
    sealed(|| {
        let data = json!({"s": "x", "n": 1, "b": true, "null": null, "list": [], "O": {}});
        let (mmds, guest) = one_vm(json!({}), data.clone());
        let listing = "O/\nb\nlist\nn\nnull\ns";
        for accept in ["", "*/*", "plain/text", "application/json, */*"] {
            let reply = guest.curl("/", &format!("-H 'Accept: {accept}'")).is(200);
            assert_eq!((&*reply.text(), reply.header("content-type")), (listing, "text/plain"));
        }
        for (key, value) in data.as_object().unwrap() {
            let reply = guest.curl(&format!("/{key}"), JSON).is(200);
            assert_eq!(reply.header("content-type"), "application/json");
            assert_eq!(reply.text(), value.to_string());
        }
        for path in ["/n", "/b", "/null", "/list"] {
            let text = guest.curl(path, "").is(501).text();
            assert_eq!(text, "Cannot retrieve value. The value has an unsupported type.");
        }
        assert_eq!(guest.curl("/O", "").is(200).header("content-length"), "0");

        mmds.configure("default", json!({"imds_compat": true}));
        let reply = guest.curl("/", JSON);
        assert_eq!((&*reply.text(), reply.header("content-type")), (listing, "text/plain"));
        guest.curl("/n", JSON).is(501);
    });
}

#[test]
fn an_unset_store_is_null() {
    sealed(|| {
        let (mmds, guest) = (Mmds::start(&[]), Netns::new("tap0"));
        mmds.attach("default", "tap0", json!({}));
        assert_eq!(guest.curl("/", JSON).is(200).text(), "null");
        guest.curl("/", "").is(501);
        guest.curl("/latest", "").is(404);
    });
}

#[test]
fn v2_takes_both_spellings_and_checks_the_token_first() {
    sealed(|| {
        let (_mmds, guest) = one_vm(v2(), json!({"a": "b"}));
        for name in ["X-metadata-token", "x-AWS-ec2-metadata-token"] {
            let ttl = format!("{name}-ttl-seconds: 21600");
            let line = Netns::curl_line("//latest/api//token");
            let reply = guest.sh(&format!("{line} -X PUT -H '{ttl}'"));
            assert!(reply.contains(&format!("\r\n{ttl}\r\n")), "{reply}");
            let token = reply.lines().last().unwrap();
            assert_eq!(token.len(), 48);
            let options = format!("-H '{name}: {token}' -H 'X-Forwarded-For: 192.0.2.7'");
            assert_eq!(guest.curl("/a", &options).is(200).text(), "b");
            guest.curl("/missing", &options).is(404);
        }
        assert!(guest.curl("/missing", "").is(401).text().starts_with("No MMDS token provided."));

        let expired = token(&guest, 1);
        thread::sleep(Duration::from_secs(1));
        let forged = |size| format!("-H 'X-metadata-token: {}'", "A".repeat(size));
        for options in [expired, forged(48), forged(71), "-H 'X-metadata-token;'".to_owned()] {
            assert_eq!(guest.curl("/missing", &options).is(401).text(), "MMDS token not valid.");
        }
    });
}

#[test]
fn v1_only_counts_bad_and_missing_tokens() {
    sealed(|| {
        let (mmds, guest) = one_vm(json!({}), json!({"a": "b"}));
        for options in ["", "", "-H 'X-metadata-token: bad'", &token(&guest, 600)] {
            assert_eq!(guest.curl("/a", options).is(200).text(), "b");
        }
        let count = |name| mmds.counter("default", name);
        assert_eq!(
            ["rx_no_token", "rx_invalid_token", "connections_created"].map(count),
            [2, 1, 5]
        );
        eventually("the close", || (count("connections_destroyed") == 5).then_some(()));
        assert!(count("rx_accepted") > count("rx_count"), "ARP is no TCP segment");
        assert!(count("tx_bytes") > 42 * count("tx_frames") && count("tx_count") > 15);
        assert_eq!(["tx_errors", "rx_bad_eth", "rx_accepted_err"].map(count), [0; 3]);

        mmds.configure("default", v2());
        guest.curl("/a", "").is(401);
        mmds.api.get("/metrics").says("\nfirstlight_mmds_rx_no_token_total{vm=\"default\"} 3\n");
    });
}

#[test]
fn each_refusal_has_its_status_and_words() {
    sealed(|| {
        let (mmds, guest) = one_vm(json!({}), json!({"a": "b"}));
        let path = "/latest/api/token";
        let ttl = |value| format!("-X PUT -H 'X-Metadata-token-ttl-seconds: {value}'");
        let range = |n| {
            format!(
                "Invalid time to live value provided for token: {n}. \
                 Please provide a value between 1 and 21600."
            )
        };
        let not_u32 = |value| {
            format!(
                "Invalid header. Reason: Invalid value. Key:X-Metadata-token-ttl-seconds; Value:{value}"
            )
        };
        let no_ttl = "Token time to live value not found. Use `X-metadata-token-ttl-seconds` or \
                      `X-aws-ec2-metadata-token-ttl-seconds` header to specify the token's lifetime.";
        let forwarded = "Invalid header. Reason: Unsupported header name. Key: x-Forwarded-for";
        let rows = [
            ("/", "--request-target http://host", 400, "Invalid URI."),
            ("/", "--request-target a", 400, "Invalid URI."),
            ("/a", "-H 'bad name: x'", 400, "Invalid request."),
            ("/a", "-X GET -d body", 400, "Invalid request."),
            (path, &format!("{} -d body", ttl("60")), 400, "Invalid request."),
            ("/a", "-X PUT -H 'x-Forwarded-for: 192.0.2.7'", 400, forwarded),
            (path, "-X PUT", 400, no_ttl),
            (path, &ttl("-1"), 400, &not_u32("-1")),
            (path, &ttl("4294967296"), 400, &not_u32("4294967296")),
            (path, &ttl("0"), 400, &range(0)),
            (path, &ttl("21601"), 400, &range(21601)),
            ("/a", "-X PUT", 404, "Resource not found: /a."),
            ("/latest/api/token/", &ttl("60"), 404, "Resource not found: /latest/api/token/."),
            ("/", "-X 'GET / HTTP/2.0'", 501, "Unsupported HTTP version."),
        ];
        for settings in [json!({}), v2()] {
            mmds.configure("default", settings);
            for (path, options, status, body) in rows {
                let reply = guest.curl(path, options);
                assert_eq!((reply.status, &*reply.text()), (status, body), "{options}");
                let from_parser = ["Invalid request.", "Unsupported HTTP version."].contains(&body);
                let content_type = if from_parser { "application/json" } else { "text/plain" };
                assert_eq!(reply.header("content-type"), content_type);
            }
            for options in ["-X PATCH", "-X DELETE", "-d body", "-X OPTIONS", "--head"] {
                let reply = guest.curl("/a", options).is(405);
                assert_eq!(reply.header("allow"), "GET, PUT");
                assert_eq!(
                    reply.text(),
                    if options == "--head" { "" } else { "Not allowed HTTP method." }
                );
            }
        }
        guest.curl("/a", &format!("-H 'Padding: {}'", "x".repeat(30_000))).is(431).says("8 KiB");
    });
}

#[test]
fn replies_have_firecrackers_layout_and_come_in_order() {
    sealed(|| {
        let (_mmds, guest) = one_vm(json!({}), json!({"a": "first", "b": "second"}));
        let replies =
            raw(&guest, r"GET /a HTTP/1.1\r\n\r\nHEAD / HTTP/1.1\n\nGET /b HTTP/1.0\r\n\r\n");
        let parts: Vec<_> = replies.split("\r\n\r\n").collect();
        let start = "HTTP/1.1 200 \r\nServer: Firecracker API\r\nConnection: keep-alive\r\n";
        assert!(
            parts[0].starts_with(start) && parts[0].ends_with("Content-Length: 5"),
            "{replies}"
        );
        assert!(parts[1].starts_with("firstHTTP/1.1 405 \r\n"), "{replies}");
        assert!(parts[2].starts_with("HTTP/1.0 200 \r\n"), "{replies}");
        assert_eq!(parts[3..], ["second"]);
        assert!(raw(&guest, "GET /a HT").ends_with("Invalid request."));
    });
}
