//! Nothing from an archive is used unless a trusted key vouches for it.

use std::fs;

use firstlight_ramdisk::Kernel;
use firstlight_testkit::kernel_packages::{RELEASE, deb, debian_12};
use firstlight_testkit::streams::sha256;

use crate::mock_archive::{Key, MODULES_PACKAGE, MockArchive};

const IN_RELEASE: &str = "dists/stable/InRelease";

#[test]
fn a_signed_archive_gives_its_kernel_and_is_not_asked_for_it_twice() {
    let archive = MockArchive::start();
    let first = archive.site.build().unwrap();
    assert_eq!(first.release, RELEASE);
    assert_eq!(archive.site.build().unwrap(), first);
    assert_eq!(archive.server.offsets(IN_RELEASE).len(), 2);
    assert_eq!(archive.server.offsets(MODULES_PACKAGE).len(), 1);
}

#[test]
fn a_wrong_signature_is_refused() {
    let archive = MockArchive::start();
    archive.change(IN_RELEASE, |file| {
        *file = String::from_utf8_lossy(file).replace("Suite:", "Codename:").into();
    });
    archive.site.fails(&["InRelease: bad signature"]);
    archive.change(IN_RELEASE, |file| *file = b"Suite: stable\n".into());
    archive.site.fails(&["InRelease: has no signature"]);

    // The stranger's key is in the archive's own keyring package, which proves nothing.
    let stranger = Key::generate();
    archive.publish(&stranger, "Suite: stable");
    archive.site.fails(&["no trusted key signed it", &stranger.signer.fingerprint(), "--keyring"]);
    assert!(!archive.site.build().unwrap_err().is_transient());
    assert_eq!(archive.server.offsets(MODULES_PACKAGE), [0; 0]);
}

#[test]
fn a_host_without_the_key_trusts_only_a_pinned_fingerprint() {
    let mut archive = MockArchive::start();
    archive.options().fingerprints = vec![archive.key.signer.fingerprint()];
    archive.site.write("system.gpg", Key::generate().public);
    archive.site.build().unwrap();
    fs::remove_file(archive.site.path("system.gpg")).unwrap();
    archive.site.build().unwrap();
    assert!(archive.site.said().contains("built-in fingerprint"));

    archive.publish(&Key::generate(), "Suite: stable");
    archive.site.fails(&["no trusted key signed it"]);
    archive.publish(&archive.key, "Suite: stable\nValid-Until: Sat, 01 Jan 2022 00:00:00 UTC");
    archive.site.fails(&["expired"]);
}

#[test]
fn a_given_keyring_is_the_only_one_trusted() {
    let mut archive = MockArchive::start();
    let own = Key::generate();
    archive.options().fingerprints = vec![archive.key.signer.fingerprint()];
    archive.options().keyring = Some(archive.site.write("own.gpg", &own.public));
    archive.site.fails(&["no trusted key signed it"]);
    archive.publish(&own, "Suite: stable");
    assert_eq!(archive.site.build().unwrap().release, RELEASE);
    archive.site.write("own.gpg", "not a key");
    archive.site.fails(&["own.gpg: holds no OpenPGP public key"]);
}

#[test]
fn an_expired_release_or_another_suites_is_refused() {
    let archive = MockArchive::start();
    archive.publish(&archive.key, "Suite: stable\nValid-Until: Sat, 01 Jan 2022 00:00:00 UTC");
    archive.site.fails(&["expired at Sat, 01 Jan 2022", "clock"]);
    archive.publish(&archive.key, "Suite: oldoldstable");
    archive.site.fails(&["is for \"oldoldstable\"", "--suite"]);
    archive.publish(&archive.key, "Codename: stable\nValid-Until: Fri, 01 Jan 2100 00:00:00 UTC");
    assert_eq!(archive.site.build().unwrap().release, RELEASE);
}

#[test]
fn a_wrong_digest_is_refused() {
    let archive = MockArchive::start();
    for path in [&archive.index_path(), MODULES_PACKAGE] {
        archive.publish(&archive.key, "Suite: stable");
        archive.change(path, |file| file[30] ^= 1);
        archive.site.fails(&[path, "wrong hash", "--mirror"]);
        assert_eq!(archive.site.cached("initrd").len(), 0);
    }
}

#[test]
fn a_download_that_drops_resumes_and_a_short_file_is_refused() {
    let archive = MockArchive::start();
    archive.change(MODULES_PACKAGE, |file| file.truncate(500));
    archive.site.fails(&[MODULES_PACKAGE, "truncated"]);

    archive.publish(&archive.key, "Suite: stable");
    archive.server.hang_up_after(400);
    assert_eq!(archive.site.build().unwrap().release, RELEASE);
    assert!(archive.server.offsets(MODULES_PACKAGE).contains(&400));
}

#[test]
fn an_endless_release_file_is_cut_off() {
    let archive = MockArchive::start();
    archive.change(IN_RELEASE, |file| file.resize(16 << 20, b'\n'));
    archive.site.fails(&["InRelease is over"]);
}

#[test]
fn an_index_is_fetched_by_its_hash_if_it_can_be() {
    let archive = MockArchive::start();
    archive.publish(&archive.key, "Suite: stable\nAcquire-By-Hash: yes");
    archive.site.build().unwrap();

    let index = archive.site.path("mirror").join(archive.index_path());
    let content = fs::read(&index).unwrap();
    let by_hash = index.with_file_name("by-hash/SHA256").join(sha256(&content));
    archive.site.write(by_hash.to_str().unwrap(), content);
    fs::write(index, "newer").unwrap();
    assert_eq!(archive.site.build().unwrap().release, RELEASE);
}

#[test]
fn a_mirror_that_lacks_the_suite_is_explained() {
    let mut archive = MockArchive::start();
    archive.options().suite = "stabel".into();
    archive.site.fails(&["dists/stabel/InRelease: HTTP 404", "--suite", "--kernel-package"]);
}

#[test]
fn a_package_from_a_url_is_said_to_be_unverified() {
    let mut archive = MockArchive::start();
    let package = deb(&debian_12());
    archive.site.write("mirror/kernel.deb", &package);
    let url = format!("{}/kernel.deb", archive.server.url);
    archive.site.options.kernel = Kernel::Packages(vec![url.parse().unwrap()]);
    archive.site.build().unwrap();
    let warning = format!("no signature vouches for {url}; its SHA-256 is {}", sha256(package));
    assert!(archive.site.said().contains(&warning));
}
