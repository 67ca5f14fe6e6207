//! Reaching PostgreSQL, migrating it, and moving between the engines.

use std::{fs, thread};

use firstlight_testkit::{Postgres, Process, Server, firstlight, repository, run, sh};
use serde_json::json;

use crate::replicas::replica;

/// Whether `migrate` can open the database, and what it says.
fn migrate(url: &str) -> (bool, String) {
    let mut process = Process::start(firstlight().args(["migrate", "up", "--database", url]));
    (process.wait().success(), process.output())
}

#[track_caller]
fn assert_refused(url: &str, cause: &str) -> String {
    let (is_open, output) = migrate(url);
    assert!(!is_open && output.contains(cause), "{url}: {output}");
    output
}

#[test]
fn replicas_that_start_together_migrate_once_and_share_one_key() {
    let postgres = Postgres::start();
    let database = postgres.create_database();
    let url = postgres.url(&database);
    let doctor = || {
        let directory = tempfile::tempdir().unwrap();
        let mut command = firstlight();
        command.args(["doctor", "--listen", "127.0.0.1:0", "--database", &url, "--data-dir"]);
        Process::start(command.arg(directory.path())).wait_for("answers, and")
    };
    assert!(doctor().contains("will set it up"));
    let servers = thread::scope(|scope| {
        [(); 5].map(|()| scope.spawn(|| replica(&url, &[]))).map(|start| start.join().unwrap())
    });
    servers[0].apply(json!({"instances": [{"name": "a"}]}));
    let ticket = run(&mut servers[0].cli(&["ticket", "a"]));
    let path = format!("{}/metadata", &ticket.trim()[ticket.find("/t/").unwrap()..]);
    for server in &servers {
        server.guest("127.0.9.9").get(&path).is(200);
    }
    assert_eq!(postgres.sql(&database, "SELECT version FROM firstlight.format"), "2");
    assert!(doctor().contains("is up to date"));
}

#[test]
fn a_newer_or_foreign_database_is_refused_untouched() {
    let postgres = Postgres::start();
    let database = postgres.create_database();
    let (url, dump) = (postgres.url(&database), || {
        let dump = run(&mut postgres.client("pg_dump", &database));
        // Lines that start so hold a random key.
        dump.lines().filter(|line| !line.starts_with('\\')).collect::<String>()
    });
    let mut running = replica(&url, &[]);
    running.apply(json!({"instances": [{"name": "a"}]}));
    postgres.sql(&database, "UPDATE firstlight.format SET version = 99");
    running.admin().get("/admin/v1/instances/a").is(200);
    let before = dump();
    running.admin().send("DELETE", "/admin/v1/instances/a", "").is(503).says("newer firstlight");
    running.process.kill();
    assert_refused(&url, "run a newer firstlight");
    assert_eq!(dump(), before);

    postgres.sql(&database, "DROP TABLE firstlight.format");
    let before = dump();
    assert_refused(&url, "some other program");
    assert_eq!(dump(), before);
}

#[test]
fn tls_is_checked_as_sslmode_says_and_no_message_holds_the_password() {
    let mut postgres = Postgres::start();
    let url = postgres.url(&postgres.create_database());
    assert_refused(&format!("{url}?sslmode=require"), "does not support TLS");
    let wrong = url.replace(&postgres.password, "hunter2");
    assert!(!assert_refused(&wrong, "password authentication failed").contains("hunter2"));

    let (data, ip) = (postgres.data_dir(), postgres.address.ip());
    let data = data.display();
    postgres.crash();
    assert!(!assert_refused(&url, "Connection refused").contains(&postgres.password));
    sh(&format!(
        "cd '{data}'
         make() {{ openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
                   -keyout $1.key -out $1.crt -subj /CN=$1 \"${{@:2}}\"; }}
         signed=(-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE)
         make ca; make other; make firstlight \"${{signed[@]}}\"
         make server \"${{signed[@]}}\" -addext subjectAltName=DNS:db.example
         chown --reference . ./*.key
         printf '%s\\n' 'ssl = on' \"ssl_ca_file = 'ca.crt'\" >>postgresql.conf
         echo 'hostssl postgres all all cert' >pg_hba.conf
         echo 'hostssl all all all scram-sha-256' >>pg_hba.conf"
    ));
    postgres.recover();
    // `hostaddr` says where to connect, so the name is never looked up.
    let named = format!("{}?hostaddr={ip}&", url.replace(&ip.to_string(), "db.example"));
    for (base, query, refusal) in [
        (&named, format!("sslmode=verify-full&sslrootcert={data}/ca.crt"), None),
        (&named, format!("sslmode=verify-full&sslrootcert={data}/server.crt"), None),
        (&named, "sslmode=require&channel_binding=require".into(), None),
        (&url, String::new(), None),
        (&url, format!("?sslmode=verify-ca&sslrootcert={data}/ca.crt"), None),
        (
            &url,
            format!("?sslmode=verify-full&sslrootcert={data}/ca.crt"),
            Some("not valid for name"),
        ),
        (&named, format!("sslmode=require&sslrootcert={data}/other.crt"), Some("UnknownIssuer")),
        (&named, "sslmode=verify-full".into(), Some("UnknownIssuer")),
        (
            &named,
            format!("sslmode=verify-ca&sslrootcert={data}/ca.key"),
            Some("no PEM certificate"),
        ),
        (&url, "?sslmode=disable".into(), Some("no encryption")),
    ] {
        let url = format!("{base}{query}");
        match refusal {
            Some(cause) => _ = assert_refused(&url, cause),
            None => assert!(migrate(&url).0, "{query}: {}", migrate(&url).1),
        }
    }
    // Being refused the schema shows that the certificate got it in.
    let by_certificate = format!("postgres://firstlight@{}/postgres", postgres.address);
    assert_refused(&by_certificate, "requires a valid client certificate");
    let files = format!("sslcert={data}/firstlight.crt&sslkey={data}/firstlight.key");
    assert_refused(&format!("{by_certificate}?{files}"), "permission denied for database");
}

#[test]
fn this_releases_databases_open_and_move_between_the_engines() {
    let fixtures = repository().join("crates/firstlight/tests/fixtures/format-1");
    let read = |name| fs::read_to_string(fixtures.join(name)).unwrap();
    let export = |server: &Server| run(&mut server.cli(&["export"]));
    let postgres = Postgres::start();
    let database = postgres.create_database();
    postgres.restore(&database, &format!("SET ROLE firstlight;\n{}", read("postgres.sql")));
    let restored = replica(&postgres.url(&database), &[]);
    assert_eq!(export(&restored), read("export.yaml"));

    let on_sqlite = Server::start(&[]);
    on_sqlite.apply(export(&restored));
    let on_postgres = replica(&postgres.url(&postgres.create_database()), &[]);
    on_postgres.apply(export(&on_sqlite));
    assert_eq!(export(&on_postgres), read("export.yaml"));
}
