//! The HTTPS listener, as curl and lxc see it.

use std::process::Command;

use firstlight_testkit::{
    Process, Server, firstlight, run, sealed, sh,
    streams::{Workshop, lxc, sha256},
};
use serde_json::{Value, json};

const URL: &str = "https://127.0.0.1:8443";

/// Writes `/run/NAME.crt` and `/run/NAME.key`.
pub fn certify(name: &str) {
    sh(&format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE \
         -out /run/{name}.crt -keyout /run/{name}.key"
    ));
}

fn serve(flags: &[&str]) -> Server {
    certify("server");
    Server::start(&[&["--tls-cert=/run/server.crt", "--tls-key=/run/server.key"], flags].concat())
}

fn curl(arguments: &str) -> String {
    sh(&format!("curl -sS --noproxy '*' --cacert /run/server.crt {arguments}"))
}

#[test]
fn lxc_lists_and_fetches_an_image_that_we_publish() {
    let lxc = lxc();
    sealed(|| {
        let (server, shop) = (serve(&[]), Workshop::default());
        let root = "root ".repeat(200_000);
        [("meta", "meta"), ("root", &root), ("disk", "disk")]
            .iter()
            .for_each(|(name, text)| shop.write(name, text));
        let data_dir = server.data_dir().display();
        shop.run(&format!(
            "add --data-dir {data_dir} --os debian --release bookworm --lxd-metadata meta --squashfs root --disk disk"
        ));
        let lxc = |words: &str| {
            let mut command = Command::new(&lxc);
            command
                .env_clear()
                .env("LXD_CONF", shop.path(""))
                .env("SSL_CERT_FILE", "/run/server.crt");
            run(command.current_dir(&shop).args(words.split(' ')))
        };
        lxc(&format!("remote add lab {URL}/catalog/images --protocol simplestreams"));
        let images: Vec<Value> =
            serde_json::from_str(&lxc("image list lab: --format json")).unwrap();
        let mut listed: Vec<_> =
            images.iter().map(|image| json!([image["type"], image["fingerprint"]])).collect();
        listed.sort_by_key(Value::to_string);
        let container = json!(["container", sha256(format!("meta{root}"))]);
        assert_eq!(listed, [container, json!(["virtual-machine", sha256("metadisk")])]);

        shop.write("out/.keep", "");
        lxc("image export lab:debian/bookworm/amd64 out");
        assert!(shop.snapshot("out").values().any(|hash| *hash == sha256(&root)));
        run(shop
            .command(&format!("verify {URL}/catalog/images"))
            .env("SSL_CERT_FILE", "/run/server.crt"));
    });
}

#[test]
fn guests_and_admins_are_served_and_a_renewed_certificate_is_picked_up() {
    sealed(|| {
        let server = serve(&[]);
        server.apply(
            json!({"instances": [{"name": "web", "addresses": ["127.0.0.1"], "userdata": "mine"}]}),
        );
        assert_eq!(curl(&format!("{URL}/userdata")), "mine");
        let bearer = format!("-H 'Authorization: Bearer {}'", server.token());
        assert!(curl(&format!("{bearer} {URL}/admin/v1/instances/web")).contains("\"mine\""));

        assert!(curl(&format!("{URL}/_/ipxe")).contains("not found"));

        certify("renewed");
        sh("cp /run/renewed.key /run/server.key");
        assert_eq!(curl(&format!("{URL}/userdata")), "mine");
        sh("cp /run/renewed.crt /run/server.crt");
        assert_eq!(curl(&format!("{URL}/userdata")), "mine");
    });
}

#[test]
fn an_admin_listener_keeps_admin_routes_off_https_and_a_silent_client_is_dropped() {
    sealed(|| {
        let server = serve(&["--admin-listen=127.0.0.1:0", "--header-timeout=3s"]);
        let bearer = format!("-H 'Authorization: Bearer {}'", server.token());
        assert!(curl(&format!("{bearer} {URL}/admin/v1/instances")).contains("route not found"));
        sh("timeout 60 cat </dev/tcp/127.0.0.1/8443");
    });
}

#[test]
fn unusable_files_are_named_at_start() {
    sealed(|| {
        ["a", "b"].into_iter().for_each(certify);
        for (flags, message) in [
            ("--tls-cert a.crt", "needs both"),
            ("--tls-cert a.crt --tls-key b.key", "does not belong"),
            ("--tls-cert a.key --tls-key a.key", "a.key holds no certificate"),
            ("--tls-cert a.crt --tls-key c.key", "cannot read c.key"),
        ] {
            let mut command = firstlight();
            command.current_dir("/run").args(["serve", "--data-dir=data"]).args(flags.split(' '));
            let mut server = Process::start(&mut command);
            assert!(
                !server.wait().success() && server.output().contains(message),
                "{}",
                server.output()
            );
        }
    });
}

#[test]
fn the_admin_listener_speaks_https_when_asked_to() {
    sealed(|| {
        let server = serve(&["--admin-listen=127.0.0.1:9443", "--admin-tls"]);
        let get = |url: &str| {
            let mut command = server.cli(&["get", "instances", "--server", url]);
            Process::start(command.env("SSL_CERT_FILE", "/run/server.crt")).wait().success()
        };
        assert!(get("https://127.0.0.1:9443"));
        assert!(!get("http://127.0.0.1:9443") && !get(URL));
        drop(server);

        serve(&["--admin-listen=0.0.0.0:9443"]).process.wait_for("add --admin-tls");
        for (flags, message) in [
            ("--admin-tls --admin-listen=127.0.0.1:0", "needs both --tls-cert and --tls-key"),
            ("--admin-tls --tls-cert=/run/server.crt", "needs --admin-listen"),
        ] {
            let mut command = firstlight();
            command.args(["serve", "--data-dir=/run/data"]).args(flags.split(' '));
            Process::start(&mut command).wait_for(message);
        }
    });
}
