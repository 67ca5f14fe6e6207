//! Poolers, standbys, and a primary that turns read-only.

use std::{fs, net::TcpListener, thread};

use firstlight_testkit::{PgBouncer, Postgres, Process, Server, eventually, firstlight, run};
use serde_json::json;

use crate::replicas::replica;

fn refusal(url: &str) -> String {
    let mut process = Process::start(firstlight().args(["migrate", "up", "--database", url]));
    assert!(!process.wait().success());
    process.output()
}

fn write(server: &Server, name: &str) -> firstlight_testkit::Reply {
    let instance = json!({"addresses": ["127.0.1.1"], "metadata": name});
    server.admin().send("PUT", &format!("/admin/v1/instances/{name}"), instance)
}

fn await_metadata(server: &Server, name: &str) {
    let guest = server.guest("127.0.1.1");
    let document = json!(name).to_string();
    eventually(name, || (guest.get("/metadata").text() == document).then_some(()));
}

fn set_read_only(postgres: &Postgres, state: &str) {
    postgres.sql("postgres", &format!("ALTER SYSTEM SET default_transaction_read_only = {state}"));
    postgres.sql("postgres", "SELECT pg_reload_conf()");
    let show = "SHOW transaction_read_only";
    eventually(state, || (postgres.sql("postgres", show) == state).then_some(()));
}

#[test]
fn replicas_work_through_pgbouncer() {
    let postgres = Postgres::start();
    for settings in [
        "pool_mode = session\ndefault_pool_size = 40",
        "pool_mode = transaction\ndefault_pool_size = 3",
        "pool_mode = transaction\nserver_round_robin = 1\nmin_pool_size = 2",
    ] {
        let pooler = PgBouncer::start(&postgres, settings);
        let url = postgres.url_through(pooler.address, &postgres.create_database());
        let servers = [(); 2].map(|()| replica(&url, &["--cache-size=0"]));
        thread::scope(|scope| {
            for (writer, server) in servers.iter().cycle().take(4).enumerate() {
                scope.spawn(move || {
                    let admin = server.admin();
                    for n in 0..10 {
                        let path = format!("/admin/v1/instances/m{writer}-{n}");
                        admin.send("PUT", &path, json!({"metadata": {"tags": ["t"]}})).is(201);
                        eventually("a read", || (admin.get(&path).status == 200).then_some(()));
                    }
                });
            }
        });
        servers[0].apply(json!({"profiles": [{"name": "p", "kernel": "http://a.example/k"}]}));
        // Each change is checked against every member, through a cursor.
        for template in ["{{ name }}", "{{ id }}"] {
            let group = json!({"name": "all", "match": {}, "vendordata_template": template});
            servers[0].apply(json!({"groups": [group]}));
        }
        write(&servers[0], "a").is(201);
        await_metadata(&servers[1], "a");
        eventually("an event", || {
            run(&mut servers[0].cli(&["events", "a"])).contains("metadata").then_some(())
        });
        let export = servers[1].admin().get("/admin/v1/export").is(200).json();
        assert_eq!(export["instances"].as_array().unwrap().len(), 41, "{settings}");

        // The pool's other clients get sessions with nothing of ours in them.
        let left = "SELECT current_setting('enable_seqscan'), count(*) FROM pg_prepared_statements";
        let mut psql = postgres.client("psql", "");
        assert_eq!(run(psql.args(["-XAtc", left, &url])).trim(), "on|0");
    }
    let pooler = PgBouncer::start(&postgres, "pool_mode = statement");
    let url = postgres.url_through(pooler.address, &postgres.create_database());
    assert!(refusal(&url).contains("statement pooling"));
}

#[test]
fn a_read_only_primary_goes_on_serving_guests_and_starting_replicas() {
    let postgres = Postgres::start();
    let url = postgres.url(&postgres.create_database());
    let running = replica(&url, &["--cache-size=0"]);
    write(&running, "a").is(201);
    set_read_only(&postgres, "on");
    let sever =
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'firstlight'";
    postgres.sql("postgres", sever);
    let started = replica(&url, &[]);
    for server in [&running, &started] {
        await_metadata(server, "a");
        write(server, "b").is(503);
        server.process.wait_for("read-only transaction");
        eventually("readiness", || {
            (server.admin().get("/healthz/readiness").status == 200).then_some(())
        });
    }
    set_read_only(&postgres, "off");
    eventually("a write", || (write(&running, "b").status == 201).then_some(()));
    await_metadata(&started, "b");
}

#[test]
fn of_several_hosts_the_one_that_takes_writes_is_used() {
    let old = Postgres::start();
    let mut new = Postgres::start();
    new.sql("postgres", &format!("ALTER ROLE firstlight PASSWORD '{}'", old.password));
    let database = old.create_database();
    assert_eq!(new.create_database(), database);
    write(&replica(&old.url_through(new.address, &database), &[]), "new").is(201);
    new.crash();
    fs::write(new.data_dir().join("standby.signal"), "").unwrap();
    new.recover();
    assert!(refusal(&old.url_through(new.address, &database)).contains("standby"));

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = listener.local_addr().unwrap();
    let with_first = |hosts: String| old.url(&database).replace('@', &format!("@{hosts},"));
    let url = with_first(format!("{silent},{}", new.address)) + "?connect_timeout=2";
    let server = replica(&url, &[]);
    eventually("a write", || (write(&server, "old").status < 300).then_some(()));
    await_metadata(&server, "old");
    assert_eq!(old.sql(&database, "SELECT name FROM firstlight.instances"), "old");

    // The silent host might be the new primary, so the read-only one is not trusted.
    set_read_only(&old, "on");
    assert!(refusal(&url).contains(&format!("{}: it is read-only", old.address)));

    new.sql("postgres", "SELECT pg_promote()");
    eventually("a write", || (write(&server, "later").status < 300).then_some(()));
    await_metadata(&server, "later");
    assert_eq!(new.sql(&database, "SELECT count(*) FROM firstlight.instances"), "2");
}
