//! The catalog as `firstlight serve` publishes it, and as profiles boot from it.

use std::fs;

use firstlight_testkit::{
    Client, Process, Server, eventually, firstlight,
    streams::{FileServer, INDEX, PRODUCTS, Workshop, sha256},
};
use serde_json::{Value, json};

use super::make_key;

const MAC: &str = "02:00:00:00:00:01";
const VERSION_1: [&str; 3] = ["noble/1/boot-kernel", "noble/1/boot-initrd", "noble/1/squashfs"];

/// A server that runs in the workshop.
fn serve(shop: &Workshop, flags: &str) -> Server {
    Server::start_with(|command| _ = command.current_dir(shop).args(flags.split_whitespace()))
}

fn add(shop: &Workshop, server: &Server, flags: &str) {
    shop.write("initrd", "initrd");
    shop.write("kernel", flags);
    let data_dir = server.data_dir().display();
    shop.run(&format!(
        "add --data-dir {data_dir} --release noble --kernel kernel --initrd initrd {flags}"
    ));
}

fn set_profile(server: &Server, image: Value, cmdline: &str) {
    server.apply(json!({
        "profiles": [{"name": "p", "image": image, "cmdline": cmdline}],
        "instances": [{"name": "web", "macs": [MAC], "boot": {"profile": "p"}}],
    }));
}

/// The path of each file that the machine's script names: kernel, initrd, and those on the cmdline.
fn script_files(server: &Server, arch: &str) -> Option<Vec<String>> {
    let script = server.guest("127.0.0.1").get(&format!("/_/ipxe?mac={MAC}&arch={arch}"));
    let text = (script.status == 200).then(|| script.text())?;
    let urls =
        text.split_whitespace().filter_map(|word| Some(word[word.find("/_/file")?..].to_owned()));
    Some(urls.collect())
}

#[track_caller]
fn booted_kernel(server: &Server, arch: &str) -> String {
    server.guest("127.0.0.1").get(&script_files(server, arch).unwrap()[0]).is(200).text()
}

#[test]
fn a_metadata_source_is_served_to_anyone_and_what_is_missing_is_404() {
    let shop = Workshop::default();
    shop.tree("site/images", &VERSION_1);
    shop.write("site/tools/released/juju-3.6.1-ubuntu-amd64.tgz", "agent");
    make_key(&shop, "ops");
    shop.run("generate-agents -d site");
    shop.run("sign -d site -k ops.key");
    let server = serve(&shop, "--metadata-source site --keyring ops.pub");
    fs::remove_dir_all(shop.path("site")).unwrap();

    let url = format!("{}/catalog", server.url);
    shop.run(&format!("verify {url}/images --keyring ops.pub"));
    assert!(
        shop.run(&format!("validate-agents --agent-metadata-url {url}/tools --keyring ops.pub"))
            .contains("3.6.1")
    );
    let anyone = Client::new(&server.url, None);
    assert_eq!(
        anyone.get(&format!("/catalog/images/{INDEX}")).header("content-type"),
        "application/json"
    );
    anyone.get("/catalog/images/streams/v1/test%3Adownload.json").is(200);
    let part = anyone.with("range", "bytes=8-").get("/catalog/images/noble/1/squashfs");
    assert_eq!(part.is(206).text(), "squashfs");

    fs::write(server.data_dir().join("catalog/notes"), "private").unwrap();
    for path in [
        "images/streams/v1/index2.sjson",
        "images/streams/v1/",
        "images/noble/1/squashfs/below",
        "images/.imported",
        "images/..%2f..%2fadmin.token",
        "images/%00",
        "notes",
        &format!("images/{}", "x".repeat(300)),
    ] {
        anyone.get(&format!("/catalog/{path}")).is(404);
    }

    anyone.get("/admin/v1/catalog").is(401);
    let file = |ftype: &str| json!({"ftype": ftype, "size": 8 + ftype.len(), "path": format!("noble/1/{ftype}")});
    let files = ["boot-initrd", "boot-kernel", "squashfs"].map(file);
    let product = json!({"name": "noble", "release": "noble", "arch": "amd64", "version": "1", "versions": 1, "files": files});
    assert_eq!(
        server.admin().get("/admin/v1/catalog").json(),
        json!({"products": [product], "signed": true})
    );
}

#[test]
fn the_catalog_follows_its_source_until_something_else_writes_to_it() {
    let shop = Workshop::default();
    make_key(&shop, "ops");
    let offer = |path| {
        shop.tree("site/images", &[path]);
        shop.run("sign -d site -k ops.key");
    };
    offer("noble/1/disk");
    let mut server = serve(&shop, "--metadata-source site/images --keyring ops.pub");
    let images = server.data_dir().join("catalog/images").display().to_string();
    offer("noble/2/disk");
    server.restart();
    assert_eq!(shop.listed(&format!("{images} --keyring ops.pub")), ["noble/2/disk"]);

    add(&shop, &server, "--content-id test:download --version 1");
    offer("noble/3/disk");
    server.restart();
    assert_eq!(shop.listed(&images).len(), 4);
    server.process.wait_for("sign it with");
}

#[test]
fn a_bad_metadata_source_stops_the_start() {
    let shop = Workshop::default();
    shop.tree("site/images", &VERSION_1);
    shop.write("site/images/noble/1/squashfs", "noble/1/SQUASHFS");
    for (source, message) in [
        ("site", "squashfs: wrong hash"),
        (".", "has no images/streams"),
        ("absent", "absent: No such"),
    ] {
        let mut command = firstlight();
        command.current_dir(&shop).args([
            "serve",
            "--listen=127.0.0.1:0",
            "--data-dir=data",
            "--no-default-source",
        ]);
        let mut server = Process::start(command.args(["--metadata-source", source]));
        assert!(
            !server.wait().success() && server.output().contains(message),
            "{}",
            server.output()
        );
        assert!(shop.snapshot("data/catalog/images").is_empty());
    }
}

#[test]
fn a_profile_boots_the_newest_version_for_the_machines_architecture() {
    let shop = Workshop::default();
    let server = serve(&shop, "");
    assert_eq!(
        server.admin().get("/admin/v1/catalog").json(),
        json!({"products": [], "signed": false})
    );
    set_profile(&server, json!({"release": "noble"}), "");
    assert_eq!(script_files(&server, "x86_64"), None);
    server
        .process
        .wait_for("no image with a boot-kernel and a boot-initrd for release=noble arch=amd64");

    for flags in ["--version 1", "--version 2 --arch arm64", "--version 0 --variant debug"] {
        add(&shop, &server, flags);
    }
    assert_eq!(booted_kernel(&server, "i386"), "--version 1");
    assert_eq!(booted_kernel(&server, "arm64"), "--version 2 --arch arm64");
    add(&shop, &server, "--version 3");
    assert_eq!(booted_kernel(&server, "x86_64"), "--version 3");
    set_profile(
        &server,
        json!({"release": "noble", "arch": "amd64", "fields": {"variant": "debug"}}),
        "",
    );
    assert_eq!(booted_kernel(&server, "arm64"), "--version 0 --variant debug");
}

#[test]
fn no_file_is_served_unless_its_hash_is_right() {
    let shop = Workshop::default();
    shop.tree("src", &VERSION_1);
    let web = FileServer::start(shop.path("src"));
    let server = serve(&shop, "");
    let cmdline =
        "root={{ image.squashfs_url }} sum={{ image.squashfs_sha256 }} v={{ image.version }}";
    set_profile(&server, json!({"release": "noble", "source": web.url}), cmdline);
    let machine = server.guest("127.0.0.1");
    let script = machine.get(&format!("/_/ipxe?mac={MAC}&arch=1")).text();
    assert!(script.contains(&format!(".squashfs sum={} v=1", sha256(VERSION_1[2]))), "{script}");

    let urls = script_files(&server, "1").unwrap();
    assert_eq!(urls.len(), VERSION_1.len());
    for (url, path) in urls.iter().zip(VERSION_1) {
        shop.write(&format!("src/{path}"), path.to_uppercase());
        let refused = machine.get(url);
        assert!(refused.status >= 500 && !refused.text().contains(&path.to_uppercase()));
        shop.write(&format!("src/{path}"), path);
        assert_eq!(machine.get(url).is(200).text(), path);
    }
    assert_eq!(web.offsets(PRODUCTS).len(), 1);
}

#[test]
fn an_outage_keeps_the_last_answer_and_a_bad_signature_does_not() {
    let shop = Workshop::default();
    shop.tree("src", &VERSION_1);
    make_key(&shop, "ops");
    shop.run("sign -d src -k ops.key");
    let web = FileServer::start(shop.path("src"));
    let server = serve(
        &shop,
        &format!("--image-metadata-url {} --keyring ops.pub --image-refresh 0", web.url),
    );
    set_profile(&server, json!({"release": "noble"}), "");
    assert_eq!(booted_kernel(&server, "1"), VERSION_1[0]);

    fs::rename(shop.path("src"), shop.path("away")).unwrap();
    assert_eq!(booted_kernel(&server, "1"), VERSION_1[0]);
    server.process.wait_for("keeping the image found earlier");

    shop.replace("away/streams/v1/index.sjson", "noble", "jammy");
    fs::rename(shop.path("away"), shop.path("src")).unwrap();
    eventually("a refusal", || script_files(&server, "1").is_none().then_some(()));
    server.process.wait_for("bad signature");
}

#[test]
fn a_directory_that_a_profile_names_must_be_under_a_file_root() {
    let shop = Workshop::default();
    shop.tree("src", &VERSION_1);
    for (flags, is_served) in
        [("", false), ("--file-root src", true), ("--image-metadata-url src", true)]
    {
        let server = serve(&shop, flags);
        set_profile(&server, json!({"release": "noble", "source": shop.path("src")}), "");
        let kernel = server.guest("127.0.0.1").get(&script_files(&server, "1").unwrap()[0]);
        assert_eq!(kernel.text() == VERSION_1[0], is_served, "{flags}");
    }
}

#[test]
fn a_cmdline_cannot_use_an_image_that_its_profile_lacks() {
    let profile = json!({"kernel": "k", "cmdline": "root={{ image.squashfs_url }}"});
    Server::start(&[])
        .admin()
        .send("PUT", "/admin/v1/profiles/p", profile)
        .says("needs an `image`");
}
