//! Several servers on one PostgreSQL.

use std::{io::Write, process::Stdio, thread};

use firstlight_testkit::{Client, Postgres, Relay, Reply, Server, eventually, run};
use serde_json::{Value, json};

const HOSTNAME: &str = "/computeMetadata/v1/instance/hostname?wait_for_change=true";
const READINESS: &str = "/healthz/readiness";

pub fn replica(url: &str, flags: &[&str]) -> Server {
    Server::start_with(|command| _ = command.env("FIRSTLIGHT_DATABASE", url).args(flags))
}

/// Two replicas, the second of which can be cut off.
struct Pair {
    near: Server,
    far: Server,
    relay: Relay,
    database: String,
    postgres: Postgres,
}

fn pair(far_flags: &[&str]) -> Pair {
    let postgres = Postgres::start();
    let (database, relay) = (postgres.create_database(), Relay::to(postgres.address));
    let near = replica(&postgres.url(&database), &[]);
    let far = replica(&postgres.url_through(relay.address, &database), far_flags);
    Pair { near, far, relay, database, postgres }
}

#[track_caller]
fn put(server: &Server, name: &str, address: &str, hostname: &str) {
    let instance = json!({"addresses": [address], "metadata": {"hostname": hostname}});
    let reply = server.admin().send("PUT", &format!("/admin/v1/instances/{name}"), instance);
    assert!(matches!(reply.status, 200 | 201), "{}", reply.text());
}

/// The first reply that is not "try again".
fn patiently(guest: &Client, path: &str) -> Reply {
    eventually("an answer", || Some(guest.get(path)).filter(|reply| reply.status != 503))
}

fn hostname(guest: &Client) -> Value {
    patiently(guest, "/metadata").json()["hostname"].clone()
}

fn await_hostname(guest: &Client, name: &str) {
    eventually(name, || (hostname(guest) == name).then_some(()));
}

/// The reply to a request that was waiting while `act` ran.
fn woken(server: &Server, address: &str, act: impl FnOnce()) -> Reply {
    let (guest, admin) = (server.guest(address).with("metadata-flavor", "Google"), server.admin());
    thread::scope(|scope| {
        let watcher = scope.spawn(|| guest.get(HOSTNAME));
        let is_waiting = || admin.get("/metrics").text().contains("firstlight_watchers 1");
        eventually("a watcher", || is_waiting().then_some(()));
        act();
        watcher.join().unwrap()
    })
}

#[test]
fn a_write_shows_on_the_other_replica_and_wakes_its_watchers() {
    let Pair { near, far, postgres: _postgres, .. } = &pair(&[]);
    let guest = far.guest("127.0.1.1");
    for name in ["one", "two", "three"] {
        put(near, "a", "127.0.1.0/24", name);
        // However busy the machine: a replica that is further behind does not answer.
        thread::sleep(std::time::Duration::from_millis(250));
        assert_eq!(hostname(&guest), name);
    }
    assert_eq!(woken(far, "127.0.1.1", || put(near, "a", "127.0.1.0/24", "new")).text(), "new");
    woken(far, "127.0.1.1", || put(near, "b", "127.0.1.1", "other")).is(404);

    let [writer, reader] = [near.admin(), far.admin()];
    for n in 0..10 {
        let profile = format!("/admin/v1/profiles/p{n}");
        for (path, body) in [
            (format!("/admin/v1/instances/m{n}"), json!({})),
            (profile, json!({"kernel": "http://mirror.example/k"})),
        ] {
            writer.send("PUT", &path, body).is(201);
            patiently(&reader, &path).is(200);
        }
    }
}

#[test]
fn tokens_tickets_and_a_spent_once_hold_on_every_replica() {
    let Pair { near, far, postgres: _postgres, .. } = &pair(&["--require-token"]);
    let manifest = json!({
        "profiles": [{"name": "install", "kernel": "http://mirror.example/k"}],
        "instances": [{"name": "a", "addresses": ["127.0.1.1"], "metadata": {"hostname": "a"},
                       "boot": {"profile": "install", "once": true}}],
    });
    near.apply(&manifest);
    let ticket = run(&mut near.cli(&["ticket", "a"]));
    let ticket = &ticket.trim()[ticket.find("/t/").unwrap()..];
    patiently(&far.guest("127.0.9.9"), &format!("{ticket}/metadata")).is(200);

    let asker = near.guest("127.0.1.1").with("x-aws-ec2-metadata-token-ttl-seconds", "600");
    let token = asker.send("PUT", "/latest/api/token", "").is(200).text();
    patiently(&far.guest("127.0.1.1"), "/metadata").is(401);
    assert_eq!(hostname(&far.guest("127.0.1.1").with("x-aws-ec2-metadata-token", &token)), "a");

    near.guest("127.0.1.1").send("POST", "/phone-home", "").is(200);
    assert!(far.apply(&manifest).ends_with("instance a unchanged\n"));
    let status = far.admin().get("/admin/v1/instances/a").json()["status"].clone();
    assert_eq!(status["netboot"], Value::Null);
}

#[test]
fn a_file_url_from_one_replica_works_on_another_and_both_record_the_boot() {
    let (postgres, root) = (Postgres::start(), tempfile::tempdir().unwrap());
    std::fs::write(root.path().join("vmlinuz"), "a kernel").unwrap();
    let url = postgres.url(&postgres.create_database());
    let [one, other] =
        [(); 2].map(|()| replica(&url, &["--file-root", root.path().to_str().unwrap()]));
    one.apply(json!({
        "profiles": [{"name": "install", "kernel": "vmlinuz"}],
        "instances": [{"name": "a", "addresses": ["127.0.1.1"], "macs": ["52:54:00:00:00:01"],
                       "boot": {"profile": "install"}}],
    }));
    let script = patiently(&one.guest("127.0.1.1"), "/_/ipxe?arch=1&mac=52:54:00:00:00:01").text();
    let (_, path) = script.split_once(&format!("--name kernel {}", one.url)).expect(&script);
    other.admin().get("/admin/v1/instances/a").is(200);
    patiently(&other.guest("127.0.1.1"), path.lines().next().unwrap()).says("a kernel");
    eventually("both steps", || {
        let events = run(&mut other.cli(&["events", "a", "-o", "json"]));
        (events.contains("\"script\"") && events.contains("\"kernel\"")).then_some(())
    });
}

#[test]
fn a_replica_that_is_cut_off_refuses_and_then_catches_up() {
    let Pair { near, far, relay, postgres, database } = &pair(&[]);
    let guest = far.guest("127.0.1.1");
    put(near, "a", "127.0.1.1", "a");
    await_hostname(&guest, "a");
    let watcher = woken(far, "127.0.1.1", || {
        relay.cut();
        put(near, "b", "127.0.1.1", "b");
        for path in ["/metadata", READINESS] {
            assert_eq!(guest.get(path).is(503).header("retry-after"), "1");
        }
        guest.get("/healthz/liveness").is(200);
        far.process.wait_for("cannot follow the change log");
        far.admin().send("DELETE", "/admin/v1/instances/a", "").is(503);
        // As if 100,000 more changes had pushed the move out of the log.
        put(near, "c", "127.0.1.2", "c");
        postgres.sql(
            database,
            "DELETE FROM firstlight.changes WHERE revision < (SELECT max(revision) FROM firstlight.changes)",
        );
        relay.mend();
    });
    assert!(matches!(watcher.status, 404 | 503), "{}", watcher.text());
    assert_eq!(hostname(&guest), "b");
    far.process.wait_for("loading the index anew");
    patiently(&guest, READINESS).is(200);
    put(far, "a", "127.0.1.1", "back");
}

#[test]
fn stale_reads_serve_what_is_cached_until_their_time_is_up() {
    let Pair { near, far, relay, postgres, database } = &pair(&["--stale-reads", "1h"]);
    let brief = replica(&postgres.url_through(relay.address, database), &["--stale-reads", "1s"]);
    put(near, "a", "127.0.1.1", "a");
    let [guest, brief_guest] = [far, &brief].map(|server| server.guest("127.0.1.1"));
    [&guest, &brief_guest].into_iter().for_each(|guest| await_hostname(guest, "a"));
    relay.cut();
    put(near, "b", "127.0.1.1", "b");
    assert_eq!(guest.get("/metadata").is(200).json()["hostname"], "a");
    guest.get(READINESS).is(200);
    far.guest("127.0.1.2").get("/metadata").is(503);
    brief_guest.get("/metadata").is(503);
    relay.mend();
    await_hostname(&guest, "b");
}

#[test]
fn a_replica_notices_that_the_database_went_back_in_time() {
    let Pair { near, far, relay, postgres, database } = &mut pair(&[]);
    let dump = run(postgres.client("pg_dump", database).args(["--clean", "--schema=firstlight"]));
    put(near, "a", "127.0.1.1", "lost");
    await_hostname(&far.guest("127.0.1.1"), "lost");
    relay.cut();
    near.process.kill();
    postgres.restore(database, &dump);
    near.restart();
    // This takes the lost write's revision.
    put(near, "b", "127.0.1.1", "kept");
    relay.mend();
    await_hostname(&far.guest("127.0.1.1"), "kept");
}

#[test]
fn a_writer_that_stalls_in_its_turn_is_ended() {
    let postgres = Postgres::start();
    let database = postgres.create_database();
    let server = replica(&postgres.url(&database), &[]);
    let mut psql = postgres.client("psql", &database);
    psql.arg(postgres.url(&database)).stdin(Stdio::piped()).stdout(Stdio::null());
    let mut stalled = psql.spawn().unwrap();
    let turn = "BEGIN; SELECT pg_advisory_xact_lock(1179412852);";
    writeln!(stalled.stdin.as_ref().unwrap(), "{turn}").unwrap();
    let locks = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'";
    eventually("the lock", || (postgres.sql(&database, locks) == "1").then_some(()));
    put(&server, "a", "127.0.1.1", "a");
    server.process.wait_for("stalled in a write");
    stalled.wait().unwrap();
}

#[test]
fn a_groups_change_reaches_the_other_replica_and_wakes_its_watchers() {
    let Pair { near, far, postgres: _postgres, .. } = &pair(&[]);
    let group =
        |hostname: &str| json!({"name": "g", "match": {}, "metadata": {"hostname": hostname}});
    near.apply(
        json!({"groups": [group("one")], "instances": [{"name": "a", "addresses": ["127.0.1.1"]}]}),
    );
    await_hostname(&far.guest("127.0.1.1"), "one");
    let change = || _ = near.admin().send("PUT", "/admin/v1/groups/g", group("two")).is(200);
    assert_eq!(woken(far, "127.0.1.1", change).text(), "two");
    near.admin().send("DELETE", "/admin/v1/groups/g", "").is(204);
    far.admin().get("/admin/v1/groups/g").is(404);
    assert_eq!(hostname(&far.guest("127.0.1.1")), Value::Null);
}
