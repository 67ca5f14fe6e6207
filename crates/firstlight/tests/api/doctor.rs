//! `firstlight doctor`, with the server stopped and running.

use std::{fs, net::TcpListener, path::Path, process::Command};

use firstlight_testkit::{
    Mock, Server, firstlight, run, sh,
    streams::{FileServer, PRODUCTS, Workshop},
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{fixtures::failure, streams::make_key};

fn doctor(data_dir: &Path, listen: &str) -> Command {
    let mut command = firstlight();
    command.args(["doctor", "--data-dir"]).arg(data_dir).env("FIRSTLIGHT_LISTEN", listen);
    command
}

/// Asserts that a line starts with `verdict` and holds `text`.
#[track_caller]
fn assert_finds(output: &str, verdict: &str, text: &str) {
    let is_it = |line: &str| line.starts_with(verdict) && line.contains(text);
    assert!(output.lines().any(is_it), "no {verdict} with {text:?} in:\n{output}");
}

#[test]
fn a_new_host_passes_and_nothing_is_made() {
    let parent = TempDir::new().unwrap();
    let output = run(&mut doctor(&parent.path().join("data"), "127.0.0.1:0"));
    assert_finds(&output, "ok", "firstlight.db does not exist yet");
    assert_eq!(fs::read_dir(&parent).unwrap().count(), 0);
}

#[test]
fn every_profiles_files_are_checked_whether_or_not_the_server_runs() {
    let mirror = Mock::start(|seen| (if seen.target == "/k" { 200 } else { 404 }, "x".into()));
    let root = TempDir::new().unwrap();
    fs::write(root.path().join("initrd"), "x").unwrap();
    let mut server = Server::start(&[]);
    let gone = mirror.url.replace("//", "//ops:secret@") + "/gone";
    server.apply(json!({"profiles": [
        {"name": "good", "kernel": format!("{}/k", mirror.url), "initrd": ["initrd"]},
        {"name": "bad", "kernel": gone, "initrd": ["absent", "/etc/passwd"]},
    ]}));
    let mut command = doctor(server.data_dir(), &server.url["http://".len()..]);
    command.args(["--default-profile", "other", "--file-root"]).arg(root.path());
    let running = failure(&mut command);
    assert_finds(&running, "ok", "is left to the running server");

    server.process.kill();
    let contents = || {
        sh(&format!("cd '{}'; find . -type f | sort | xargs cksum", server.data_dir().display()))
    };
    let before = contents();
    let stopped = failure(&mut command);
    assert_eq!(contents(), before);
    assert_finds(&stopped, "ok", "opens, with 0 instances");
    for output in [running, stopped] {
        assert_finds(&output, "ok", "good: every file can be served");
        for text in [
            "/gone: answered 404 Not Found; correct the URL",
            "absent: No such file",
            "/etc/passwd is not under a --file-root; move it",
            "there is no --default-profile other",
        ] {
            assert_finds(&output, "FAULT", text);
        }
        assert!(output.ends_with("found 4 faults\n") && !output.contains("secret"), "{output}");
    }
}

/// Writes a tree with one version of each release.
fn publish(shop: &Workshop, root: &str, version: u8, releases: &[&str]) {
    let files =
        |release| ["boot-kernel", "boot-initrd"].map(|it| format!("{release}/{version}/{it}"));
    let paths: Vec<String> = releases.iter().flat_map(files).collect();
    shop.tree(root, &paths.iter().map(String::as_str).collect::<Vec<_>>());
}

/// `doctor` in the workshop, with a profile for each of `images`.
fn doctor_of_images(shop: &Workshop, images: &[(&str, Value)], flags: &str) -> Command {
    let profiles = images.iter().map(|(name, image)| json!({"name": name, "image": image}));
    shop.write("fleet.json", json!({"profiles": Value::from_iter(profiles)}).to_string());
    let mut command = doctor(&shop.path("data"), "127.0.0.1:0");
    command.current_dir(shop).args(["--apply", "fleet.json"]).args(flags.split_whitespace());
    command
}

#[test]
fn images_are_looked_up_and_their_files_checked() {
    let shop = Workshop::default();
    publish(&shop, "data/catalog/images", 1, &["good", "lost", "altered"]);
    fs::remove_file(shop.path("data/catalog/images/lost/1/boot-initrd")).unwrap();
    shop.write("data/catalog/images/altered/1/boot-kernel", "altered/1/BOOT-KERNEL");
    publish(&shop, "web", 1, &["far"]);
    fs::remove_file(shop.path("web/far/1/boot-kernel")).unwrap();
    publish(&shop, "arm", 1, &["arm"]);
    shop.edit(&format!("arm/{PRODUCTS}"), |it| it["products"]["arm"]["arch"] = "arm64".into());
    let web = FileServer::start(shop.path("web"));
    let mut images = ["good", "lost", "altered", "absent", "far"]
        .map(|name| (name, json!({"release": name})))
        .to_vec();
    images.extend([
        ("other-arch", json!({"release": "good", "arch": "aarch64"})),
        ("arm", json!({"release": "arm", "source": "arm"})),
        ("outside", json!({"release": "far", "source": "web"})),
        ("ftp", json!({"release": "good", "source": "ftp://localhost"})),
    ]);
    let flags = format!("--file-root arm --image-metadata-url {}", web.url);
    let output = failure(&mut doctor_of_images(&shop, &images, &flags));
    assert_finds(&output, "ok", "good: every file of good version 1 (amd64) can be served");
    assert_finds(&output, "ok", "arm: every file of arm version 1 (arm64) can be served");
    assert_finds(&output, "warning", "arm: only arm64 machines find an image; publish one");
    for (name, cause, cure) in [
        ("lost", "lost/1/boot-initrd: No such file", "restore the file"),
        ("altered", "altered/1/boot-kernel has SHA-256", "restore the file"),
        ("absent", "release=absent arch=amd64 in any source", "correct its `image`"),
        ("other-arch", "release=good arch=arm64 in any source", "correct its `image`"),
        ("far", "far/1/boot-kernel: answered 404", "repair that source"),
        ("outside", "boot-initrd is not under a --file-root", "move it"),
        ("ftp", "bad source", "correct the `source`"),
    ] {
        let is_about = |line: &&str| line.contains(&format!("profiles  {name}: "));
        let lines = output.lines().filter(is_about).collect::<Vec<_>>().join("\n");
        assert!(lines.lines().all(|line| line.starts_with("FAULT")), "{output}");
        assert_finds(&lines, "FAULT", cause);
        assert_finds(&lines, "FAULT", cure);
    }
    let small = failure(&mut doctor_of_images(&shop, &images, &(flags + " --file-cache-size 8")));
    assert_finds(&small, "FAULT", "far/1/boot-initrd does not fit in");
}

#[test]
fn a_cmdline_must_not_need_a_file_that_its_image_lacks() {
    let shop = Workshop::default();
    publish(&shop, "data/catalog/images", 1, &["noble"]);
    let cmdline = "k={{ image.boot_kernel_url }} r={{image.squashfs_url}} v={{ image.version }} \
        s={{ image.squashfs_sha256 }} a={{ image.disk_url | default(image.boot_initrd_url) }} \
        {% if image.iso_url %}{{ image.iso_url }}{% endif %}";
    let profile = json!({"name": "live", "image": {"release": "noble"}, "cmdline": cmdline});
    shop.write("fleet.json", json!({"profiles": [profile]}).to_string());
    let mut command = doctor(&shop.path("data"), "127.0.0.1:0");
    let output = failure(command.arg("--apply").arg(shop.path("fleet.json")));
    assert_finds(&output, "FAULT", "live: noble version 1 (amd64) has no squashfs for its cmdline");
    assert!(output.ends_with("found 1 fault\n"), "{output}");
}

#[test]
fn a_metadata_source_is_checked_where_it_lies_with_its_signature() {
    let shop = Workshop::default();
    publish(&shop, "data/catalog/images", 1, &["noble"]);
    publish(&shop, "site/images", 2, &["noble"]);
    make_key(&shop, "ops");
    shop.run("sign -d site -k ops.key");
    let doctor = |flags| doctor_of_images(&shop, &[("live", json!({"release": "noble"}))], flags);
    let (signed, before) = ("--metadata-source site --keyring ops.pub", shop.snapshot("data"));
    assert_finds(&run(&mut doctor(signed)), "ok", "live: every file of noble version 2 ");
    assert_eq!(shop.snapshot("data"), before);

    shop.replace("site/images/streams/v1/index.sjson", "noble", "jammy");
    for (flags, text) in [
        (signed, "bad signature"),
        (signed, "repair that source or its signature"),
        ("--metadata-source absent", "--metadata-source absent has no images/streams"),
        ("--keyring absent", "keyring absent: No such file"),
    ] {
        assert_finds(&failure(&mut doctor(flags)), "FAULT", text);
    }
}

#[test]
fn one_run_names_every_fault_with_its_cure() {
    let data = TempDir::new().unwrap();
    fs::write(data.path().join("firstlight.db"), "not a database ".repeat(100)).unwrap();
    let config = data.path().join("config.toml");
    fs::write(&config, "netboot = 'nosuch0'\nipxe-bios = '/no/such'\napply = '/no/fleet.yaml'")
        .unwrap();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut command = doctor(data.path(), &taken.local_addr().unwrap().to_string());
    let output = failure(
        command.arg("--config").arg(config).args(["--tls-cert=/no/cert", "--tls-key=/no/key"]),
    );
    for text in [
        "/no/fleet.yaml",
        "stop what listens there, or change --listen",
        "the name nosuch0",
        "cannot read --ipxe-bios /no/such",
        "restore a backup",
        "cannot use --tls-cert and --tls-key",
    ] {
        assert_finds(&output, "FAULT", text);
    }
}
