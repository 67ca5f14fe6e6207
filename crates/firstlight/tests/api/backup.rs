//! `firstlight backup`, and the database of an earlier release.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    thread,
};

use firstlight_testkit::{Server, eventually, repository, run};
use serde_json::json;

use crate::fixtures::{failure, put};

fn serve(file: &Path) -> Server {
    Server::start(&["--database", &format!("sqlite:{}", file.display())])
}

#[test]
fn a_backup_taken_during_writes_is_one_moment_of_the_store() {
    let (mut server, directory) = (Server::start(&[]), tempfile::tempdir().unwrap());
    let copy = directory.path().join("copy.db");
    let (admin, acknowledged) = (server.admin(), AtomicUsize::new(0));
    let floor = thread::scope(|scope| {
        scope.spawn(|| {
            for n in 1.. {
                let both = ["a", "b"].map(|name| json!({"name": name, "metadata": n}));
                let body = json!({"instances": both}).to_string();
                let Ok(reply) = admin.try_send("POST", "/admin/v1/apply", body.into()) else {
                    break;
                };
                reply.is(200);
                acknowledged.store(n, SeqCst);
            }
        });
        let floor = eventually("writes", || Some(acknowledged.load(SeqCst)).filter(|n| *n > 5));
        let status = server.cli(&["backup"]).arg(&copy).output().unwrap();
        server.process.kill();
        assert!(status.status.success(), "{status:?}");
        floor
    });
    assert_eq!(fs::metadata(&copy).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
    assert!(failure(server.cli(&["backup"]).arg(&copy)).contains("exists"));
    let elsewhere = ["backup", "new.db", "--database", "postgres://db.example/firstlight"];
    assert!(failure(&mut server.cli(&elsewhere)).contains("pg_dump"));

    let export = serve(&copy).admin().get("/admin/v1/export").json();
    let [a, b] = [0, 1].map(|at| export["instances"][at]["metadata"].as_u64().unwrap());
    assert!(a == b && a >= floor as u64, "{a}, {b}, {floor}");
}

/// Every later release must pass this. A release that changes the format adds a fixture.
#[test]
fn a_database_of_each_format_opens_with_all_that_it_holds() {
    // The second holds the same records as the first.
    ["format-1", "format-2"].into_iter().for_each(check_fixture);
}

/// A dump of what release 0.1.0 wrote, with the same records again.
#[cfg(feature = "e2e")]
#[test]
fn the_releases_postgresql_database_opens_with_all_that_it_holds() {
    let postgres = firstlight_testkit::Postgres::start();
    let database = postgres.create_database();
    let dump = read_fixture("release-0.1.0/postgres.sql");
    postgres.restore(&database, &format!("SET ROLE firstlight;\n{dump}"));
    check_contents(&postgres.url(&database), &read_fixture("release-0.1.0/ticket"));
}

/// SQLite's format 3 and PostgreSQL's format 2 add groups, templates, files and attempts.
#[test]
fn a_sqlite_database_with_groups_and_attempts_opens_with_all_that_it_holds() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("db");
    fs::copy(fixture("groups/sqlite-3.db"), &file).unwrap();
    check_groups_and_attempts(&format!("sqlite:{}", file.display()), "groups/sqlite-3.ticket");
}

#[cfg(feature = "e2e")]
#[test]
fn a_postgresql_database_with_groups_and_attempts_opens_with_all_that_it_holds() {
    let postgres = firstlight_testkit::Postgres::start();
    let database = postgres.create_database();
    let dump = read_fixture("groups/postgres-2.sql");
    postgres.restore(&database, &format!("SET ROLE firstlight;\n{dump}"));
    check_groups_and_attempts(&postgres.url(&database), "groups/postgres-2.ticket");
}

/// `web-1` is installing, `web-2` has failed, and `web-3` was installed and then deleted.
fn check_groups_and_attempts(database: &str, ticket: &str) {
    let server = Server::start(&["--database", database]);
    assert_eq!(run(&mut server.cli(&["export"])), read_fixture("groups/export.yaml"));
    let attempt = |name: &str| {
        server.admin().get(&format!("/admin/v1/instances/{name}")).json()["status"]["attempt"]
            .clone()
    };
    assert_eq!(attempt("web-1")["state"], "installing");
    assert_eq!(attempt("web-2")["message"], "no disk");
    assert!(run(&mut server.cli(&["events", "web-2"])).contains("failed: no disk"));

    let ticket = read_fixture(ticket);
    let installer = server.guest("127.0.9.9");
    installer.get(&format!("{}/userdata", ticket.trim())).says("fqdn: web-1.example.com");
    installer.get(&format!("{}/files/preseed", ticket.trim())).says("hostname web-1");
    installer.send("POST", &format!("{}/report", ticket.trim()), "state=installed").is(200);

    let again = json!({"macs": ["52:54:00:00:00:03"], "groups": ["web"]});
    let reply = server.admin().send("PUT", "/admin/v1/instances/new", again).is(201);
    assert!(reply.header("warning").contains("the installed machine web-3"));
}

fn fixture(name: &str) -> PathBuf {
    repository().join("crates/firstlight/tests/fixtures").join(name)
}

fn read_fixture(name: &str) -> String {
    fs::read_to_string(fixture(name)).unwrap()
}

fn check_fixture(format: &str) {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("db");
    fs::copy(fixture(format).join("sqlite.db"), &file).unwrap();
    check_contents(&format!("sqlite:{}", file.display()), &read_fixture("format-1/ticket"));
}

fn check_contents(database: &str, ticket: &str) {
    let server = Server::start(&["--database", database]);
    assert_eq!(run(&mut server.cli(&["export"])), read_fixture("format-1/export.yaml"));
    assert!(run(&mut server.cli(&["events", "rescued"])).contains("phone-home"));
    server.guest("127.0.1.1").get("/userdata").says("#cloud-config");
    // The ticket was sealed with the stored key, to last a century.
    let by_ticket = format!("{}/userdata", ticket.trim());
    server.guest("127.0.9.9").get(&by_ticket).says("#cloud-config");
    // `rescued` has spent its `install`, and has booted another profile since.
    let rescued = json!({"boot": {"profile": "install", "once": true}});
    let status = server.admin().send("PUT", "/admin/v1/instances/rescued", rescued).is(200).json();
    assert_eq!(status["status"]["netboot"], json!(null));
    assert!(status["status"]["phoned_home_at"].is_string());

    // Stored tags and claims can be found, and given up.
    let tagged = |server: &Server| server.admin().get("/admin/v1/instances?tag=web").is(200).text();
    assert!(tagged(&server).contains("whole"));
    put(&server, "whole", json!({"userdata": "kept"}));
    drop(server);
    let server = Server::start(&["--database", database]);
    assert!(!tagged(&server).contains("whole"));
    server.guest("127.0.1.1").get("/userdata").is(404);
}
