//! A server and a client that meet what a later release has made.

use firstlight_testkit::{Mock, Postgres, firstlight, run};
use serde_json::json;

use crate::replicas::replica;

/// A new column, a profile that boots in a new way, a new kind of thing, and a new step.
const LATER_WRITES: &str = r#"
    SET search_path = firstlight;
    UPDATE format SET version = version + 1;
    ALTER TABLE instances ADD COLUMN pool TEXT;
    ALTER TABLE changes ADD COLUMN body TEXT;
    UPDATE profiles SET revision = 3, body = '{"name": "p", "recipe": {"name": "debian"}}';
    INSERT INTO changes SELECT 3, 1, NULL, FALSE, 0, '', '', '', NULL, name, body
        FROM profiles;
    INSERT INTO changes VALUES (4, 1, NULL, TRUE, 0, '', '', '', NULL, 'pool/lab', NULL, '{}');
    INSERT INTO events (subject, at, step, refused, detail, instance_id)
        SELECT id, 1, 'installed', FALSE, '', id FROM instances
"#;

#[test]
fn a_replica_serves_on_beside_a_later_release() {
    let postgres = Postgres::start();
    let database = postgres.create_database();
    let server = replica(&postgres.url(&database), &["--cache-size=0"]);
    server.apply(json!({
        "profiles": [{"name": "p", "kernel": "https://mirror.example/linux"}],
        "instances": [{
            "name": "a", "addresses": ["127.0.1.1"], "macs": ["52:54:00:00:00:01"],
            "boot": {"profile": "p"},
        }],
    }));
    postgres.sql(&database, LATER_WRITES);

    assert_eq!(server.admin().get("/admin/v1/profiles/p").is(200).json(), json!({"name": "p"}));
    server.guest("127.0.1.1").get("/metadata").is(200);
    server.admin().get("/healthz/readiness").is(200);
    server.guest("127.0.1.1").get("/_/ipxe?arch=1&mac=52:54:00:00:00:01").is(403);
    server.process.wait_for("names no kernel");
    assert!(run(&mut server.cli(&["explain", "a"])).contains("known by 52:54:00:00:00:01"));
    for command in [&["get", "instances"][..], &["get", "profiles"], &["events", "a"], &["export"]]
    {
        run(&mut server.cli(command));
    }
}

#[test]
fn explain_shows_a_state_and_a_step_that_it_does_not_know() {
    let event = json!({"at": "2026-01-01T00:00:00Z", "step": "disk-written", "refused": false,
                       "detail": "", "attempt": 1});
    let explanation = json!({"identity": "", "netboot": "", "metadata": "", "power": "on",
                             "diagnosis": {"state": "installing"}, "boots": [[event]]});
    let later = Mock::start(move |_| (200, explanation.to_string()));
    let mut command = firstlight();
    command.args(["explain", "a", "--server", &later.url]).env("FIRSTLIGHT_ADMIN_TOKEN", "any");
    let output = run(&mut command);
    assert!(output.contains("`installing`") && output.contains("disk-written"), "{output}");
}
