use std::{fs, process::Command};

use firstlight_simplestreams::{
    Error, Fetcher, Location, PinnedKeys, Source, Trust,
    boot::{BootLookup, INITRD, KERNEL},
    catalog::{self, Half, Keys, Sources},
};
use firstlight_testkit::{
    Mock, run,
    streams::{FileServer, Workshop, sha256},
};
use serde_json::{Value, json};

use super::make_key;

fn generate(shop: &Workshop, directory: &str) {
    shop.run(&format!("generate-image -d {directory} -i from-{directory} -r east -u http://cloud"));
}

fn keystone(service: &str, url: &str) -> Mock {
    let endpoint =
        |interface, region, url| json!({"interface": interface, "region": region, "url": url});
    let endpoints = [
        endpoint("admin", "east", "http://127.0.0.1:1"),
        endpoint("public", "west", "http://127.0.0.1:1"),
        endpoint("public", "east", url),
    ];
    let reply =
        json!({"token": {"catalog": [{"type": service, "endpoints": endpoints}]}}).to_string();
    Mock::start(move |request| {
        let body: Value = serde_json::from_str(&request.body).unwrap();
        let is_known = body["auth"]["identity"]["password"]["user"]["password"] == "secret";
        if is_known && request.target == "/v3/auth/tokens" {
            (201, reply.clone())
        } else {
            (401, String::new())
        }
    })
}

fn openrc<'c>(command: &'c mut Command, keystone: &Mock) -> &'c mut Command {
    command.env("OS_AUTH_URL", format!("{}/v3/", keystone.url));
    command.envs([("OS_USERNAME", "ops"), ("OS_PASSWORD", "secret"), ("OS_REGION_NAME", "east")])
}

#[test]
fn sources_are_asked_in_the_manuals_order() {
    let shop = Workshop::default();
    let places = ["data/catalog", "local", "url", "keystone"];
    places.iter().for_each(|place| generate(&shop, place));
    let web = FileServer::start(shop.path(""));
    let keystone = keystone("product-streams", &format!("{}/keystone/images", web.url));
    let words = format!(
        "validate-images -u http://cloud --metadata-source local --image-metadata-url {}/url/images",
        web.url
    );
    for place in places {
        assert!(keystone.seen("/").is_empty());
        let report = run(openrc(&mut shop.command(&words), &keystone));
        assert!(report.contains(&format!("- from-{place}\n")), "{report}");
        fs::remove_dir_all(shop.path(place).join("images")).unwrap();
    }
    let output =
        openrc(&mut shop.command(&words), &keystone).env("OS_PASSWORD", "stale").output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    let sources: Vec<_> =
        said.lines().filter_map(|line| line.strip_prefix("  - ")?.split(':').next()).collect();
    assert_eq!(
        sources,
        [
            "catalog",
            "local metadata directory",
            "image-metadata-url",
            "keystone catalog",
            "default ubuntu cloud images"
        ]
    );
    assert!(
        !output.status.success() && said.contains("HTTP 401") && !said.contains("stale"),
        "{said}"
    );
}

#[test]
fn agents_come_from_their_own_url_and_service() {
    let shop = Workshop::default();
    shop.write("out/tools/released/juju-3.6.1-ubuntu-amd64.tgz", "agent");
    shop.run("generate-agents -d out");
    assert!(
        shop.run("validate-agents --agent-metadata-url out/tools")
            .contains("source: agent-metadata-url")
    );
    assert!(shop.run("validate-agents --metadata-source out/tools").contains("3.6.1-ubuntu-amd64"));
    let web = FileServer::start(shop.path("out/tools"));
    let keystone = keystone("juju-tools", &web.url);
    assert!(
        run(openrc(&mut shop.command("validate-agents"), &keystone))
            .contains("source: keystone catalog")
    );
}

#[test]
fn a_source_that_is_down_is_a_warning_and_a_bad_signature_ends_the_search() {
    let shop = Workshop::default();
    generate(&shop, "first");
    generate(&shop, "second");
    let down = Mock::start(|_| (400, String::new()));
    let log = shop
        .log(&format!("validate-images -r east --image-metadata-url {},second/images", down.url));
    assert!(log.starts_with("warning: image-metadata-url: ") && log.lines().count() == 1, "{log}");

    make_key(&shop, "ops");
    shop.run("sign -d . -k ops.key");
    let words =
        "validate-images -r east --keyring ops.pub --image-metadata-url first/images,second/images";
    assert!(shop.run(words).contains("signed: true"));
    shop.replace("first/images/streams/v1/index.sjson", "east", "west");
    shop.fails(words, &["first/images/streams/v1/index.sjson: bad signature"]);
}

#[test]
fn the_public_default_must_be_signed_and_can_be_turned_off() {
    let shop = Workshop::default();
    generate(&shop, "out");
    fs::rename(shop.path("out/images"), shop.path("public")).unwrap();
    shop.fails("validate-images -r east --no-verify", &["must be signed"]);
    make_key(&shop, "ops");
    shop.run("sign -d public -k ops.key");
    shop.fails("validate-images -r east", &["--keyring"]);
    assert!(
        shop.run("validate-images -r east --keyring ops.pub")
            .contains("source: default ubuntu cloud images")
    );
    let said = shop.fails("validate-images -r east --keyring ops.pub --no-default-source", &[]);
    assert!(!said.contains("public"), "{said}");
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

#[test]
fn a_pinned_key_comes_from_the_system_or_a_key_server_and_no_other_key_does() {
    let shop = Workshop::default();
    shop.tree("src", &["noble/1/disk"]);
    let pin = make_key(&shop, "publisher");
    let other_pin = make_key(&shop, "other");
    shop.run("sign -d src -k publisher.key");
    let open = |pin: &str, keyring: &str, served: &str| {
        let served = shop.read(served);
        let server = Mock::start(move |_| (200, served.clone()));
        let pinned = PinnedKeys::new(&[pin], shop.path(keyring), Some(server.url.parse().unwrap()));
        let source = Source {
            location: Location::Directory(shop.path("src")),
            trust: Trust::Public(Default::default(), pinned),
            fetcher: Fetcher::default()
                .with_client(reqwest::Client::builder().no_proxy().build().unwrap()),
        };
        let walk = async { source.open(None).await?.walk(|_| true, |visit| visit.map(drop)).await };
        let result = block_on(walk).map_err(|error: Error| error.to_string());
        (result, server.seen(&format!("/pks/lookup?op=get&options=mr&search=0x{pin}")).len())
    };
    assert_eq!(open(&pin, "publisher.pub", "other.pub"), (Ok(()), 0));
    assert_eq!(open(&pin, "absent", "publisher.pub"), (Ok(()), 1));
    let error = open(&pin, "other.pub", "other.pub").0.unwrap_err();
    assert!(
        error.contains("no key with that fingerprint") && error.contains("--keyring"),
        "{error}"
    );
    assert!(
        open(&other_pin, "publisher.pub", "publisher.pub").0.unwrap_err().contains("not trusted")
    );
}

#[test]
fn an_imported_tree_gives_the_newest_version_that_has_both_boot_files() {
    let shop = Workshop::default();
    let files = [
        "1/boot-kernel",
        "1/boot-initrd",
        "2/boot-kernel",
        "2/boot-initrd",
        "2/squashfs",
        "3/boot-kernel",
    ];
    shop.tree(
        "src/images",
        &files.map(|file| format!("noble/{file}")).each_ref().map(String::as_str),
    );
    shop.run("add --release own --kernel src/images/noble/1/boot-kernel");
    let keys =
        Keys { keyring: None, pinned: PinnedKeys::new(&[], shop.path("none"), None), verify: true };
    let catalog = shop.path("data/catalog");
    block_on(catalog::import(&shop.path("src"), &catalog, &keys.trust(), &Fetcher::default()))
        .unwrap();
    assert_eq!(shop.listed("data/catalog/images").len(), 1 + files.len());

    let sources = Sources { catalog: Some(catalog.clone()), ..Sources::default() };
    let path = sources.search_path(Half::Images, &keys, Fetcher::default()).unwrap();
    let find = |release: &str, arch: &str| {
        block_on(path.find(&BootLookup {
            release: release.into(),
            arch: arch.into(),
            filters: Vec::new(),
        }))
    };
    let image = find("Noble", "x86_64").unwrap().answer;
    assert_eq!(image.files.keys().collect::<Vec<_>>(), [INITRD, KERNEL, "squashfs"]);
    let kernel = &image.files[KERNEL];
    assert_eq!(kernel.location, Location::Directory(catalog.join("images/noble/2/boot-kernel")));
    let hash: String = kernel.sha256.iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!((hash, kernel.size), (sha256("noble/2/boot-kernel"), Some(19)));
    assert!(find("noble", "arm64").is_err() && find("own", "amd64").is_err());
}
