//! Our trees and signatures as sstream-query, sstream-mirror and GnuPG see them, and theirs as we do.

use std::{path::Path, process::Command};

use firstlight_testkit::{
    run, sealed,
    streams::{FileServer, INDEX, PRODUCTS, Workshop, reference_tool},
};
use serde_json::json;

/// Runs a script in the workshop, with a GnuPG home of its own. The namespace's end stops its agent.
#[track_caller]
fn gnupg(shop: &Workshop, script: &str) -> String {
    let prelude = "mkdir -p -m 700 gnupg; export GNUPGHOME=$PWD/gnupg
        gpg() { command gpg --batch --yes --quiet --pinentry-mode loopback --passphrase \"${PASS:-}\" \"$@\"; }
        fingerprint() { gpg --with-colons --list-keys \"$1\" | awk -F: '$1 == \"fpr\" { print $10; exit }'; }";
    run(Command::new("bash")
        .args(["-euo", "pipefail", "-c", &format!("{prelude}\n{script}")])
        .current_dir(shop))
}

#[track_caller]
fn reference(shop: &Workshop, tool: &Path, words: &str) -> String {
    run(Command::new(tool)
        .args(words.split_whitespace())
        .current_dir(shop)
        .env_clear()
        .env("PATH", "/usr/bin:/bin"))
}

#[test]
fn query_prints_what_sstream_query_prints() {
    let query = reference_tool("sstream-query");
    sealed(|| {
        let shop = Workshop::default();
        shop.tree(
            "src",
            &["noble/1.10/disk", "noble/1.9/disk", "noble/2/iso", "noble/2/sum", "jammy/1/disk"],
        );
        shop.edit(&format!("src/{PRODUCTS}"), |file| {
            file["_aliases"] = json!({"crsn": {"e1": {"region": "east"}}});
            file["region"] = "anywhere".into();
            let noble = &mut file["products"]["noble"];
            (noble["supported"], noble["tags"], noble["ratio"]) =
                (true.into(), json!(["lts"]), 1.5.into());
            noble["versions"]["2"]["crsn"] = "e1".into();
            noble["versions"]["2"]["items"]["sum"]["region"] = "west".into();
        });
        let web = FileServer::start(shop.path("src"));
        for root in [shop.path("src").display().to_string(), web.url.clone()] {
            for (flags, filters) in [
                ("--json", ""),
                ("--json --max 1", "ftype=disk"),
                ("--json", "supported=True region!~^w"),
                ("--json", "release=none"),
                ("-o %(release)-8s%(item_url)s", "version_name~^1"),
            ] {
                let words = format!("{flags} {root}/{INDEX} {filters}");
                assert_eq!(
                    shop.run(&format!("query {words}")),
                    reference(&shop, &query, &words),
                    "{words}"
                );
            }
        }
    });
}

#[test]
fn the_reference_tools_read_what_we_write_and_we_read_their_mirror() {
    let [query, mirror] = ["sstream-query", "sstream-mirror"].map(reference_tool);
    sealed(|| {
        let shop = Workshop::default();
        gnupg(
            &shop,
            "gpg --quick-generate-key ops ed25519; gpg --export >ops.gpg; gpg -a --export-secret-keys >ops.key",
        );
        shop.tree("src", &["noble/1/disk", "noble/2/disk"]);
        shop.write("out/tools/released/juju-3.6.1-ubuntu-amd64.tgz", "agent");
        shop.run("mirror src out/images --max 1");
        shop.run("add -d out --release own --kernel src/noble/1/disk");
        shop.run("generate-image -d out -i image -r east -u http://cloud");
        shop.run("generate-agents -d out");
        shop.run("sign -d out -k ops.key");

        let keyring = format!("--keyring {}", shop.path("ops.gpg").display());
        for (half, items) in [("images", 3), ("tools", 1)] {
            let root = shop.path("out").join(half).display().to_string();
            for (copy, source) in
                [("unsigned", format!("{root}/{INDEX}")), ("signed", format!("{keyring} {root}/"))]
            {
                let listed = reference(&shop, &query, &format!("--json {source}"));
                assert_eq!(listed.matches("item_name").count(), items);
                assert_eq!(shop.run(&format!("query --json {source}")), listed);
                reference(&shop, &mirror, &format!("{source} {copy}/{half}"));
            }
        }
        shop.run("verify unsigned");
        shop.run(&format!("verify signed {keyring}"));

        // Its filtered mirror lists files that it does not hold. Taking it over ends that.
        reference(
            &shop,
            &mirror,
            &format!("--max 1 {} theirs", shop.path("src").join(INDEX).display()),
        );
        shop.fails("verify theirs", &["noble/1/disk: missing"]);
        assert!(shop.log("mirror src theirs --max 1").starts_with("Fetched 0 files"));
        shop.run("verify theirs");
    });
}

#[test]
fn we_and_gnupg_accept_each_others_signatures() {
    sealed(|| {
        for make_key in [
            "gpg --quick-generate-key ops ed25519 sign",
            // Like Canonical's image key.
            "gpg --cert-digest-algo SHA1 --quick-generate-key ops rsa2048 sign",
            "gpg --quick-generate-key ops ed25519 cert; gpg --quick-add-key $(fingerprint ops) rsa2048 sign",
        ] {
            let shop = Workshop::default();
            shop.tree("src", &["noble/1/disk"]);
            shop.replace(&format!("src/{PRODUCTS}"), ",\n", ", \t\n");
            // As with Juju's `sign`, this index goes on naming the unsigned products file.
            let sign = "for file in src/streams/v1/*.json; do gpg -o ${file%.json}.sjson --clearsign $file; done";
            let export = "gpg --export >ops.gpg; gpg -a --export >ops.asc; gpg --export-secret-keys >ops.key";
            gnupg(&shop, &format!("{make_key}; {sign}; {export}"));
            for keyring in ["ops.gpg", "ops.asc"] {
                assert_eq!(shop.listed(&format!("src --keyring {keyring}")), ["noble/1/disk"]);
            }
            gnupg(&shop, "rm src/streams/v1/*.sjson");
            assert_eq!(shop.run("sign -d src -k ops.key").lines().count(), 2);
            gnupg(
                &shop,
                "for file in src/streams/v1/*.sjson; do gpgv --keyring ./ops.gpg $file; done",
            );
        }
    });
}

#[test]
fn a_protected_key_needs_its_passphrase() {
    sealed(|| {
        let shop = Workshop::default();
        shop.tree("src", &["noble/1/disk"]);
        // The least stretching allowed, since an unoptimised build needs a minute for the usual.
        gnupg(
            &shop,
            "echo s2k-count 65536 >gnupg/gpg-agent.conf; PASS=secret; gpg --quick-generate-key ops ed25519
             gpg --export >ops.gpg; gpg -a --export-secret-keys >ops.key",
        );
        shop.fails("sign -d src -k ops.key", &["give its passphrase"]);
        shop.fails("sign -d src -k ops.key -p wrong", &["wrong passphrase"]);
        shop.run("sign -d src -k ops.key -p secret");
        shop.run("verify src --keyring ops.gpg");
    });
}

#[test]
fn a_key_counts_only_while_it_could_sign() {
    sealed(|| {
        let shop = Workshop::default();
        shop.tree("src", &["noble/1/disk"]);
        let on = |day: &str| format!("gpg --faked-system-time {day}T000000!");
        let sign =
            |day, name| format!("{} -o src/{name}.sjson --clearsign src/{PRODUCTS}", on(day));
        gnupg(
            &shop,
            &[
                format!("{} --quick-generate-key ops ed25519 sign never", on("20200101")),
                sign("20200102", "early"),
                sign("20210101", "late"),
                format!("{} --quick-set-expire $(fingerprint ops) 30d", on("20200103")),
                "gpg --export >expired.gpg; gpg --export-secret-keys >expired.key".into(),
                "sed 's/^:-/-/' gnupg/openpgp-revocs.d/*.rev | gpg --import; gpg --export >revoked.gpg".into(),
            ]
            .join("\n"),
        );
        shop.run("query src/early.sjson --keyring expired.gpg");
        shop.fails("query src/late.sjson --keyring expired.gpg", &["had expired when it signed"]);
        shop.fails("query src/early.sjson --keyring revoked.gpg", &["is revoked"]);
        shop.fails("sign -d src -k expired.key", &["no key that can sign"]);
    });
}
