//! Settings from flags, variables and files, ours and Hollow's.

use std::{fs, os::unix::fs::PermissionsExt};

use firstlight_testkit::{Client, Issuer, Mock, Server, firstlight, run};
use serde_json::json;

use crate::fixtures::{failure, id, metadata_body, push};

#[test]
fn a_hollow_deployment_starts_with_its_own_file_variables_and_flags() {
    let issuer = Issuer::start();
    let upstream = Mock::start(|_| {
        (200, metadata_body(1, &["192.0.2.1"], json!({"facility": "osl2"})).to_string())
    });
    let home = tempfile::tempdir().unwrap();
    let file = format!(
        "oidc:\n  enabled: true\n  audience: metadata\n  issuer: {0}\n  jwksuri: {0}/keys\n  claims: {{roles: ''}}\n\
         metadata:\n  api_url: 'http://{{{{.facility}}}}.example'\n  user_state_url: ''\n\
         crdb:\n  connections: {{max_open: 25}}\ntracing:\n  enabled: true\nshutdown_grace_period: 1m30s\n",
        issuer.mock.url
    );
    fs::write(home.path().join(".metadataservice.yml"), file).unwrap();
    run(firstlight()
        .args(["migrate", "up"])
        .env("HOME", home.path())
        .env("FIRSTLIGHT_DATA_DIR", home.path()));
    let server = Server::start_with(|command| {
        command.args(["--db-tx-timeout", "25s", "--phone-home-url=", "--db-enabled=true"]).envs([
            ("HOME", home.path().to_str().unwrap()),
            ("METADATASERVICE_LOOKUP_ENABLED", "1"),
            ("METADATASERVICE_LOOKUP_BASEURL", &upstream.url),
            ("METADATASERVICE_GIN_TRUSTEDPROXIES", "10.0.0.0/8 127.0.0.1"),
        ]);
    });
    let proxied = server.guest("127.0.0.1").with("x-forwarded-for", "192.0.2.1").get("/metadata");
    assert_eq!(proxied.json(), json!({"facility": "osl2", "api_url": "http://osl2.example"}));
    let token = issuer.sign(json!({"aud": "metadata", "scope": "read"}));
    Client::new(&server.url, None)
        .bearer(&token)
        .get(&format!("/device-metadata/{}", id(1)))
        .is(200);
    for setting in ["--db-tx-timeout", "crdb.connections.max_open", "tracing.enabled"] {
        server.process.wait_for(&format!("{setting} has no meaning here"));
    }
}

#[test]
fn a_flag_beats_our_variable_which_beats_hollows_which_beats_the_file() {
    let file = tempfile::NamedTempFile::with_suffix(".toml").unwrap();
    fs::write(&file, "api-url = 'file'\rtrusted_proxies = ['127.0.0.1', '::1']\n").unwrap();
    for (layers, winner) in ["file", "hollow", "ours", "flag"].into_iter().enumerate() {
        let server = Server::start_with(|command| {
            let variables =
                [("METADATASERVICE_METADATA_API_URL", "hollow"), ("FIRSTLIGHT_API_URL", "ours")];
            command.arg("--config").arg(file.path()).envs(variables.into_iter().take(layers));
            command.args((layers == 3).then_some("--api-url=flag"));
        });
        push(&server, 1, &["192.0.2.1"], json!({}));
        assert_eq!(
            server.guest("127.0.0.1").with("x-real-ip", "192.0.2.1").get("/metadata").json()["api_url"],
            winner
        );
    }
}

#[test]
fn a_path_in_the_file_may_start_from_home() {
    let home = tempfile::tempdir().unwrap();
    let file = home.path().join("c.toml");
    fs::write(&file, "apply = ['~/fleet.yaml']").unwrap();
    let fleet = "instances: [{name: a, addresses: [127.0.0.1], metadata: {plan: small}}]";
    fs::write(home.path().join("fleet.yaml"), fleet).unwrap();
    let server = Server::start_with(|command| {
        _ = command.arg("--config").arg(&file).env("HOME", home.path())
    });
    assert_eq!(server.guest("127.0.0.1").get("/metadata").json(), json!({"plan": "small"}));
}

#[test]
fn a_bad_setting_stops_the_start_and_says_where_it_is() {
    let directory = tempfile::tempdir().unwrap();
    let serve = || {
        let mut command = firstlight();
        command.current_dir(&directory).args([
            "serve",
            "--data-dir",
            "data",
            "--listen",
            "127.0.0.1:0",
        ]);
        command
    };
    let says = |error: String, text: &str| assert!(error.contains(text), "{error}");
    says(
        failure(serve().env("METADATASERVICE_CRDB_URI", "postgres://u:hush@db")),
        "(METADATASERVICE_CRDB_URI), but",
    );
    says(
        failure(serve().env("FIRSTLIGHT_TICKET_TTL", "soon")),
        "FIRSTLIGHT_TICKET_TTL: expected a duration",
    );
    says(failure(serve().arg("--oidc")), "--oidc-issuer");
    says(failure(serve().arg("--lookup-enabled")), "--lookup-service-url");
    says(failure(serve().args(["--api-url", "{{.a"])), "never closed");
    for (name, text, message) in [
        (
            "c.toml",
            "require_tokn = true",
            "c.toml: require_tokn is not a known setting; did you mean `require-token`?",
        ),
        ("c.toml", "\nlisten = ", "c.toml:2: "),
        ("c.toml", "ticket-ttl = ['1h', '2h']", "expected one value"),
        ("c.toml", "require-token = false\nrequire_token = true", "`require-token` is set twice"),
        ("c.toml", "admin-token = 'hush'", "set FIRSTLIGHT_ADMIN_TOKEN"),
        ("c.yml", "crdb: {host: db}", "firstlight import hollow"),
    ] {
        fs::write(directory.path().join(name), text).unwrap();
        says(failure(serve().args(["--config", name])), message);
    }
    assert!(!directory.path().join("data").exists());
}

#[test]
fn one_start_names_every_bad_setting() {
    let file = tempfile::NamedTempFile::with_suffix(".toml").unwrap();
    fs::write(&file, "lisen = 1\nticket-ttl = 'soon'\nrequire-token = 'perhaps'\n").unwrap();
    let error = failure(firstlight().args(["serve", "--config"]).arg(file.path()));
    for problem in ["lisen is not a known", "ticket-ttl: expected a duration", "require-token: "] {
        assert!(error.contains(problem), "{error}");
    }
    let error = failure(firstlight().args(["serve", "--config", "/dev/zero"]));
    assert!(error.contains("/dev/zero: over the limit"), "{error}");
}

#[test]
fn a_variable_from_a_file_with_crlf_has_no_cr() {
    let server = Server::start_with(|command| _ = command.env("FIRSTLIGHT_API_URL", "ours\r"));
    push(&server, 1, &["127.0.0.1"], json!({}));
    assert_eq!(server.guest("127.0.0.1").get("/metadata").json()["api_url"], "ours");
}

#[test]
fn the_data_directory_is_private_and_holds_one_server() {
    let server = Server::start(&[]);
    for file in ["admin.token", "firstlight.db"] {
        assert_eq!(
            fs::metadata(server.data_dir().join(file)).unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    assert!(
        failure(&mut server.cli(&["serve", "--listen", "127.0.0.1:0"]))
            .contains("in use by another firstlight")
    );

    let given = Server::start_with(|command| _ = command.env("FIRSTLIGHT_ADMIN_TOKEN", "chosen"));
    Client::new(&given.url, None).bearer("chosen").get("/admin/v1/instances").is(200);
    assert!(!given.data_dir().join("admin.token").exists());
}
