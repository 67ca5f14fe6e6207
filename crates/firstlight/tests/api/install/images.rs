//! Where an image and the RAM system come from, and what is said when they cannot be had.

use std::{fs, sync::Mutex, sync::mpsc};

use firstlight_testkit::{Mock, Server, eventually, run, streams::sha256};
use serde_json::{Value, json};

use super::{IMAGE, MAC, Site, WEB, instance};
use crate::fixtures::failure;

fn site_with(install: Value) -> Site {
    let site = Site::empty(&[]);
    site.server.apply(
        json!({"profiles": [{"name": "debian", "install": install}], "instances": [instance()]}),
    );
    site
}

fn mirror(list: String) -> Mock {
    Mock::start(move |seen| match seen.target.split('?').next().unwrap() {
        "/debian.raw" => (200, IMAGE.into()),
        "/SHA256SUMS" => (200, list.clone()),
        _ => (404, String::new()),
    })
}

#[test]
fn an_image_from_the_web_is_fetched_once_and_kept_through_a_restart() {
    let mirror = mirror(format!("{}  debian.raw\n", sha256(IMAGE)));
    let url = |name| format!("{}/{name}", mirror.url);
    let mut site = site_with(json!({"image": url("debian.raw"), "checksum": url("SHA256SUMS")}));
    assert_eq!(site.boot().image(), IMAGE);
    site.server.restart();
    assert_eq!(site.boot().image(), IMAGE);
    assert_eq!(mirror.seen("/debian.raw").len(), 1);
}

#[test]
fn an_image_that_cannot_be_vouched_for_is_never_booted_and_no_secret_is_shown() {
    let mirror = mirror(format!("{}  debian.raw\n", sha256("other bytes")));
    let url = |name| format!("{}/{name}?signature=secret", mirror.url);
    for (image, checksum, words) in [
        (url("debian.raw"), url("SHA256SUMS"), "wrong hash"),
        (url("other.raw"), url("SHA256SUMS"), "no line for other.raw; it lists debian.raw"),
        (url("debian.raw"), url("ABSENT"), "ABSENT: HTTP 404"),
        (url("absent.raw"), sha256(IMAGE), "absent.raw: HTTP 404"),
        ("/etc/passwd".into(), "none".into(), "is not under a --file-root"),
        ("debian.raw".into(), "/etc/passwd".into(), "is not under a --file-root"),
    ] {
        let site = site_with(json!({"image": image, "checksum": checksum}));
        let said = failure(&mut site.server.cli(&["install", "web"]));
        assert!(said.contains(words) && !said.contains("secret"), "{said}");
        site.script().is(403);
        assert!(site.run("explain web").contains(words));
        assert_eq!(site.attempt()["state"], "armed");
    }
}

#[test]
fn a_list_is_read_however_it_was_saved() {
    let line = format!("\u{feff}\r\n{} *debian.raw\r\n", sha256(IMAGE).to_uppercase());
    let site = site_with(json!({"image": "debian.raw", "checksum": "SUMS"}));
    for bytes in
        [line.clone().into_bytes(), line.encode_utf16().flat_map(u16::to_le_bytes).collect()]
    {
        fs::write(site.files.path().join("SUMS"), bytes).unwrap();
        site.run("install web --no-wait");
        assert_eq!(site.boot().plan()["digest"], format!("sha256:{}", sha256(IMAGE)));
    }
}

#[test]
fn an_image_that_is_said_to_have_no_checksum_is_passed_on() {
    let mirror = mirror(String::new());
    let site =
        site_with(json!({"image": format!("{}/debian.raw", mirror.url), "checksum": "none"}));
    let installer = site.boot();
    assert_eq!(
        (installer.plan()["digest"].clone(), installer.image()),
        (Value::Null, IMAGE.into())
    );
}

#[test]
fn the_catalogs_newest_disk_is_installed() {
    let site = site_with(json!({"image": {"release": "lab", "arch": "amd64"}}));
    let said = failure(&mut site.server.cli(&["install", "web"]));
    assert!(said.contains("no image with a disk1.img for release=lab"), "{said}");
    for (version, bytes) in [("2", IMAGE), ("1", "older")] {
        let file = site.files.path().join("disk.img");
        fs::write(&file, bytes).unwrap();
        let add = [
            "streams",
            "add",
            "--release",
            "lab",
            "--arch",
            "amd64",
            "--version",
            version,
            "--disk",
        ];
        run(site.server.cli(&add).arg(file));
    }
    site.run("install web --no-wait");
    assert_eq!(site.boot().image(), IMAGE);
}

#[test]
fn an_installer_waits_for_a_slow_image_and_fails_with_it() {
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let mirror = Mock::start(move |_| {
        _ = released.lock().unwrap().recv();
        (404, String::new())
    });
    let site = site_with(
        json!({"image": format!("{}/debian.raw", mirror.url), "checksum": sha256(IMAGE)}),
    );
    let installer = site.boot();
    installer.ask().is(503).says("fetching");
    drop(release);
    installer.ask().is(409).says("HTTP 404");
    assert_eq!(site.attempt()["state"], "failed");
}

#[test]
fn firmware_waits_for_the_ram_system_and_is_refused_if_it_cannot_be_built() {
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let archive = Mock::start(move |_| {
        _ = released.lock().unwrap().recv();
        (404, String::new())
    });
    let server = Server::start(&["--ramdisk-mirror", &archive.url]);
    let install = json!({"image": format!("{}/debian.raw", archive.url), "checksum": "none"});
    server.apply(
        json!({"profiles": [{"name": "debian", "install": install}], "instances": [instance()]}),
    );
    let script = || server.guest(WEB).get(&format!("/_/ipxe?arch=1&mac={MAC}"));
    script()
        .is(200)
        .says(&format!("chain --replace --autofree {}/_/ipxe?arch=1&mac={MAC}", server.url));
    drop(release);
    eventually("a refusal", || (script().status == 403).then_some(()));
    let explanation = run(&mut server.cli(&["explain", "web"]));
    assert!(explanation.contains("cannot build the RAM system"), "{explanation}");
    assert!(explanation.contains("firstlight ramdisk build"), "{explanation}");
}
