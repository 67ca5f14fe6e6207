//! `/admin/v1`.

use firstlight_testkit::Server;
use serde_json::{Value, json};

use crate::fixtures::{id, put};

const WEB: &str = "/admin/v1/instances/web";

#[test]
fn an_instance_is_written_read_patched_and_deleted_under_its_etag() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let instance =
        json!({"addresses": ["127.0.1.1"], "metadata": {"a": 1, "b": 2}, "userdata": "u"});
    let made = admin.with("if-none-match", "*").send("PUT", WEB, &instance).is(201);
    admin.with("if-none-match", "*").send("PUT", WEB, &instance).is(412);
    let by_id = format!("/admin/v1/instances/{}", made.json()["id"].as_str().unwrap());
    let read = admin.get(&by_id).is(200);
    assert_eq!((read.json(), read.header("etag")), (made.json(), made.header("etag")));
    assert_eq!(admin.send("PUT", WEB, read.text()).is(200).header("etag"), made.header("etag"));

    let stale = admin.with("if-match", made.header("etag"));
    let patched = stale.send("PATCH", WEB, json!({"metadata": {"a": null, "c": 3}})).is(200);
    assert_eq!(server.guest("127.0.1.1").get("/metadata").json(), json!({"b": 2, "c": 3}));
    assert_eq!(patched.json()["userdata"], "u");
    for method in ["PUT", "PATCH", "DELETE"] {
        stale.send(method, WEB, "{}").is(412);
    }
    admin.with("if-match", patched.header("etag")).send("DELETE", WEB, "").is(204);
    admin.get(WEB).is(404).says("no instance web");
    server.guest("127.0.1.1").get("/metadata").is(404);
}

#[test]
fn a_bad_write_names_its_cause_and_changes_nothing() {
    let server = Server::start(&[]);
    put(&server, "web", json!({"addresses": ["127.0.1.1"]}));
    put(&server, "db", json!({}));
    let before = server.admin().get(WEB).json();
    for (body, status, cause) in [
        (r#"{"name": "#, 400, "bad JSON"),
        (r#"{"adresses": []}"#, 400, "did you mean `addresses`"),
        (r#"{"addresses": ["192.0.2.10/24"]}"#, 400, "host bits"),
        (r#"{"macs": ["zz"]}"#, 400, "macs[0]"),
        (&json!({"id": id(9)}).to_string(), 400, "cannot change"),
        (r#"{"name": "db"}"#, 409, "is the name of"),
    ] {
        for method in ["PUT", "PATCH"] {
            server.admin().send(method, WEB, body).is(status).says(cause);
        }
    }
    server.admin().send("PUT", "/admin/v1/instances/a%20b", "{}").is(400).says("name");
    server.admin().send("POST", WEB, "{}").is(405);
    assert_eq!(server.admin().get(WEB).json(), before);
}

#[test]
fn the_list_is_paged_and_filtered() {
    let server = Server::start(&[]);
    let instances: Vec<_> = (1..=7)
        .map(|n| json!({
            "id": id(n), "name": format!("m{n}"), "addresses": [format!("10.{n}.0.0/16")], "macs": [format!("02:00:00:00:00:0{n}")],
            "metadata": {"hostname": format!("Host{}", n % 2), "tags": [format!("t{}", n % 3)]}, "userdata": "u",
        }))
        .collect();
    server.apply(json!({"instances": instances}));
    let names = |query: &str| {
        let (mut names, mut cursor) = (String::new(), String::new());
        loop {
            let page = server
                .admin()
                .get(&format!("/admin/v1/instances?limit=2&{query}{cursor}"))
                .is(200)
                .json();
            assert!(page["instances"].as_array().unwrap().len() <= 2);
            names.extend(
                page["instances"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .filter_map(|entry| entry["name"].as_str()),
            );
            let Value::String(next) = &page["next"] else { return names };
            cursor = format!("&cursor={next}");
        }
    };
    for (query, expected) in [
        ("", "m1m2m3m4m5m6m7"),
        ("tag=t1", "m1m4m7"),
        ("tag=t1&search=host1", "m1m7"),
        ("search=%25", ""),
        ("name=m2", "m2"),
        ("address=10.3.9.9", "m3"),
        ("mac=02-00-00-00-00-05", "m5"),
    ] {
        assert_eq!(names(query), expected, "{query}");
    }
    assert_eq!(
        server.admin().get("/admin/v1/instances?brief=true").json()["instances"][0].get("userdata"),
        None
    );
    for query in ["limit=0", "tags=t1", "mac=x", "address=x"] {
        server
            .admin()
            .get(&format!("/admin/v1/instances?{query}"))
            .is(400)
            .says(query.split('=').next().unwrap());
    }
}

#[test]
fn every_operation_in_the_openapi_description_exists() {
    let server = Server::start(&[]);
    let description = server.guest("127.0.0.1").get("/openapi.json").is(200).json();
    let mut count = 0;
    for (path, operations) in description["paths"].as_object().unwrap() {
        for method in operations.as_object().unwrap().keys() {
            server
                .guest("127.0.0.1")
                .send(&method.to_uppercase(), &path.replace(['{', '}'], ""), "")
                .is(401);
            count += 1;
        }
    }
    assert!(count >= 8);
    for reference in description.to_string().split("\"$ref\":\"#").skip(1) {
        assert!(description.pointer(reference.split('"').next().unwrap()).is_some(), "{reference}");
    }
}
