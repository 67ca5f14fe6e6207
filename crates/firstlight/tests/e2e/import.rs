//! `firstlight import hollow`.

use firstlight_testkit::{Postgres, Process, Server, run};
use serde_json::json;

/// Hollow's tables in PostgreSQL's types, with each oddity that it allows.
const HOLLOW: &str = r#"
    SET ROLE firstlight;
    CREATE TABLE instance_metadata (id UUID PRIMARY KEY, metadata JSONB NOT NULL,
        created_at TIMESTAMPTZ, updated_at TIMESTAMPTZ);
    CREATE TABLE instance_userdata (id UUID PRIMARY KEY, userdata BYTEA,
        created_at TIMESTAMPTZ, updated_at TIMESTAMPTZ);
    CREATE TABLE instance_ip_addresses (id UUID PRIMARY KEY DEFAULT gen_random_uuid(),
        instance_id UUID, address INET UNIQUE, created_at TIMESTAMPTZ, updated_at TIMESTAMPTZ);
    CREATE FUNCTION id(n int) RETURNS uuid RETURN lpad(n::text, 32, '0')::uuid;
    INSERT INTO instance_metadata VALUES
        (id(1), '{"n": 1, "big": 123456789012345678901234567890}'), (id(2), '{"n": 2}'),
        (id(3), '{"n": 3}'), (id(6), 'null');
    INSERT INTO instance_metadata SELECT id(n), '{}' FROM generate_series(100, 1299) AS n;
    INSERT INTO instance_userdata VALUES (id(1), '\x1f8b00ff'), (id(4), NULL);
    INSERT INTO instance_ip_addresses (instance_id, address, updated_at) VALUES
        (id(1), '127.0.1.1', '2020-01-01'), (id(1), '2001:db8::1/64', '2020-01-01'),
        (id(2), '127.0.1.3/28', '2022-01-01'), (id(3), '127.0.1.4/28', '2021-01-01'),
        (id(4), '127.0.2.1', '2020-01-01'), (id(5), '127.0.1.5', '2020-01-01'),
        (id(6), '127.0.2.6', '2020-01-01');
"#;

fn id(n: usize) -> String {
    format!("00000000-0000-0000-0000-{n:012}")
}

#[test]
fn every_record_arrives_and_each_overlap_is_reported() {
    let postgres = Postgres::start();
    let database = postgres.create_database();
    let url = postgres.url(&database);
    let failure = |server: &Server| {
        let mut process = Process::start(&mut server.cli(&["import", "hollow", &url]));
        assert!(!process.wait().success() && !process.output().contains(&postgres.password));
        process.output()
    };
    let server = Server::start(&[]);
    assert!(failure(&server).contains("\"instance_ip_addresses\" does not exist"));
    postgres.sql(&database, HOLLOW);
    let import = |flags: &[&str]| run(server.cli(&["import", "hollow", &url]).args(flags));

    assert!(import(&["--dry-run"]).ends_with("1206 created, 3 overlaps (dry run)\n"));
    server.guest("127.0.1.1").get("/metadata").is(404);
    let [one, two, three, five] = [1, 2, 3, 5].map(id);
    assert_eq!(
        import(&[]),
        format!(
            "overlap: 127.0.1.0/28 stays with {two}, which wrote it last, and is dropped from {three}\n\
             overlap: 127.0.1.1 of {one} is inside 127.0.1.0/28 of {two}; the longer prefix wins\n\
             overlap: 127.0.1.5 of {five} is inside 127.0.1.0/28 of {two}; the longer prefix wins\n\
             1206 instances: 1206 created, 3 overlaps\n"
        )
    );
    let get = |ip, path| server.guest(ip).get(path);
    get("127.0.1.1", "/metadata").says(r#"{"big":123456789012345678901234567890,"n":1}"#);
    assert_eq!(get("127.0.1.1", "/userdata").body, [0x1f, 0x8b, 0, 0xff]);
    assert_eq!(get("127.0.1.4", "/metadata").json(), json!({"n": 2}));
    assert_eq!(get("127.0.2.1", "/userdata").is(200).text(), "");
    assert_eq!(get("127.0.2.6", "/metadata").is(200).text(), "null");
    for (ip, path) in
        [("127.0.1.4", "/userdata"), ("127.0.2.1", "/metadata"), ("127.0.1.5", "/metadata")]
    {
        get(ip, path).is(404);
    }
    server.admin().get(&format!("/device-metadata/{three}")).is(200);
    assert!(import(&[]).ends_with("1206 unchanged, 3 overlaps\n"));

    let refusal = failure(&Server::start(&["--max-document-size", "20"]));
    assert!(refusal.contains(&one) && refusal.contains("--max-document-size"), "{refusal}");
}
