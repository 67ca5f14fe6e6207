//! One database, written and read by both programs.

use firstlight_testkit::{Postgres, eventually};
use serde_json::{Value, json};

use crate::program::{Program, Server, losses, sqlite_in};

/// Addresses in the manifest, of the instances `whole` and `rescued`.
const WHOLE: &str = "127.0.1.1";
const RESCUED: &str = "127.0.2.1";
const STRANGER: &str = "127.0.9.9";

/// Leaves records, a spent `once`, events and a stranger. Returns the path of a ticket.
pub fn fill(program: &Program, server: &Server) -> String {
    program.call(server, "apply -f export.yaml");
    server.guest(WHOLE).get("/userdata").is(200);
    assert!(server.guest(WHOLE).send("POST", "/phone-home", "").status < 300);
    server.guest(STRANGER).get("/metadata").is(404);
    eventually("the events", || {
        server.admin().get("/admin/v1/events").text().contains(STRANGER).then_some(())
    });
    let ticket = program.call(server, "ticket whole");
    ticket.trim()[ticket.find("/t/").unwrap()..].to_owned()
}

/// All that the admin API shows of what is stored.
fn stored(server: &Server) -> Value {
    let routes = ["export", "instances", "instances?tag=web", "profiles", "events", "unknown"];
    let read = |route| server.admin().get(&format!("/admin/v1/{route}")).is(200).json();
    routes.into_iter().map(|route| (route, read(route))).collect()
}

fn check_upgrade(database: &str) {
    let released = Program::released();
    let old = released.serve(database);
    let ticket = fill(&released, &old);
    let before = stored(&old);
    assert_eq!(before["export"]["instances"].as_array().unwrap().len(), 4);
    drop(old);

    let new = Program::current().serve(database);
    assert_eq!(losses("", &before, &stored(&new)), [""; 0]);
    new.guest(WHOLE).get("/userdata").is(200).says("#cloud-config");
    new.guest(STRANGER).get(&format!("{ticket}/userdata")).is(200).says("#cloud-config");
    new.admin().send("DELETE", "/admin/v1/instances/whole", "").is(204);
    new.guest(WHOLE).get("/userdata").is(404);
}

#[test]
#[ignore = "scripts/compat runs it"]
fn what_the_release_stored_in_sqlite_opens_whole() {
    check_upgrade(&sqlite_in(tempfile::tempdir().unwrap().path()));
}

#[test]
#[ignore = "scripts/compat runs it"]
fn what_the_release_stored_in_postgresql_opens_whole() {
    let postgres = Postgres::start();
    check_upgrade(&postgres.url(&postgres.create_database()));
}

#[test]
#[ignore = "scripts/compat runs it"]
fn an_old_and_a_new_replica_serve_side_by_side() {
    let postgres = Postgres::start();
    let url = postgres.url(&postgres.create_database());
    let programs = [Program::released(), Program::current()];
    let servers = programs.each_ref().map(|program| program.serve(&url));
    let [reader, writer] = &servers;
    // The new one has migrated the database, and takes the writes.
    let refused = reader.admin().send("PUT", "/admin/v1/instances/a", "{}").is(503);
    assert_eq!(refused.header("retry-after"), "1");
    for (writing, program) in programs.iter().enumerate() {
        let ticket = fill(program, writer);
        // Each admin read also brings its replica up to date.
        reader.admin().get("/admin/v1/instances/whole").is(200);
        reader.guest(STRANGER).get(&format!("{ticket}/userdata")).is(200).says("#cloud-config");

        let profile = json!({"kernel": format!("https://mirror.example/{writing}")});
        writer.admin().send("PUT", "/admin/v1/profiles/install", &profile).is(200);
        let read = reader.admin().get("/admin/v1/profiles/install").is(200).json();
        assert_eq!(read["kernel"], profile["kernel"]);

        // The old owner is in the reader's cache, and must not be served once the move is acknowledged.
        assert_eq!(reader.guest(RESCUED).get("/metadata").is(200).json(), json!({}));
        let taker = json!({"addresses": [RESCUED], "metadata": {"by": writing}});
        writer.admin().send("PUT", "/admin/v1/instances/taker", taker).is(201);
        assert_eq!(reader.guest(RESCUED).get("/metadata").is(200).json()["by"], writing);
        program.call(writer, "delete instance taker");
        assert_eq!(reader.guest(RESCUED).get("/metadata").is(200).json(), json!({}));

        // Events reach the table a moment after their requests.
        eventually("both to show the same", || {
            losses("", &stored(&servers[0]), &stored(&servers[1])).is_empty().then_some(())
        });
    }
}

#[test]
#[ignore = "scripts/compat runs it"]
fn an_old_replica_serves_on_while_groups_and_attempts_are_written() {
    let postgres = Postgres::start();
    let url = postgres.url(&postgres.create_database());
    let old = Program::released().serve(&url);
    fill(&Program::released(), &old);
    let new = Program::current().serve(&url);
    let still_serves = || {
        // An admin read brings it up to date, and an event's step is read with the event.
        for route in ["instances", "profiles", "events", "explain/whole", "export"] {
            old.admin().get(&format!("/admin/v1/{route}")).is(200);
        }
        old.guest(WHOLE).get("/userdata").is(200).says("#cloud-config");
        old.admin().get("/healthz/readiness").is(200);
    };

    let mac = "52:54:00:00:09:01";
    let manifest = json!({
        "profiles": [{
            "name": "preseeded", "kernel": "http://127.0.0.1:9/k", "cmdline": "s={{ metadata_url }}/",
            "files": {"preseed": {"template": "{{ name }}"}},
        }],
        "groups": [
            {"name": "all", "match": {}, "metadata": {"domain": "example.com"}},
            {"name": "listed", "userdata_template": "{{ name }}.{{ metadata.domain }}"},
        ],
        "instances": [{
            "name": "member", "addresses": ["127.0.3.1"], "macs": [mac], "groups": ["listed"],
            "boot": {"profile": "preseeded", "once": true},
        }],
    });
    new.admin().send("POST", "/admin/v1/apply", manifest).is(200);
    still_serves();
    assert_eq!(new.guest("127.0.3.1").get("/userdata").text(), "member.example.com");

    let script = format!("/_/ipxe?arch=1&mac={mac}");
    let text = new.guest("127.0.3.1").get(&script).is(200).text();
    let ticket = format!("/t/{}", text.split("/t/").nth(1).unwrap().split('/').next().unwrap());
    old.guest(STRANGER).get(&format!("{ticket}/metadata")).is(200);
    new.guest(STRANGER).send("POST", &format!("{ticket}/report"), "state=installed").is(200);
    eventually("the report's event", || {
        old.admin().get("/admin/v1/events").is(200).text().contains("installed").then_some(())
    });
    still_serves();
    old.guest("127.0.3.1").get(&script).is(403);

    new.admin().send("DELETE", "/admin/v1/groups/all", "").is(400).says("member");
    new.admin().send("DELETE", "/admin/v1/instances/member", "").is(204);
    new.admin().send("DELETE", "/admin/v1/groups/all", "").is(204);
    still_serves();
}
